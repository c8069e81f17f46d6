"""The covariance ``C^-1 B C^-1`` of a fit, formed in a well-conditioned basis."""

from dataclasses import dataclass
from typing import Any, NamedTuple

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

# From sample to sample, a fit crosses about this many rows per standard deviation of
# the counts below it. A step of the target that holds fewer rows does no harm.
_WOBBLE = 1.25

# Of the residuals within one step, this share lies in the same share of its width,
# unless their density ripples. By the second share of itself, it may.
_CENTRE, _MOST_RIPPLE = 0.25, 0.1

# Fitted values that vary by less than this many steps stick in many samples, if not in
# this one.
_LEAST_SMEAR = 0.6


class LpCovariance(NamedTuple):
    matrix: Matrix
    is_rough: bool = False  # Whether ties in the target may have put it far off.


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
    def of(
        cls, table: Table, intercept: bool, precision: Vector | None = None
    ) -> "Regressors":
        """``precision`` is what a fit judged the columns by. None is float64's."""
        check_dense_width(table.X.shape[1] + intercept)
        rows = table.rows(
            np.inf, intercept=intercept
        ).as_float64()  # Weights only remove rows.
        if precision is not None:
            rest = rows.layout.precision[table.X.shape[1] :]
            rows = rows.with_precision(np.append(precision[: table.X.shape[1]], rest))
        space = resolve_basis(rows)
        basis = space.basis.measured(space.rows)
        blocks = space.rows.reduce(lambda chunk: [basis.block(chunk)])
        return cls(
            table,
            intercept,
            join_rows([block.to_matrix() for block in blocks]),
            basis.coefficient_matrix(),
            space.is_identified(),
            np.concatenate([basis.leverages(block) for block in blocks]),
        )

    def predict(self, coef: Vector) -> Vector:
        """Return ``[X, 1] @ coef``, also for the rows of no weight."""
        return Chunk(self.table.X, self.intercept).times(coef).astype(np.float64)

    def weighted_sum(self, weights: Vector) -> Vector:
        """Return ``weights @ [X, 1]``."""
        return Chunk(self.table.X, self.intercept).weighted_sum(weights)

    def response(self, curvatures: Vector) -> Matrix:
        """Return ``C^-1`` for these weighted second derivatives, times `to_coef`."""
        curvature = dense_gram(self.Y, np.maximum(curvatures, 0))
        if len(negative := np.flatnonzero(curvatures < 0)):
            curvature -= dense_gram(self.Y[negative], -curvatures[negative])
        return solve_curvature(curvature, self.to_coef.T, _RIDGE)

    def spread(self, scores: Vector) -> Matrix:
        """Return ``B`` for these weighted gradients, of the rows or the clusters."""
        if (codes := self.table.codes) is None:
            return dense_gram(self.Y, scores**2)
        n_rows = np.count_nonzero(self.table.row_weights())
        return _cluster_spread(self.Y, scores, codes, int(n_rows))

    def covariance(self, loss: LpLoss, coef: Vector) -> LpCovariance | None:
        """Return that of ``coef``, or None if the residuals have no density."""
        table, weights = self.table, self.table.row_weights()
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
            return LpCovariance(np.zeros((len(coef),) * 2)) if loss.p > 1 else None
        r /= unit
        if (found := curvatures(loss, r[kept], self.leverage[kept])) is None:
            return None
        scores = weights * loss.gradient(r, np.zeros(len(r)))
        row_curvatures = np.zeros(len(r))
        row_curvatures[kept] = found * weights[kept]
        if table.codes is None and loss.p == 1:
            # The score has a known variance, which a rare level could not show.
            scores = 2 * np.sqrt(loss.quantile * (1 - loss.quantile)) * weights
        response = unit * self.response(row_curvatures)
        is_rough = loss.p == 1 and _feels_the_steps(
            table.y[kept], unit * r[kept], loss.quantile, self.Y.shape[1]
        )
        return LpCovariance(response.T @ self.spread(scores) @ response, is_rough)


def solve_curvature(curvature: Matrix, target: Matrix, ridge: float) -> Matrix:
    """Solve for a vector or a matrix, with a ridge of this share of the diagonal."""
    sizes = np.sqrt(np.abs(curvature.diagonal())) + 1e-150
    scaled = curvature / sizes / sizes[:, None] + ridge * np.eye(len(sizes))
    return (np.linalg.solve(scaled, (target.T / sizes).T).T / sizes).T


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


def _feels_the_steps(y: Vector, r: Vector, quantile: float, rank: int) -> bool:
    """Say whether the steps between the values of ``y`` show in the residuals near 0.

    They do not if the fit varies enough to smear them, or if they are smaller than its
    own error. Otherwise the fit sticks to a clump of residuals, and is far from normal.
    """
    wobble = _WOBBLE * np.sqrt(quantile * (1 - quantile) * len(r) * rank)
    if len(gaps := np.diff(values := np.unique(y))) < 1:
        return False
    sizes, n_near = np.abs(r), min(int(wobble) + rank, len(r) - 1)
    nearest = np.argpartition(sizes, n_near)[: n_near + 1]
    places = np.searchsorted(values, y[nearest]).clip(max=len(gaps) - 1)
    half_step = np.median(gaps[places]) / 2
    # The fit passes through as many rows as its rank, whatever the target.
    n_within, n_central = (
        np.count_nonzero(sizes < share * half_step) - rank for share in (1, _CENTRE)
    )
    if n_within <= wobble:
        return False
    if np.std(y - r) < _LEAST_SMEAR * 2 * half_step:
        return True
    noise = 3 * np.sqrt(_CENTRE * (1 - _CENTRE) / n_within)
    return bool(abs(n_central / n_within - _CENTRE) > _MOST_RIPPLE * _CENTRE + noise)


def _windows(share: float, counts: Vector) -> Vector:
    """Return the share of the rows to take on each side of a quantile."""
    score = norm.ppf(share)
    cube = norm.ppf(0.975) ** 2 * 1.5 * norm.pdf(score) ** 2 / (2 * score**2 + 1)
    return np.minimum((cube / counts) ** (1 / 3), 0.75 * min(share, 1 - share))
