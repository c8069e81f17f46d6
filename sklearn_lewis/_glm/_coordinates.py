"""The coordinates in which Newton's method works, so that its Hessian keeps its digits.

Sparse columns are only scaled. Dense ones are also centred, and whitened if they nearly
depend on each other. A *point* holds coefficients in these coordinates, with a row for
each of a row's predictions. Either penalty stays a sum over the coordinates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._linalg import (
    Columns,
    ColumnSpace,
    SparseBlock,
    SparseGram,
    dense_space,
    has_few_rows,
    without_traces,
)
from .._objective import Penalty
from .._rows import Chunk, Table, as_array
from .._types import ROUNDOFF, Indices, Matrix, Vector

# The eigenvalue of their correlations below which dense columns are whitened, and the
# multiple of the columns' rounding error that is added to it as a margin.
_LEAST_EIGENVALUE, _NEAR_ROUNDING = 1e-8, 100

_MOST_MAPPED_DENSELY = 500  # The most dense columns whose scaling is a dense matrix.

_CENTRED_FROM = 3  # The least mean, in standard deviations, that is subtracted.
_SAFE_SCALE = 1e50  # The largest scale, or inverse scale, that is safe to square.


@dataclass(frozen=True)
class Strengths:
    """A penalty on each coordinate."""

    l1: Vector
    l2: Vector
    is_positive: np.ndarray

    @cached_property
    def is_kinked(self) -> np.ndarray:
        return (self.l1 > 0) | self.is_positive

    @cached_property
    def has_kinks(self) -> bool:
        return bool(self.is_kinked.any())

    def l1_change(self, point: Matrix, move: Matrix) -> float:
        """Return what a move adds to the L1 penalty, with no loss of digits."""
        if not self.has_kinks:
            return 0.0
        moved = point + move
        changes = np.where(
            point * moved > 0, np.sign(point) * move, np.abs(moved) - np.abs(point)
        )
        return float((changes @ self.l1).sum())

    def value(self, point: Matrix) -> float:
        return float((np.abs(point) @ self.l1 + (point * point) @ self.l2 / 2).sum())


@dataclass(frozen=True)
class Coordinates:
    """The coordinates of the sparse columns, the dense ones and the intercept.

    A ``coef`` has a column for each feature, and always a last one for the intercept.
    """

    n_features: int
    intercept: bool
    columns: Columns | None  # If any are sparse.
    dense: Indices  # The positions of the dense features.
    centres: Vector  # Of the dense features, as are the scales.
    scales: Vector
    # If set, it maps the dense coordinates to the coefficients of ``[dense, 1]``.
    whitening: Matrix | None = None
    whitened_ridge: Vector | None = None  # Their ridge, at a strength of 1.
    is_wide: bool = False  # Whether a Gram matrix keeps its zeros, and has no factor.

    @classmethod
    def of(
        cls,
        tables: Sequence[Table],
        columns: Columns | None,
        intercept: bool,
        *,
        centres: bool,
    ) -> "Coordinates":
        """Scale each column by the first of ``tables``, smallest first, to show it."""
        pilot, n_features = tables[0], tables[0].X.shape[1]
        dense = np.arange(n_features) if columns is None else columns.dense
        dense = dense[dense < n_features]
        block = _dense_part(pilot.X, dense)
        is_flat = (block == block[0]).all(axis=0)
        means = np.where(is_flat, block[0], block.mean(axis=0)) * centres
        deviations = np.abs(block - means)
        scales = deviations.max(axis=0)
        # A dummy keeps its scale, since the mean is over the entries that are not 0.
        deviations /= np.where(scales > 0, scales, 1)
        squares = np.einsum("ij,ij->j", deviations, deviations)
        scales *= np.sqrt(squares / np.maximum(np.count_nonzero(block, axis=0), 1))
        for fewer, more in pairwise(tables):
            if (is_unseen := scales == 0).any() and fewer.n_rows < more.n_rows:
                scales[is_unseen] = _largest(more, dense[is_unseen], means[is_unseen])
        means[np.abs(means) < _CENTRED_FROM * scales] = 0
        scales[scales == 0] = 1
        return cls(n_features, intercept, columns, dense, means, scales)

    @cached_property
    def sparse(self) -> Indices:
        return self.dense[:0] if self.columns is None else self.columns.sparse

    @cached_property
    def _sparse_scales(self) -> Vector:
        return np.ones(0) if self.columns is None else self.columns.largest[self.sparse]

    @cached_property
    def dense_and_one(self) -> Indices:
        return np.append(self.dense, [self.n_features][: self.intercept]).astype(
            np.intp
        )

    @property
    def size(self) -> int:
        if self.whitening is None:
            return len(self.sparse) + len(self.dense) + self.intercept
        return len(self.sparse) + self.whitening.shape[1]

    def coefficients(self, point: Matrix) -> Matrix:
        coef, n_sparse = np.zeros((len(point), self.n_features + 1)), len(self.sparse)
        for row, own in zip(coef, point, strict=True):  # Quicker than all at once.
            row[self.sparse] = own[:n_sparse] / self._sparse_scales
            row[self.dense_and_one] = self._to_dense_coef @ own[n_sparse:]
        return coef

    def point(self, coef: Matrix) -> Matrix:
        """Return the point of about these coefficients."""
        # Each coefficient counts by the size of its column, whatever the units.
        sizes = np.append(self.scales, np.ones(int(self.intercept)))[:, None]
        of_dense = _least_squares(
            sizes * as_array(self._to_dense_coef), sizes * coef[:, self.dense_and_one].T
        )
        return np.hstack([coef[:, self.sparse] * self._sparse_scales, of_dense.T])

    def gradient(self, by_coef: Matrix) -> Matrix:
        """Turn a gradient in the coefficients into one in the coordinates."""
        of_sparse = by_coef.take(self.sparse, axis=1) / self._sparse_scales
        of_dense = by_coef.take(self.dense_and_one, axis=1) @ self._to_dense_coef
        return np.concatenate([of_sparse, of_dense], axis=1)

    @cached_property
    def _to_dense_coef(self) -> Any:
        """The matrix that maps the dense coordinates to those of ``[dense, 1]``."""
        if self.whitening is not None:
            return self.whitening
        inverses = np.append(1 / self.scales, np.ones(int(self.intercept)))
        is_wide = len(inverses) > _MOST_MAPPED_DENSELY
        matrix: Any = (
            sparse.diags_array(inverses).tolil() if is_wide else np.diag(inverses)
        )
        if self.intercept:
            matrix[-1, :-1] = -self.centres / self.scales
        return matrix.tocsr() if is_wide else matrix

    def constant(self, intercepts: Vector, pilot: Table) -> Matrix:
        """Return the point that predicts these constants, or 0 without an intercept."""
        point = np.zeros((len(intercepts), self.size))
        if self.intercept and self.whitening is None:
            point[:, -1] = intercepts
        elif self.intercept:
            rows = self.dense_rows(Chunk(pilot.X))
            ones = np.linalg.lstsq(rows, np.ones(len(rows)), rcond=1e-6)[0]
            point[:, len(self.sparse) :] = np.outer(intercepts, ones)
        return point

    def term_size(self, point: Matrix) -> float:
        """Return about the sum of the sizes of the terms in one prediction."""
        sizes = np.abs(point)
        return float(
            (sizes[:, len(self.sparse) :] @ self._term_sizes).sum()
            + sizes.max(initial=0)
        )

    @cached_property
    def _term_sizes(self) -> Vector:
        entries = np.append(
            np.abs(self.centres) + self.scales, np.ones(int(self.intercept))
        )
        return entries @ abs(self._to_dense_coef)

    def strengths(self, penalty: Penalty) -> Strengths:
        l1, l2 = penalty.strengths(self.n_features + 1)
        own = np.append(self.sparse, self.dense_and_one)
        scales = np.concatenate(
            [self._sparse_scales, self.scales, np.ones(int(self.intercept))]
        )
        l1, l2 = l1[own] / scales, l2[own] / scales / scales
        if self.whitened_ridge is not None:
            l2 = np.append(l2[: len(self.sparse)], penalty.l2 * self.whitened_ridge)
            return Strengths(0 * l2, l2, l2 < 0)
        return Strengths(l1, l2, penalty.is_positive & (own < self.n_features))

    def dense_rows(self, chunk: Chunk) -> Matrix:
        """Return the dense coordinates of some rows, as a new array by columns."""
        block, n_dense = _dense_part(chunk.X, self.dense), len(self.dense)
        if self.whitening is not None:
            return Chunk(block, self.intercept).times(self.whitening)
        rows = np.empty((len(block), n_dense + self.intercept), order="F")
        np.subtract(block, self.centres, out=rows[:, :n_dense])
        rows[:, :n_dense] *= 1 / self.scales
        rows[:, n_dense:] = 1
        return rows

    def gram_maker(self, chunk: Chunk) -> Callable[[Vector], SparseGram]:
        """Return the map from weights of these rows to their Gram matrix."""
        if self.columns is not None:
            rows = self.sparse_rows(chunk)
            return rows.wide_gram if self.is_wide else rows.gram
        if self.whitening is not None or not self._has_safe_scales:
            return partial(_dense_gram, self.dense_rows(chunk), 1.0, False)
        block = _dense_part(chunk.X, self.dense)
        block = block - self.centres if self.centres.any() else block
        return partial(_dense_gram, block, self.scales, self.intercept)

    @cached_property
    def _has_safe_scales(self) -> bool:
        return bool(np.all(np.abs(np.log(self.scales)) < np.log(_SAFE_SCALE)))

    def sparse_rows(self, chunk: Chunk) -> SparseBlock:
        """Return all coordinates of some rows. A chunk in memory keeps them."""
        assert self.columns is not None
        part = self.columns.sparse_part(chunk)
        dense = chunk.remember("dense rows", self, lambda: self.dense_rows(chunk))
        return SparseBlock(part, dense, self.dense[:0])

    def is_ill_conditioned(self, pilot: Table, ridge: Vector) -> bool:
        """Say whether the dense coordinates, even with a ridge, are near collinear."""
        rows, n_dense = self.dense_rows(Chunk(pilot.X)), len(self.dense)
        gram, ridge = rows.T @ rows / len(rows), ridge[len(self.sparse) :]
        rounding = np.abs(self.centres / self.scales) * pilot.precision[self.dense]
        floors = np.append((_NEAR_ROUNDING * rounding) ** 2, 0)[: len(gram)]
        floors += _LEAST_EIGENVALUE * gram.diagonal()
        floors[gram.diagonal() == 0] = -1  # A rare column, or an empty one.
        gram.flat[:: len(gram) + 1] += ridge - floors
        return bool(n_dense and lapack.dpotrf(gram)[1])

    def dense_space(self, table: Table) -> ColumnSpace:
        """Find the rank of ``[dense, 1]`` over all rows of any weight."""
        rows = table.rows(np.inf, intercept=self.intercept)
        if len(self.dense) < self.n_features:
            rows = rows.with_features(self.dense)
        return dense_space(rows)

    def whitened(self, space: ColumnSpace, penalty: Penalty) -> "Coordinates":
        """Return coordinates in the basis of ``space``, with any ridge diagonal."""
        head = space.basis.coefficient_matrix() * np.sqrt(space.rows.layout.n_rows)
        if not penalty.l2:
            return replace(self, whitening=head, whitened_ridge=np.zeros(head.shape[1]))
        if has_few_rows(space.rows, len(head)):  # Not all null vectors are known.
            return self
        l2 = replace(penalty, l2=1.0).strengths(self.n_features + 1)[1]
        roots = np.sqrt(l2[self.dense_and_one])[:, None]
        if (null := space.dropped.vectors).size:  # The ridge chooses along those.
            null = without_traces(null, space.dropped.norms)
            head = head - null @ _least_squares(roots * null, roots * head)
        _, singular, turn = np.linalg.svd(roots * head, full_matrices=False)
        singular[singular < ROUNDOFF * singular.max(initial=0)] = 0
        return replace(self, whitening=head @ turn.T, whitened_ridge=singular**2)


def _dense_gram(
    rows: Matrix, scales: Vector | float, intercept: bool, weights: Vector
) -> SparseGram:
    """Return the weighted Gram matrix of ``[rows / scales, 1]``, with one copy."""
    roots, width = np.sqrt(weights), rows.shape[1]
    scaled, gram = (
        np.einsum("ij,i->ij", rows, roots),
        np.empty((width + intercept,) * 2),
    )
    gram[:width, :width] = (scaled.T @ scaled / scales).T / scales
    if intercept:
        gram[-1, :-1] = gram[:-1, -1] = roots @ scaled / scales
        gram[-1, -1] = weights.sum()
    return SparseGram.of_dense(gram)


def _least_squares(matrix: Matrix, targets: Matrix) -> Matrix:
    norms = np.linalg.norm(matrix, axis=0)
    norms[norms == 0] = 1
    return np.linalg.lstsq(matrix / norms, targets, rcond=None)[0] / norms[:, None]


def _dense_part(X: Matrix, dense: Indices) -> Matrix:
    part = X if len(dense) == X.shape[1] else X[:, dense]
    return np.asarray(as_array(part), dtype=np.float64)


def _largest(table: Table, columns: Indices, centres: Vector) -> Vector:
    """Return how far each of these columns gets from its centre."""

    def on_chunk(chunk: Chunk) -> Vector:
        return np.abs(as_array(chunk.X[:, columns]) - centres).max(axis=0)

    return table.rows().reduce(on_chunk, combine=np.maximum)
