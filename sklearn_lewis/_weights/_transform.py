"""The Lewis basis as a sampler keeps it: the same for all equivalent inputs."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._draw import fixed_uniform
from .._linalg import MOST_DENSE_COLUMNS, DenseBasis, Probes, SparseBasis, orthogonal_to
from .._rows import WORKSPACE_FLOATS, Chunk, Rows, column_scales, with_ones
from .._types import ROUNDOFF, Matrix, Values, Vector

# The columns of the basis that rows are multiplied by at a time, to bound the memory.
_BLOCK_COLUMNS = 32

_NULL_PROBES = 8

_CSC_FIELDS = ("levels", "centring", "null")


def without_rotation(matrix: Matrix, scales: Vector) -> Matrix:
    """Return the square form of a Lewis basis, which is unique up to a rotation.

    With ``T = U S V'`` in scaled columns, ``T V U'`` is free of it. Forming ``T T'``
    instead would square the condition.
    """
    is_used, square = scales > 0, np.zeros((len(scales), len(scales)))
    scaled = matrix[is_used] / scales[is_used, None]
    left, _, right = np.linalg.svd(scaled, full_matrices=False)
    square[:, is_used] = matrix @ (right.T @ left.T)
    return square


def canonical_basis(
    rows: Rows, found: DenseBasis, log_scale: float
) -> tuple[Matrix, Matrix]:
    """Return the square basis, and the matrix that `score_rows` tests new rows with.

    ``found`` is the basis of a last pass, which ``exp(log_scale)`` multiplies.
    """
    scales, rank = column_scales(rows), found.rank
    in_ridge_alone = (scales == 0) & found.inverse.any(axis=0)
    scales[in_ridge_alone] = np.abs(found.matrix[in_ridge_alone]).max(axis=1, initial=0)
    is_used, n_columns = scales > 0, len(scales)
    basis = without_rotation(found.matrix * np.exp(log_scale), scales)

    # The test matrix has the columns' scales, and then null vectors over their noise.
    # For a row in the row space, no product with those exceeds its largest scaled
    # entry.
    inverse = found.inverse[:, is_used] * scales[is_used]
    _, singular, directions = np.linalg.svd(
        inverse / np.abs(inverse).max(1, keepdims=True, initial=0)
    )
    noise = np.sqrt(rows.layout.precision.max())
    if rank:
        noise = max(noise, min(100 * ROUNDOFF * singular[0] / singular[-1], 1e-2))
    null = np.zeros((n_columns, is_used.sum() - rank))
    null[is_used] = directions[rank:].T * scales[is_used, None] / noise
    return basis, np.column_stack([scales, null])


def probe_basis(rows: Rows, probes: Probes, log_scale: float) -> tuple[Matrix, Matrix]:
    """Return what `canonical_basis` does, for a sketch: one column per probe."""
    probes = probes.on_all_columns(rows.layout.n_features)
    scales, null = probes.scales, probes.null
    largest = np.abs(null / np.where(scales, scales, 1)[:, None]).max(axis=0)
    noise = np.sqrt(rows.layout.precision.max())
    null_test = np.column_stack([scales, null / (largest * noise)])
    return probes.matrix * np.exp(log_scale), null_test


def sum_of_squares(rows: Rows, basis: Matrix) -> float:
    """Add up the squared entries of the rows in this basis, times their factors."""
    return rows.reduce(
        lambda chunk: float(np.sum(chunk.scaled(chunk.times(basis)) ** 2))
    )


def score_rows(rows: Rows, basis: Matrix, null_test: Matrix, p: float) -> Values:
    """Return ``min(1, |x @ basis| ** p)``, and 1 for rows outside the row space."""
    scales, null = null_test[:, 0], null_test[:, 1:]
    is_unseen = 1.0 * (scales == 0)

    def on_chunk(chunk: Chunk) -> Vector:
        scores = np.minimum(
            np.hypot.reduce(chunk.times(basis), axis=1, initial=0) ** p, 1
        )
        if null.size:
            block = chunk.dense()
            outside = np.abs(block @ null).max(axis=1, initial=0)
            scores[outside > np.abs(block * scales).max(axis=1)] = 1
        if is_unseen.any():
            scores[chunk.sizes().times(is_unseen) > 0] = 1
        return scores

    return rows.map(on_chunk)


@dataclass(frozen=True)
class CompactBasis:
    """The Lewis basis of ``[X, 1]`` in factors. Pickles hold these fields by name.

    The basis is ``[levels, centring @ root]``. `levels` scales the dummies of one
    category, `centring` subtracts each level's mean from the other columns, and `root`
    whitens those.
    """

    levels: sparse.csc_array
    centring: sparse.csc_array
    null: sparse.csc_array  # Combinations of columns that were zero, scaled to 1.
    root: Matrix
    scales: Vector  # Bring each column's largest entry near 1. A zero column has 0.
    noise: float  # The relative size below which a product with `null` counts as 0.

    @classmethod
    def of(cls, rows: Rows, basis: SparseBasis, log_scale: float, alpha: float) -> Self:
        """Split the basis of a last pass, which ``exp(log_scale)`` multiplies."""
        factor, matrix = basis.factor, basis.matrix() * np.exp(log_scale)
        first, rest = matrix[:, : factor.n_levels], matrix[:, factor.n_levels :]
        levels = first.multiply(np.sqrt(factor.level_inverse)[None])
        centring = rest - first @ sparse.csc_array(factor.centres)
        is_used = basis.columns.counts > 0
        scales, null = basis.columns.exact_scales * is_used, basis.null.vectors
        if alpha:  # The ridge alone gives the length of an entry in an empty column.
            empty = np.flatnonzero(~is_used[: rows.layout.n_features])
            scales[empty] = alpha**-0.5
            own = sparse.diags_array(scales, format="csc")[:, empty]
            levels = sparse.hstack([levels, own * np.exp(log_scale)])
        if null is None:
            null = sparse.csc_array((len(scales), 0))
        else:
            parts = np.abs(null.data) / scales[null.indices]
            null = null.multiply(1 / np.maximum.reduceat(parts, null.indptr[:-1])[None])
        noise = float(np.sqrt(rows.layout.precision.max()))
        levels, centring, null = map(sparse.csc_array, (levels, centring, null))
        return cls(levels, centring, null, factor.corner_root(), scales, noise)

    @classmethod
    def of_few_rows(cls, rows: Rows, basis: DenseBasis, log_scale: float) -> Self:
        """Keep a dense basis of few rows. Random null vectors stand for all of them."""
        scales, n_columns = column_scales(rows), rows.layout.n_columns
        null = fixed_uniform(0, n_columns * _NULL_PROBES).reshape(n_columns, -1) - 0.5
        null = orthogonal_to((basis.inverse * scales).T, null)
        null *= scales[:, None] / np.abs(null).max(axis=0)
        return cls(
            levels=sparse.csc_array((n_columns, 0)),
            centring=sparse.eye_array(n_columns, format="csc"),
            null=sparse.csc_array(null),
            root=basis.matrix * np.exp(log_scale),
            scales=scales,
            noise=float(np.sqrt(rows.layout.precision.max())),
        )

    def stored(self) -> dict[str, Any]:
        """Return plain arrays, which any later release can read."""
        stored = dict(vars(self))
        for name in _CSC_FIELDS:
            stored[name] = stored[name].data, stored[name].indices, stored[name].indptr
        return stored

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        parts = dict(stored)
        for name in _CSC_FIELDS:
            shape = len(stored["scales"]), len(stored[name][2]) - 1
            parts[name] = sparse.csc_array(stored[name], shape=shape)
        return cls(**parts)

    def square(self) -> Matrix:
        """Return the matrix that `canonical_basis` gives for dense rows."""
        if len(self.scales) > MOST_DENSE_COLUMNS:
            raise ValueError(
                f"The Lewis basis of {len(self.scales):,} columns is a dense square "
                "matrix, and transform and components_ support at most 10,000. The "
                "weights, resample and score_samples have no such limit."
            )
        matrix = np.hstack([self.levels.toarray(), self.centring @ self.root])
        units = np.where(self.scales > 0, self.scales, 1)[:, None]
        null = np.linalg.qr(self.null.toarray() / units)[0]
        matrix -= units * (null @ (null.T @ (matrix / units)))
        return without_rotation(matrix, self.scales)

    def score(self, rows: Rows, p: float) -> Values:
        """Return ``min(1, |x @ basis| ** p)``, and 1 for rows outside the row space."""
        return self._in_long_chunks(rows).map(lambda chunk: self._score(chunk, p))

    def sum_of_squares(self, rows: Rows) -> float:
        """Add up the squared entries of the rows in this basis, times their factors."""

        def on_chunk(chunk: Chunk) -> float:
            X = with_ones(chunk.X) if chunk.intercept else chunk.X
            return float(chunk.scaled(chunk.scaled(self._squared_norms(X))).sum())

        return self._in_long_chunks(rows).reduce(on_chunk)

    def _in_long_chunks(self, rows: Rows) -> Rows:
        size = max(WORKSPACE_FLOATS // (4 * _BLOCK_COLUMNS), len(self.scales))
        size = max(size, self.centring.nnz // 8)  # Each chunk forms the blocks anew.
        return rows.in_sparse_chunks(size)

    def _squared_norms(self, X: sparse.csr_array) -> Vector:
        own = X @ self.levels
        squares = own.multiply(own) @ np.ones(own.shape[1])
        for first in range(0, self.root.shape[1], _BLOCK_COLUMNS):
            part = X @ (self.centring @ self.root[:, first : first + _BLOCK_COLUMNS])
            squares += np.einsum("ij,ij->i", part, part)
        return squares

    def _score(self, chunk: Chunk, p: float) -> Vector:
        X = with_ones(chunk.X) if chunk.intercept else chunk.X
        scores = np.fmin(self._squared_norms(X) ** (p / 2), 1)
        outside = sparse.coo_array(X @ self.null)
        allowed = self.noise * (abs(X) @ self.scales)
        scores[outside.row[np.abs(outside.data) > allowed[outside.row]]] = 1
        scores[abs(X) @ (1.0 * (self.scales == 0)) > 0] = 1
        return scores
