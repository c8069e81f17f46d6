"""The covariance ``C^-1 B C^-1`` of a fit, formed in a well-conditioned basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg import check_dense_width, dense_gram, resolve_basis
from .._objective import LpLoss
from .._rows import Chunk, Table, adding_matrix, join_rows
from .._types import RESIDUAL_NOISE, TERM_NOISE, Matrix, Vector
from ._curvature import curvatures

_RIDGE = 1e-15  # A direction with no curvature gets a huge error, not a crash.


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
            spread = _cluster_spread(Y, scores, table.codes)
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


def _cluster_spread(Y: Any, scores: Vector, codes: np.ndarray) -> Matrix:
    """Return ``B`` of the clusters' scores, corrected as by statsmodels and Stata."""
    (n_rows, rank), n_clusters = Y.shape, codes.max() + 1
    totals = adding_matrix(codes, n_clusters, scores).tocsr() @ Y
    correction = n_clusters / (n_clusters - 1) * (n_rows - 1) / max(n_rows - rank, 1)
    return dense_gram(totals, np.full(n_clusters, correction))
