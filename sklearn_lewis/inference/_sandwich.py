"""The covariance ``C^-1 B C^-1`` of a fit, formed in a well-conditioned basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import norm

from .._linalg import check_dense_width, dense_gram, resolve_basis
from .._objective import LpLoss
from .._rows import Chunk, Table, adding_matrix, join_rows
from .._types import RESIDUAL_NOISE, TERM_NOISE, Matrix, Vector

_RIDGE = 1e-15  # A direction with no curvature gets a huge error, not a crash.


# The fit at a row of leverage h is about as precise as a mean of this / h rows.
_ROWS_PER_INVERSE_LEVERAGE = 4
_GRID = 12  # The widths are interpolated between so many counts of rows.

# There is no density if more than this share of the window lies on the fit.
_MOST_TIED = 0.35


@dataclass(frozen=True)
class Regressors:
    """The rows of ``[X, 1]`` in memory, in a basis of their span."""

    table: Table
    intercept: bool
    Y: Any  # An array, or CSR.
    to_coef: Matrix  # Maps that basis to coefficients.
    is_identified: np.ndarray
    leverage: Vector

    @classmethod
    def of(cls, table: Table, intercept: bool) -> "Regressors":
        check_dense_width(table.X.shape[1] + intercept)
        # The directions are those that the fit kept. Weights only remove rows.
        space = resolve_basis(table.rows(np.inf, intercept=intercept).as_float64())
        basis = space.basis.measured(space.rows)
        blocks = space.rows.reduce(lambda chunk: [basis.block(chunk)])
        return cls(
            table,
            intercept,
            join_rows([block.to_matrix() for block in blocks]),
            basis.coefficient_matrix(),
            basis.is_identified(space.dropped),
            np.concatenate([basis.leverages(block) for block in blocks]),
        )

    def covariance(self, loss: LpLoss, coef: Vector) -> Matrix | None:
        """Return that of ``coef``, or None if the residuals have no density."""
        table, Y, weights = self.table, self.Y, self.table.row_weights()
        rows = table.rows(intercept=self.intercept, target=True)
        both = np.append(-coef, 1)

        assert table.y is not None
        large_target = np.quantile(np.abs(table.y), 0.9)

        def residual(chunk: Chunk) -> Vector:
            r = chunk.times(both)
            if loss.p < 2:  # Rows on the fit must get exactly 0.
                terms = chunk.sizes().times(np.abs(both))
                noise = RESIDUAL_NOISE * np.minimum(terms, large_target)
                r *= np.abs(r) > np.maximum(noise, TERM_NOISE * terms)
            return r

        r, kept = rows.map(residual) * (weights > 0), weights > 0
        if not (unit := np.abs(r).max()):
            return np.zeros((len(coef),) * 2) if loss.p > 1 else None
        r /= unit
        if (found := curvatures(loss, r[kept], self.leverage[kept])) is None:
            return None
        scores = weights * loss.gradient(r, np.zeros(len(r)))
        row_curvatures = np.zeros(len(r))
        row_curvatures[kept] = found * weights[kept]
        if table.codes is not None:
            spread = _cluster_spread(Y, scores, table.codes, int(kept.sum()))
        elif loss.p == 1:  # The score's known variance, which a rare level cannot show.
            spread = dense_gram(Y, 4 * loss.quantile * (1 - loss.quantile) * weights**2)
        else:
            spread = dense_gram(Y, scores**2)
        curvature = dense_gram(Y, row_curvatures)
        sizes = np.sqrt(curvature.diagonal()) + 1e-150
        scaled = curvature / sizes / sizes[:, None] + _RIDGE * np.eye(len(sizes))
        response = (
            np.linalg.solve(scaled, (self.to_coef * (unit / sizes)).T) / sizes[:, None]
        )
        covariance = response.T @ spread @ response
        return (covariance + covariance.T) / 2


def _cluster_spread(Y: Any, scores: Vector, codes: np.ndarray, n_rows: int) -> Matrix:
    """Return ``B`` of the clusters' scores, corrected as by statsmodels and Stata."""
    rank, n_clusters = Y.shape[1], codes.max() + 1
    totals = adding_matrix(codes, n_clusters, scores).tocsr() @ Y
    correction = n_clusters / (n_clusters - 1) * (n_rows - 1) / max(n_rows - rank, 1)
    return dense_gram(totals, np.full(n_clusters, correction))


def curvatures(loss: LpLoss, r: Vector, leverage: Vector) -> Vector | None:
    """Return the second derivatives, or None if ties leave the residuals no density.

    Rows on the fit must have residuals of exactly 0.

    Below p = 2 the curvature lies in the rows near the fit. It is the change of the
    gradient across a window, as by Powell (1991), of the width of Hall and Sheather
    (1988).
    """
    if loss.p >= 2:
        return loss.curvature(r, np.zeros(len(r)))
    share = loss.quantile if loss.p == 1 else np.clip(np.mean(r < 0), 1e-3, 1 - 1e-3)
    counts = np.geomspace(1, len(r), _GRID)
    windows = _windows(share, counts)
    n_tied = np.count_nonzero(r == 0) - leverage.sum()  # The fit itself explains these.
    if not r.any() or (
        loss.p == 1 and n_tied > max(_MOST_TIED * 2 * windows[-1] * len(r), 1)
    ):
        return None
    others = np.sort(r[r != 0])
    places = np.rint(np.outer([-1, 1], windows) * len(others))
    places = np.clip(
        np.searchsorted(others, 0) + places - [[1], [0]], 0, len(others) - 1
    )
    below, above = others[places.astype(np.intp)]
    own = np.log(_ROWS_PER_INVERSE_LEVERAGE / np.maximum(leverage, 1e-300))
    half = np.maximum((above - below) / 2, np.abs(others).min())
    widths = np.interp(own, np.log(counts), half)
    smoothed = (loss.gradient(r, widths) - loss.gradient(r, -widths)) / (2 * widths)
    if loss.p > 1:
        return smoothed
    # The fit passes through some rows by construction. They say nothing of the density,
    # so each counts only by its leverage, which is 1 for the only row of a level.
    return smoothed * np.where(r == 0, np.minimum(leverage, 1), 1)


def _windows(share: float, counts: Vector) -> Vector:
    """Return the share of the rows to take on each side of a quantile."""
    score = norm.ppf(share)
    cube = norm.ppf(0.975) ** 2 * 1.5 * norm.pdf(score) ** 2 / (2 * score**2 + 1)
    return np.minimum((cube / counts) ** (1 / 3), 0.75 * min(share, 1 - share))
