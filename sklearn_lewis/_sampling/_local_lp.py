"""The lp loss near one fit: scaled against overflow, and smoothed at its kink.

Here ``x`` is a residual times the p-th root of its row's weight. Without a penalty it
is in units of the largest in the sample. A row is *on the fit* if ``x`` is about 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._objective import LpLoss
from .._types import LEAST_POWER, RESIDUAL_NOISE, TERM_NOISE, Matrix, Vector
from ._local_loss import LocalLoss, PredictedRows, RowHessians, RowTerms
from ._sample import Sample
from ._weigh import P_FOR_INFINITY

# The largest p at which gradients are used. Above it only the largest residuals count.
_LARGEST_SMOOTH_P = 256.0

# The largest residual of a row on the fit, as a share of a typical residual.
_ON_THE_FIT = 1e-7

# The share of all rows that may lie on a fit and not count as ties. A tall table with
# repeated rows has that many copies of the rows that any fit passes through.
_FEW_TIES = 2e-4

_CROSSING_ERROR = 0.45  # The measured constant of the recursion in `with_usual_error`.

# The fewest rows per column at which a refit is assumed to have an error. With fewer,
# rows on the fit would next be drawn with weights so large as to look like ties.
_ROWS_FOR_AN_ERROR = 100

# The rows per column, nearest to the fit, over which curvature is smoothed for p < 2.
_ROWS_PER_COLUMN = 5

# Residuals that clump near 0, as those of count data do, can hold a fit far from the
# best one.
_CLUMPS_MATTER_BELOW = 1.5  # The p from which they no longer do.
_FEWEST_NEAR = 30  # The fewest rows from which to estimate the density near 0.
_CLUMP = 30  # The ratio of that density to the one further out that makes a clump.


@dataclass(frozen=True)
class LocalLpLoss(LocalLoss):
    """A row's factor is the p-th root of its sample weight."""

    loss: LpLoss
    takes_groups: bool = False  # Whether the loss is that of the groups' norms.
    n_coefs: int = 0  # With an intercept, whether or not that is fitted.
    n_columns: int = 0  # The number of coefficients that are fitted.
    smoothing_width: float = 0.0  # A row with a smaller x lies on the fit.
    has_ties: bool = False  # Whether many rows lie on a fit at p = 1.
    fit_error: float = 0.0  # About how far a fit at p = 1 is off, per row length.

    @classmethod
    def unscaled(
        cls, loss: LpLoss, takes_groups: bool, n_coefs: int, n_columns: int
    ) -> Self:
        return cls(
            loss,
            power=loss.p,
            has_gradient=loss.p <= _LARGEST_SMOOTH_P,
            has_kinks=loss.p < 2,
            is_robust=loss.p < 2,
            takes_groups=takes_groups,
            n_coefs=n_coefs,
            n_columns=n_columns,
        )

    def scaled_to(
        self, rows: PredictedRows, counts: Vector, term_sizes: Vector, *, is_norm: bool
    ) -> Self:
        """Set the scales from a sample, and the sizes of its predictions' terms."""
        x, targets = np.abs(self._residuals(rows)), np.abs(rows.y) * rows.factors
        scale = (float(x.max()) or 1.0) if is_norm else 1.0  # A penalty has its units.
        typical_terms = float(np.median(term_sizes * rows.factors + targets)) / scale
        large_target = float(np.quantile(targets, 0.9)) / scale
        # Large terms that cancel do not make a fit exact.
        noise = RESIDUAL_NOISE * min(typical_terms, large_target)
        sizes = np.quantile(x, [0.5, 0.9, 0.99, 0.999]) / scale
        # Most rows may lie on the fit. So the typical residual is the first of these
        # quantiles that is not negligible beside the next.
        typical = float(sizes[np.argmax(sizes > _ON_THE_FIT * np.append(sizes[1:], 0))])
        width = max(_ON_THE_FIT * typical, noise, TERM_NOISE * typical_terms, 1e-100)
        # Any fit passes through one row per coefficient, however many those stand for.
        others = np.sort(counts[x < width * scale])[: -self.n_coefs]
        are_many = (
            len(others) > self.n_coefs and others.sum() > _FEW_TIES * counts.sum()
        )
        is_quantile = self.loss.p == 1 and not self.takes_groups
        has_ties = bool(is_quantile and are_many)
        return replace(
            self, scale=scale, smoothing_width=width, noise=noise, has_ties=has_ties
        )

    def with_usual_error(
        self, rows: PredictedRows, sample: Sample, n_top_ups: int
    ) -> Self:
        """Set the error that a quantile fit usually has after ``n_top_ups`` refits."""
        n_columns = self.n_columns
        n_top_ups *= not self.has_ties  # With ties, a refit does not lower it.
        if n_top_ups and len(rows.y) < _ROWS_FOR_AN_ERROR * n_columns:
            return self
        distances = self._distances(rows, sample.lengths)
        quantile, order = self.loss.quantile, np.argsort(distances)
        # The share of all rows that lie between such a fit and the best one.
        crossed = 2 * np.sqrt(quantile * (1 - quantile) * n_columns / len(distances))
        for _ in range(n_top_ups):  # Only those rows add to the next fit's error.
            crossed = _CROSSING_ERROR * np.sqrt(crossed * n_columns / len(distances))
        reached = np.cumsum(sample.counts[order]) / sample.counts.sum()
        index = min(
            np.searchsorted(reached, crossed), np.isfinite(distances).sum() // 2
        )
        error = float(np.nan_to_num(distances[order[index]], posinf=0))
        return replace(self, fit_error=error)

    def is_clumped(self, rows: PredictedRows, sample: Sample) -> bool:
        if self.loss.p >= _CLUMPS_MATTER_BELOW or self.takes_groups:
            return False
        distances = self._distances(rows, sample.lengths)
        is_on = distances == np.inf
        # Ties do no harm if they are very few, or if the sample has them all.
        few = max(_ROWS_PER_COLUMN * self.n_coefs, _FEW_TIES * sample.counts.sum())
        if np.sum(sample.counts[is_on] - 1) > few:
            return True
        # Otherwise compare the density of the nearest rows with that further out.
        if not len(order := np.argsort(distances)[: np.count_nonzero(~is_on)]):
            return True
        shares = np.cumsum(sample.counts[order]) / sample.counts.sum()
        near = min(max(_ROWS_PER_COLUMN * self.n_coefs, _FEWEST_NEAR), len(order) // 4)
        tail = min(self.loss.quantile, 1 - self.loss.quantile)
        far = min(np.searchsorted(shares, max(tail, 2 * shares[near])), len(order) - 1)
        near_density, far_density = (
            shares[i] / distances[order[i]] for i in (near, far)
        )
        return bool(near_density > _CLUMP * far_density)

    def terms(self, rows: PredictedRows) -> RowTerms:
        x = self._residuals(rows)
        sizes = x if rows.group_norms is None else rows.group_norms
        irls_weights, ties = self._irls_weights(sizes), None
        if self.has_ties:  # A smooth indicator of being on the fit, times the weight.
            off = np.minimum(np.abs(x) / self.smoothing_width, 1e100)
            ties = 1 / (1 + np.square(off)) * rows.sample_weight
        return RowTerms(
            self.loss.costs(sizes),
            x * irls_weights * self.loss.tilt(x),
            irls_weights,
            rows.sample_weight[:, None],
            ties,
        )

    def row_scores(self, terms: RowTerms, lengths: Vector) -> Iterator[Vector]:
        nearness = lengths * terms.irls_weights
        if self.loss.p == 1:
            # Only rows that may cross the fit have curvature. So the score is flat up
            # to the fit's error, and falls with the squared distance beyond that.
            nearness = 1 / (1 / (nearness * nearness) + self.fit_error**2)
        yield lengths * nearness
        yield lengths * np.abs(terms.negative_gradient)

    def group_summands(self, rows: PredictedRows) -> Matrix:
        """Return the one column whose sums are the groups' squared norms."""
        return np.square(self._residuals(rows))[:, None]

    def group_scores(self, sums: Matrix, lengths: Vector) -> Iterator[Vector]:
        norms = np.sqrt(sums[:, 0])
        irls_weights = self._irls_weights(norms)
        yield lengths * lengths * irls_weights
        yield lengths * norms * irls_weights

    def hessians(self, rows: PredictedRows, lengths: Vector) -> RowHessians:
        x, p = self._residuals(rows), self.loss.p
        if (norms := rows.group_norms) is not None:
            weights = self._irls_weights(norms)
            along = (p - 2) * weights / (norms**2 + self.smoothing_width**2)
            # Below p = 2 that term is negative, and is left out.
            return RowHessians(weights, along_groups=(x, along) if p > 2 else None)
        if p >= 2:
            return RowHessians((p - 1) * self.loss.tilt(x) * self._irls_weights(x))
        distances = self._distances(rows, lengths)
        distances = np.sort(distances[np.isfinite(distances)])
        nearest = min(_ROWS_PER_COLUMN * self.n_columns, len(distances) // 4)
        reach = distances[nearest : nearest + 1].sum()  # 0 if all are on the fit.
        rest = np.maximum(reach * lengths, self.smoothing_width) ** 2
        # The tilts of the two sides of the kink average to 1.
        squares, untilted = x * x + rest, LpLoss(p)
        ratios = untilted.curvature_ratio(x, rest, squares)
        return RowHessians(ratios * untilted.irls_weight(x, squares))

    def _residuals(self, rows: PredictedRows) -> Vector:
        return rows.times_factors((rows.y - rows.prediction) / self.scale)

    def _irls_weights(self, x: Vector) -> Vector:
        """Return the IRLS weights of the smoothed loss, without a quantile's tilt."""
        p = self.loss.p if self.has_gradient else P_FOR_INFINITY
        if p == 2:
            return np.ones(len(x))
        squares = x * x + self.smoothing_width**2
        if p == 1:  # A root is several times as quick as a power.
            return 1 / np.sqrt(squares)
        # Clip against overflow: rows outside the sample may far exceed its largest.
        squares = np.clip(squares, LEAST_POWER ** (2 / p), 1e100 ** (2 / p))
        return LpLoss(p).irls_weight(x, squares)

    def _distances(self, rows: PredictedRows, lengths: Vector) -> Vector:
        """Return the residuals per unit of row length, and inf for rows on the fit."""
        sizes = np.abs(self._residuals(rows))
        return np.where(sizes > self.smoothing_width, sizes / lengths, np.inf)
