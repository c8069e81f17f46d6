"""A basis that keeps rows sparse: it scales those columns, and whitens the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._rows import Basis, Chunk, plain_sum_error, precise_sparse_product_error
from .._types import ROUNDOFF, Indices, Matrix, Vector
from ._columns import Columns
from ._factor import Factor
from ._matrix import SplitMatrix
from ._null import NullSpace

_MILD_GROWTH = 1e3  # Of rounding errors, by the last step of a basis.


@dataclass(frozen=True)
class SparseBasis:
    """Maps ``[S, D]`` to ``Y = [S, (head(D) - S @ projection) @ tail]``.

    The dense columns of ``Y`` are orthonormal, and orthogonal to the sparse ones. It
    has the methods of `Basis` that fits use, with `metric` in place of the identity.
    """

    columns: Columns
    unused: Indices  # Sparse columns after the levels: dependent, or among the dense.
    head: Basis
    projection: Matrix
    tail: Matrix
    null: NullSpace
    metric: Factor | None = None  # Of Y'Y, with the factors of the rows.
    # If set, the dense columns of Y are the rows times this, with extra bits.
    dense_map: Matrix | None = None
    is_precise: bool = False  # Whether residuals get extra bits.

    @property
    def rank(self) -> int:
        return len(self.columns.sparse) - len(self.unused) + self.tail.shape[1]

    @property
    def n_terms(self) -> int:
        """Bound the entries in a row of ``Y``, or of ``[X, 1, y]``."""
        return self.columns.n_terms + self.tail.shape[1]

    @property
    def n_strata(self) -> int:
        return self.columns.n_levels + 1

    @property
    def factor(self) -> Factor:
        assert self.metric is not None
        return self.metric

    def precise(self) -> Self:
        return replace(self, is_precise=True)

    def without_cancellation(self) -> Self:
        """Return nearly this basis, in one precise step if its own steps lose digits.

        They do when sparse columns nearly explain a dense one, as dummies do a year.
        """
        if not np.abs(self.tail).max(initial=0) > _MILD_GROWTH:
            return self
        return replace(self, dense_map=self.dense_coefficients(), tail=+self.tail)

    def __call__(self, chunk: Chunk) -> SplitMatrix:
        def build() -> SplitMatrix:
            block = self.columns.sparse_block(chunk)
            if self.dense_map is not None:
                dense = chunk.precise_times(self.dense_map)
                return SplitMatrix(block, dense, self.unused)
            whitened = self.head(Chunk(self.columns.dense_block(chunk)))
            dense = self.tail.T @ (whitened - block.csr @ self.projection).T
            return SplitMatrix(block, dense.T, self.unused)

        return chunk.remember("rows", self.tail, build)

    def rows(self, chunk: Chunk, index: Indices | None = None) -> SplitMatrix:
        Y = self(chunk)
        if chunk.log_scale is not None:
            Y = Y * np.exp(chunk.log_scale)[:, None]
        return Y if index is None or len(index) == len(Y) else Y[index]

    def strata(self, chunk: Chunk) -> Indices:
        return self(chunk).block.levels() + 1

    def squared_norms(self, chunk: Chunk) -> Vector:
        return self.rows(chunk).forms(self.factor)

    def times(self, chunk: Chunk, step: Vector) -> Vector:
        return chunk.scaled(self(chunk) @ step)

    def weighted_sum(self, chunk: Chunk, weights: Vector) -> Vector:
        return chunk.scaled(weights.copy()) @ self(chunk)

    def length(self, step: Vector) -> float:
        return float(np.sqrt(abs(step @ (self.factor.gram @ step))))

    def fitting(self, moment: Vector) -> Vector:
        return self.factor.solve(moment)

    def term_size(self, coef: Vector) -> float:
        sizes = np.sqrt(self.columns.counts) * (self.columns.largest * np.abs(coef))
        return float(np.hypot.reduce(sizes[:-1]))

    def residual(self, chunk: Chunk, coef: Vector) -> Vector:
        if self.is_precise:
            return chunk.scaled(chunk.precise_times(coef[:, None])[:, 0])
        return chunk.scaled(chunk.times(coef))

    @property
    def residual_rounding(self) -> float:
        """Bound the error of `residual`, as a share of the size of its terms."""
        if self.is_precise:
            return precise_sparse_product_error(self.columns.n_terms)
        return plain_sum_error(self.columns.n_terms)

    def coefficients(self, step: Matrix) -> Matrix:
        """Return ``c`` with ``[X, 1, y] @ c == Y @ step``, for a vector or a matrix."""
        columns, width = self.columns, len(self.columns.sparse)
        dense = self.tail @ step[width:]
        own = (step[:width] - self.projection @ dense).T
        coef = np.zeros((len(columns.counts), *step.shape[1:]))
        coef[columns.sparse] = (own / columns.largest[columns.sparse]).T
        coef[columns.dense] += self.head.matrix @ dense
        return coef

    def matrix(self) -> Any:
        """Return the map of `coefficients` as a sparse matrix."""
        own = self.columns.sparse
        entries = 1 / self.columns.largest[own], (own, np.arange(len(own)))
        first = sparse.csc_array(entries, shape=(len(self.columns.counts), len(own)))
        dense = sparse.csc_array(self.dense_coefficients())
        return sparse.csc_array(sparse.hstack([first, dense]))

    def dense_coefficients(self) -> Matrix:
        """Return the `coefficients` of each dense column of ``Y``."""
        width, size = len(self.columns.sparse), self.tail.shape[1]
        return self.coefficients(np.eye(width + size, size, -width))

    def moved(self, coef: Vector, step: Vector) -> Vector:
        return coef - self.null.removed_from(self.coefficients(step))

    def moment(self, sums: Vector, part: Callable[..., Any] = np.asarray) -> Vector:
        """Turn ``u @ [X, 1, y]``, in `Columns.exact_scales`, into ``u @ Y``.

        With ``part=np.abs`` it turns bounds on errors into such bounds.
        """
        columns, scales = self.columns, self.columns.exact_scales
        own = sums[columns.sparse] / (columns.largest * scales)[columns.sparse]
        head = self.head.matrix / scales[columns.dense, None]
        dense = sums[columns.dense] @ part(head) + own @ part(-self.projection)
        return np.concatenate([own, dense @ part(self.tail)])

    def row_errors(self, reach: Vector) -> Vector:
        """Return ``e`` such that ``|computed y - y| @ reach <= |y| @ e``.

        `mapping_errors` must be added to that. A sparse entry is rounded once, and a
        product with extra bits once too. One more rounding covers the second order.
        """
        if not self.tail.size or self.dense_map is not None:
            return 2 * ROUNDOFF * reach
        # The whitened row is at most y times the tail's inverse, plus the projection of
        # its sparse part. That projection is then subtracted, so it counts twice.
        back = np.abs(np.linalg.pinv(self.tail)).sum(axis=1)
        terms = np.concatenate([2 * np.abs(self.projection).sum(axis=1), back])
        spread = np.abs(self.tail).sum(axis=0) @ reach[len(self.columns.sparse) :]
        return ROUNDOFF * reach + terms * (
            (self.head.rounding + self._sum_error) * spread
        )

    @property
    def _sum_error(self) -> float:
        """Bound the rounding of a term of ``(whitened - S @ projection) @ tail``.

        It is in two sums, after the scaling of ``S`` and with the subtraction between.
        """
        return plain_sum_error(self.columns.n_terms + len(self.tail) + 2)

    def total_error(self, metric: Factor) -> float:
        """Bound the norm of ``computed Y - Y`` over all rows, in the metric's basis.

        The bound by rows suits any row factors. That by columns, for factors of at most
        1, is far smaller if many dense columns are nearly explained by sparse ones.
        """
        norms, width = np.sqrt(metric.gram.diagonal()), len(self.columns.sparse)
        by_rows = norms @ self.row_errors(metric.reach)
        # Whitened columns have norms below 1.3, and sparse entries are at most 1.
        counts = self.columns.counts[self.columns.sparse]
        taken = np.sqrt(self.columns.n_terms * (counts @ self.projection**2))
        errors = self._sum_error * ((1.3 + taken) @ np.abs(self.tail))
        from_head = (
            1.3 * len(self.tail) ** 0.5 * self.head.rounding if self.tail.size else 0
        )
        errors += from_head * np.linalg.norm(self.tail, axis=0)
        by_columns = np.append(ROUNDOFF * norms[:width], errors) @ metric.reach
        return float(min(by_rows, by_columns))

    def mapping_errors(self, chunk: Chunk, reach: Vector) -> Vector | float:
        """Bound, per row, what `dense_map` adds to the error of ``y @ reach``."""
        if self.dense_map is None:
            return 0.0
        sizes = np.abs(self.dense_map) @ reach[len(self.columns.sparse) :]
        return self.precise().residual_rounding * chunk.sizes().times(sizes)
