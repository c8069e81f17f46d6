"""Products that take a dense array or a CSR matrix alike."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._rows import weighted_gram
from ..._types import Indices, Matrix, Vector

_BLOCK_FLOATS = 1_000_000  # Of a sparse matrix that is made dense a part at a time.

# About how many multiplications BLAS does in the time of one sparse one in SciPy.
_DENSE_SPEED = 60

# A grid whose multiples have exact products, and exact sums of those while below 2.
_GRID = 2.0**-26


def entry_rows(matrix: Any) -> Indices:
    """Return the row of each stored entry of a CSR matrix."""
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    return np.repeat(rows, np.diff(matrix.indptr))


def with_data(matrix: Any, data: Vector) -> Any:
    """Return a CSR matrix with the same pattern and these entries."""
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def row_sums(matrix: Any, data: Vector) -> Vector:
    """Add up, row by row, these entries on the pattern of a CSR matrix."""
    return with_data(matrix, data) @ np.ones(matrix.shape[1])


def scale_rows(matrix: Any, factors: Vector) -> Any:
    """Return ``diag(factors) @ matrix``."""
    if not sparse.issparse(matrix):
        return matrix * factors[:, None]
    return with_data(matrix, matrix.data * np.repeat(factors, np.diff(matrix.indptr)))


def row_lengths(matrix: Any) -> Indices:
    """Count the entries of each row."""
    if sparse.issparse(matrix):
        return np.diff(matrix.indptr)
    return np.count_nonzero(matrix, axis=1)


def _row_blocks(n_rows: int, width: int) -> list[slice]:
    size = max(_BLOCK_FLOATS // max(width, 1), 64)
    return [slice(first, first + size) for first in range(0, n_rows, size)]


def dense_gram(matrix: Any, weights: Vector) -> Matrix:
    """Return ``matrix' diag(weights) matrix``, for weights that are not negative."""
    n_rows, width = matrix.shape
    if not width:
        return np.zeros((0, 0))
    if 2 * len(counted := np.flatnonzero(weights)) < n_rows:  # As under an L1 penalty.
        matrix, weights, n_rows = matrix[counted], weights[counted], len(counted)
    if not sparse.issparse(matrix):
        return weighted_gram(matrix, weights)
    if _DENSE_SPEED * np.sum(row_lengths(matrix) ** 2.0) < n_rows * width**2:
        scaled = scale_rows(matrix, np.sqrt(weights))
        return (scaled.T @ scaled).toarray()
    gram = np.zeros((width, width))
    for rows in _row_blocks(n_rows, width):
        gram += weighted_gram(matrix[rows].toarray(), weights[rows])
    return gram


def product_entries(left: Any, right: Matrix, pattern: Any) -> Vector:
    """Return ``left @ right`` where a CSR pattern has its entries."""
    entries = np.empty(pattern.nnz)
    rows, right = entry_rows(pattern), np.ascontiguousarray(right)
    for block in _row_blocks(left.shape[0], right.shape[1]):
        ends = pattern.indptr[block.start : block.stop + 1]
        own = slice(ends[0], ends[-1])
        product = left[block] @ right
        entries[own] = product[rows[own] - block.start, pattern.indices[own]]
    return entries


def row_forms(matrix: Any, inner: Matrix) -> Vector:
    """Return ``x' inner x`` for each row of a CSR matrix."""
    return row_sums(matrix, matrix.data * product_entries(matrix, inner, matrix))


def column_norms(matrix: Any) -> Vector:
    """Return the length of each column."""
    if sparse.issparse(matrix):
        return np.sqrt(np.ones(matrix.shape[0]) @ with_data(matrix, matrix.data**2))
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))


def _on_grid(matrix: Any) -> tuple[Any, Any]:
    """Split each column into multiples of `_GRID` times its norm, and the rest."""
    is_sparse = sparse.issparse(matrix)
    values = matrix.data if is_sparse else matrix
    # Adding the shift rounds to the grid. The norm counts as the next power of two.
    shift = np.ldexp(1.5 * 2.0**52 * _GRID, np.frexp(column_norms(matrix))[1])
    shift = shift[matrix.indices] if is_sparse else shift
    high = (values + shift) - shift
    if is_sparse:
        return with_data(matrix, high), with_data(matrix, values - high)
    return high, values - high


def inner_parts(left: Any, right: Any, *, is_precise: bool = False) -> list[Any]:
    """Return matrices whose exact sum is ``left' right`` within `inner_roundings`."""
    left_high, left_low = _on_grid(left)
    high, low = (left_high, left_low) if right is left else _on_grid(right)
    if is_precise:
        rest = precise_inner(left_high, low) + precise_inner(left_low, right)
    else:
        rest = left_high.T @ low + left_low.T @ right
    return [left_high.T @ high, rest]


def precise_inner(left: Any, right: Any) -> Any:
    """Return ``left' right`` with one rounding, and `inner_roundings` more."""
    leading, rest = inner_parts(left, right)
    return leading + rest


def inner_roundings(n_terms: Any, *, is_precise: bool = False) -> Any:
    """Bound what `inner_parts` loses on ``n_terms``, in roundings of ``|a| |b|``.

    The leading parts multiply and add exactly. The terms of the other two sums add up
    to at most ``2 * _GRID * sqrt(n_terms) |a| |b|``, and a twentieth more covers the
    second order. They round ``n_terms`` times, and once as the two are added. If those
    sums are precise themselves, each rounds once instead, beside what it loses.
    """
    depth = 3 + inner_roundings(n_terms) if is_precise else n_terms + 1.0
    return 2.1 * _GRID * (n_terms + 1.0) ** 0.5 * depth
