"""The covariance ``C^-1 B C^-1`` of a fit, formed in a well-conditioned basis."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._regression import Loss
from .._rows import Chunk, Table, add, check_dense_width, resolve_basis, without_traces
from .._sparse import Factor, adding_matrix, dense_gram, join_rows, resolve_sparse_basis
from .._types import RESIDUAL_NOISE, TERM_NOISE, Matrix, Vector
from ._curvature import curvatures, slopes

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
        width = table.X.shape[1] + intercept
        check_dense_width(width)
        # The directions are those that the fit kept. Weights only remove rows.
        rows = table.rows(np.inf, intercept=intercept).as_float64()
        if (found := resolve_sparse_basis(rows, width)) is None:
            dense, dropped = resolve_basis(rows)
            Y = rows.map(dense, width=dense.rank)
            null = without_traces(dropped.refined(dropped.vectors), dropped.norms)
            is_known = (dropped.norms > 0) & ~null.any(axis=1)
            leverage = np.einsum("ij,ij->i", Y, Y)
            return cls(table, intercept, Y, dense.head, is_known, leverage)
        rows, basis, _ = found
        parts = rows.reduce(lambda chunk: [basis(chunk)])
        factor = Factor(functools.reduce(add, (part.gram() for part in parts)))
        used = np.delete(np.arange(parts[0].shape[1]), factor.n_levels + basis.unused)
        Y = join_rows([part.tocsr() for part in parts])[:, used]
        is_known = basis.columns.counts > 0
        if basis.null.vectors is not None:
            is_known[basis.null.vectors.indices] = False
        leverage = np.concatenate([part.forms(factor) for part in parts])
        return cls(
            table, intercept, Y, basis.matrix().toarray()[:, used], is_known, leverage
        )

    def covariance(self, loss: Loss, coef: Vector) -> Matrix | None:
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
        bends, scores = np.zeros(len(r)), weights * slopes(loss, r)
        bends[kept] = found * weights[kept]
        if table.codes is not None:
            spread = _cluster_spread(Y, scores, table.codes)
        elif loss.p == 1:  # A slope's known variance, which rare levels cannot show.
            spread = dense_gram(Y, 4 * loss.quantile * (1 - loss.quantile) * weights**2)
        else:
            spread = dense_gram(Y, scores**2)
        curvature = dense_gram(Y, bends)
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
