"""The sparse `Basis`: it only scales the sparse columns, and whitens the others."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from ..._rows import (
    Chunk,
    Gathered,
    Rows,
    plain_sum_error,
    precise_sparse_product_error,
)
from ..._types import ROUNDOFF, Indices, Matrix, Vector
from .._dropped import Dropped
from .._protocols import SECOND_ORDER, Block, Gram, MomentSums
from ..dense import DenseBasis
from ._block import SparseBlock
from ._columns import Columns
from ._factor import SparseFactor, SparseGram
from ._moment import SparseMomentSums
from ._null import NullSpace

# The largest entry of `tail` that magnifies rounding too little to need more precision.
_MILD_GROWTH = 1e3


@dataclass(frozen=True)
class SparseBasis:
    """Maps ``[S, D]`` to ``Y = [S, (head(D) - S @ projection) @ tail]``.

    ``S`` holds the sparse columns and ``D`` the dense ones. The dense columns of ``Y``
    are orthonormal, and orthogonal to the sparse ones. Those are not orthonormal, so
    lengths go through `metric`. The methods without a docstring are those of
    `ProvableBasis`.
    """

    columns: Columns
    unused: Indices  # Sparse columns after the levels: dependent, or among the dense.
    head: DenseBasis
    projection: Matrix
    tail: Matrix
    null: NullSpace
    metric: SparseFactor | None = None  # The factor of Y'Y, row factors included.
    # If set, the dense columns of Y are rows @ dense_map, in extended precision.
    dense_map: Matrix | None = None
    is_precise: bool = False  # Whether residuals are computed in extended precision.

    @property
    def rank(self) -> int:
        return len(self.columns.sparse) - len(self.unused) + self.tail.shape[1]

    @property
    def n_terms(self) -> int:
        return self.columns.n_terms + self.tail.shape[1]

    @property
    def n_strata(self) -> int:
        return self.columns.n_levels + 1

    @property
    def factor(self) -> SparseFactor:
        assert self.metric is not None
        return self.metric

    def precise(self) -> Self:
        return replace(self, is_precise=True)

    def most_precise(self) -> Self:
        return self.precise().without_cancellation()

    def measured(self, rows: Rows) -> Self:
        """Return this basis with the `metric` of these rows."""
        gram = rows.reduce(lambda chunk: self.block(chunk).gram())
        return replace(self, metric=gram.factor())

    def without_cancellation(self) -> Self:
        """Return nearly this basis, with a `dense_map` if its formula loses digits.

        It does when sparse columns nearly explain a dense one, as dummies do a year.
        """
        if not np.abs(self.tail).max(initial=0) > _MILD_GROWTH:
            return self
        # Chunks remember their rows by the identity of the tail, so it is copied.
        dense_map = self.dense_coefficients()
        return replace(self, dense_map=dense_map, tail=self.tail.copy())

    def __call__(self, chunk: Chunk) -> SparseBlock:
        def build() -> SparseBlock:
            part = self.columns.sparse_part(chunk)
            if self.dense_map is not None:
                dense = chunk.precise_times(self.dense_map)
                return SparseBlock(part, dense, self.unused)
            whitened = self.head(Chunk(self.columns.dense_block(chunk)))
            dense = self.tail.T @ (whitened - part.csr @ self.projection).T
            return SparseBlock(part, dense.T, self.unused)

        return chunk.remember("rows", self.tail, build)

    def block(self, chunk: Chunk, index: Indices | None = None) -> SparseBlock:
        Y = self(chunk)
        if chunk.log_scale is not None:
            Y = Y.scaled(np.exp(chunk.log_scale))
        return Y if index is None or len(index) == len(Y) else Y[index]

    def gather(
        self, rows: Rows, units: Indices, coef: Vector
    ) -> tuple[Gathered[SparseBlock], Vector]:
        """Take groups whole, since condensing them would make them dense."""

        def on_chunk(
            chunk: Chunk,
        ) -> tuple[list[SparseBlock], list[Vector], list[Indices]]:
            index = np.flatnonzero(np.isin(chunk.units, units))
            residual = self.residual(chunk, coef)[index]
            return [self.block(chunk, index)], [residual], [chunk.units[index]]

        (first, *later), residuals, owners = rows.reduce(on_chunk)
        Y, residual = first.above(later), np.concatenate(residuals)
        if rows.layout.group_sizes is None:
            return Gathered(Y), residual
        order = np.argsort(np.concatenate(owners))
        sizes = rows.layout.group_sizes[units]
        return Gathered(Y[order], np.cumsum(sizes) - sizes), residual[order]

    def rows_that_fit(self, n_floats: int, per_row: int = 0) -> float:
        """Set no limit: at any rank, the rows of ``Y`` are as short as the input's."""
        return np.inf

    def group_gram(
        self, rows: Rows, factors: Callable[[Chunk], Vector], weights: Vector
    ) -> SparseGram:
        def on_chunk(chunk: Chunk) -> SparseBlock:
            return self.block(chunk).summed(factors(chunk), chunk.units, len(weights))

        return rows.reduce(on_chunk).gram(weights)

    def strata(self, chunk: Chunk) -> Indices:
        return self(chunk).levels() + 1

    def slot_sums(
        self, chunk: Chunk, slots: Indices, n_slots: int, weights: Vector, r: Vector
    ) -> tuple[SparseBlock, Vector]:
        Y = self.block(chunk).summed(weights, slots, n_slots)
        return Y, np.bincount(slots, weights * r, n_slots).astype(np.float64)

    def leverages(self, block: Block) -> Vector:
        return block.forms(self.factor)

    def times(self, chunk: Chunk, step: Vector) -> Vector:
        return chunk.scaled(self(chunk) @ step)

    def weighted_sum(self, chunk: Chunk, weights: Vector) -> Vector:
        return chunk.scaled(weights.copy()) @ self(chunk)

    def length(self, step: Vector) -> float:
        return float(np.sqrt(abs(step @ (self.factor.gram @ step))))

    def solve_normal_equations(self, moment: Vector) -> Vector:
        return self.factor.solve(moment)

    def damped_solver(self, hessian: Gram) -> Callable[[Vector, float], Vector]:
        assert isinstance(hessian, SparseGram)
        metric = self.factor.gram
        noise = 4 * ROUNDOFF * np.nanmax(hessian.diagonal() / metric.diagonal())
        factored = functools.cache(lambda shift: (hessian + metric * shift).factor())
        return lambda target, damping: factored(noise + damping).solve(target)

    def term_size(self, coef: Vector) -> float:
        sizes = np.sqrt(self.columns.counts) * (self.columns.largest * np.abs(coef))
        return float(np.hypot.reduce(sizes[:-1]))

    def residual(self, chunk: Chunk, coef: Vector) -> Vector:
        if self.is_precise:
            return chunk.scaled(chunk.precise_times(coef[:, None])[:, 0])
        return chunk.scaled(chunk.times(coef))

    @property
    def residual_rounding(self) -> float:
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

    def gradient_in_basis(self, gradient: Vector) -> Vector:
        return self._moment(gradient * self.columns.exact_scales)

    def interpolator(self, chunk: Chunk, Y: Block) -> Callable[[Vector], Vector]:
        factor = Y.gram().factor()
        return lambda r: self.coefficients(factor.solve(r @ Y))

    def coefficient_matrix(self) -> Matrix:
        unused = self.columns.n_levels + self.unused
        return np.delete(self.matrix().toarray(), unused, axis=1)

    def is_identified(self, dropped: Dropped) -> np.ndarray:
        is_identified = self.columns.counts > 0
        if self.null.vectors is not None:
            is_identified[self.null.vectors.indices] = False
        return is_identified

    def moment_sums(self, chunk: Chunk, u: Vector) -> SparseMomentSums:
        return SparseMomentSums.of(self.columns, chunk, u, is_precise=self.is_precise)

    def bound_moment(
        self, sums: MomentSums, dual_length: float, rows: Rows
    ) -> tuple[float, float]:
        assert isinstance(sums, SparseMomentSums)
        total, lost = sums.total()
        # `_moment` takes a sum through two products with matrices, and `dense_map` was
        # made by two. The sum, a division, an addition and a subtraction round once
        # each.
        lost = lost + (4 * len(total) + 4) * ROUNDOFF * np.abs(total)
        error = self.factor.bound_length(self._moment(lost, np.abs))
        moment = self.factor.bound_length(np.abs(self._moment(total)))
        return SECOND_ORDER * (moment + error), SECOND_ORDER * error

    def _moment(self, sums: Vector, part: Callable[..., Any] = np.asarray) -> Vector:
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

        `mapping_errors` must be added to that. A sparse entry is rounded once, and so
        is a product in extended precision. One more rounding covers the second order.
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

    def total_error(self, metric: SparseFactor) -> float:
        """Bound the norm of ``computed Y - Y`` over all rows, in the metric's basis.

        The bound by rows suits any row factors. That by columns, for factors of at most
        1, is far smaller if many dense columns are nearly explained by sparse ones.
        """
        norms, width = np.sqrt(metric.gram.diagonal()), len(self.columns.sparse)
        by_rows = norms @ self.row_errors(metric.reach)
        # Whitened columns have norms below 1.3, and sparse entries are at most 1.
        counts = self.columns.counts[self.columns.sparse]
        projected = np.sqrt(self.columns.n_terms * (counts @ self.projection**2))
        errors = self._sum_error * ((1.3 + projected) @ np.abs(self.tail))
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
