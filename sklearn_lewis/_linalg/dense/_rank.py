"""The numerical rank of the rows, and a basis in which their columns are orthonormal.

It is found in two steps. `resolve_dense_basis` keeps every direction that float64 can
tell from zero. `without_stored_rounding` then drops those that are within the rounding
of a coarser type, such as float32.

Row factors play no part here, except that a factor of zero removes its row. So
weights and repeated rows give the same rank and the same null space.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from ..._rows import Chunk, MemoryRows, Rows, column_scales, exact_scales, gram_matrix
from ..._types import ROUNDOFF, SAFE_SQUARES, Matrix, Values, Vector
from .._dropped import Dropped, probe_amounts
from .._rounding import (
    MOST_OF_TYPICAL_TERMS,
    StoredRounding,
    log_term_sums,
    typical_norms,
    without_traces,
)
from .._square import check_dense_width, has_few_rows
from ._basis import DenseBasis
from ._categories import known_null, reference_levels, with_least_norm

# The least singular value, relative to the largest, that one Gram matrix resolves.
_GRAM_RESOLUTION = 1e-6

# The largest norm of a change to orthonormal columns that leaves them whitened.
_MOST_CHANGE_OF_ROWS = 1e-3


def resolution(n_columns: int) -> float:
    """Return the least singular value of columns of length 1 that float64 resolves.

    Our products and the SVD each err by a few roundings of the largest singular value,
    which is at most ``sqrt(n_columns)``, whatever the number of rows.
    """
    return 16 * ROUNDOFF * n_columns**0.5


def column_noise(rows: Rows, norms: Vector, n_terms: int) -> Vector:
    """Return the norm of what is uncertain in columns of these norms.

    That is the larger of their stored rounding and the `resolution` for ``n_terms``.
    """
    unresolved = resolution(n_terms) * norms
    if rows.layout.precision.max() <= resolution(n_terms):
        return unresolved
    return np.maximum(StoredRounding.of(rows, exact_scales(norms)).norms, unresolved)


def _gram(rows: Rows, factor: Matrix | None = None) -> Matrix:
    """Return the Gram matrix of the rows, after a matrix or a scale per column."""

    def on_chunk(chunk: Chunk) -> Matrix:
        if factor is None:
            block = chunk.dense()
        else:
            block = chunk.times(factor) if factor.ndim == 2 else chunk.dense() * factor
        return gram_matrix(block)

    return rows.reduce(on_chunk)


def find_dense_basis(rows: Rows, *, warns: bool = True) -> DenseBasis:
    """Return a basis of the numerical row space that makes the columns orthonormal.

    It ``warns`` if it leaves out more than the rounding of the stored entries.
    """
    basis, dropped = resolve_dense_basis(rows)
    if warns:
        dropped.warn_unless_rounding()
    return without_stored_rounding(basis, dropped)[0]


def without_stored_rounding(
    basis: DenseBasis, dropped: Dropped
) -> tuple[DenseBasis, Matrix]:
    """Drop the directions that are only rounding. Return the basis, and them."""
    rotation, is_kept = above_stored_rounding(dropped, basis.head)
    if is_kept.all():
        return basis, basis.head[:, :0]
    head, scales = basis.head @ rotation, column_scales(dropped.rows)
    units = np.where(scales, scales, 1)[:, None]
    null = np.hstack([dropped.vectors, head[:, ~is_kept]])
    shortest = units * orthogonal_to(null / units, head[:, is_kept] / units)
    kept = DenseBasis(shortest, rotation[:, is_kept].T @ basis.inverse)
    return kept, head[:, ~is_kept]


def with_free_intercept(basis: DenseBasis, dropped: Dropped) -> DenseBasis:
    """Of the coefficients with the same fit, give those of the shortest slopes.

    If the intercept counted too, dependent columns would take a share of the mean of
    ``y``, and any new row that breaks their dependence would be predicted far off.
    """
    layout, head, one = dropped.rows.layout, basis.head, dropped.rows.layout.n_features
    if not (layout.has_intercept and 0 < basis.rank < layout.n_columns):
        return basis
    if dropped.is_exact and basis.rank + dropped.vectors.shape[1] == len(head):
        is_slope = np.arange(len(head)) != one
        return replace(basis, head=with_least_norm(head, dropped.vectors, is_slope))
    scales = column_scales(dropped.rows)
    row_space = np.linalg.qr((basis.inverse * scales).T)[0]
    inside = row_space @ row_space[one]  # The intercept's axis, projected on the rows.
    outside = (np.arange(len(scales)) == one) - inside
    outside *= np.abs(outside) > resolution(len(scales))
    null, amounts = scales * outside, head[one] / scales[one] / inside[one]
    # The rows times a null vector are rounding, which the amounts must not magnify.
    noise = np.maximum(layout.precision, resolution(len(scales)))
    noise *= np.hypot.reduce(basis.inverse, axis=0)
    if noise @ np.abs(null) * np.linalg.norm(amounts) > _MOST_CHANGE_OF_ROWS:
        return basis
    return DenseBasis(head + np.outer(null, amounts), basis.inverse)


def resolve_dense_basis(rows: Rows) -> tuple[DenseBasis, Dropped]:
    """Return a whitening basis of all that float64 resolves, and what it drops."""
    check_dense_width(rows.layout.n_columns)
    is_flat = has_few_rows(rows, rows.layout.n_columns)
    basis, null = (_basis_of_few_rows if is_flat else _basis_and_null)(rows)
    norms = np.hypot.reduce(basis.inverse, axis=0, initial=0)
    root = basis.inverse / np.where(norms, norms, 1)
    fit = partial(_least_squares, rows, basis)
    is_exact = not is_flat and np.array_equal(null, known_null(rows.layout))
    return basis, Dropped(rows, null, norms, root, fit, is_exact)


def _basis_and_null(rows: Rows) -> tuple[DenseBasis, Matrix]:
    gram = _gram(rows)
    squares, no_vectors = np.diag(gram), np.empty((len(gram), 0))
    in_range = (squares > SAFE_SQUARES[0]) & (squares < SAFE_SQUARES[1])
    if in_range.all():
        null = known_null(rows.layout)
        if (basis := _with_only_null(null, gram, rows.gram_depth())) is not None:
            return basis, null

    scales = column_scales(rows)
    used = np.flatnonzero(scales)
    if in_range[used].all():
        gram = gram * scales * scales[:, None]
    else:
        gram = _gram(rows, scales)
    embedding = np.diag(scales)[:, used]
    if not used.size:
        return DenseBasis(embedding, embedding.T), no_vectors
    factor = _square_root(rows, gram[np.ix_(used, used)], embedding)
    head, inverse, null = _truncate(factor)
    unscale = np.zeros_like(embedding.T)
    unscale[np.arange(len(used)), used] = 1 / scales[used]
    return DenseBasis(embedding @ head, inverse @ unscale), embedding @ null


def _basis_of_few_rows(rows: Rows) -> tuple[DenseBasis, Matrix]:
    """Do as `_basis_and_null` for few rows, with no Gram matrix of all columns.

    Pivoting finds columns that span the others. Those others enter the null vectors
    only in a few random sums, which is how `Dropped` would examine them anyway.
    """
    n_rows, scales = rows.layout.n_rows, column_scales(rows)
    used = np.flatnonzero(scales)
    A = rows.take(np.arange(n_rows), Chunk.dense)[:, used] * scales[used]
    embedding = sparse.diags_array(scales, format="csc")[:, used]
    if not used.size:
        return DenseBasis(
            embedding.toarray(), embedding.T.toarray()
        ), embedding.toarray()
    order = linalg.qr(A / np.linalg.norm(A, axis=0), mode="r", pivoting=True)[1]
    spanning, others = np.sort(order[:n_rows]), order[n_rows:]
    inner, inner_null = _basis_and_null(MemoryRows.of(A[:, spanning]))
    inverse = np.linalg.lstsq(A[:, spanning] @ inner.head, A, rcond=None)[0]

    amounts = probe_amounts(len(others))
    null = np.zeros((len(used), inner_null.shape[1] + amounts.shape[1]))
    explained = inner.head @ (inverse[:, others] @ amounts)
    null[spanning] = np.hstack([inner_null, -explained])
    null[others, inner_null.shape[1] :] = amounts
    # Of all the matrices that give these rows, take that of the shortest columns.
    row_space = np.linalg.qr(inverse.T)[0]
    head = row_space @ (row_space[spanning].T @ inner.head)
    unscaled = np.zeros((inner.rank, len(scales)))
    unscaled[:, used] = inverse / scales[used]
    return DenseBasis(embedding @ head, unscaled), embedding @ null


def _least_squares(rows: Rows, basis: DenseBasis, values: Values) -> Matrix:
    return basis.head @ rows.reduce(lambda chunk, own: basis(chunk).T @ own, values)


def _with_only_null(null: Matrix, gram: Matrix, depth: int) -> DenseBasis | None:
    """Whiten columns that clearly have no dependence but these, of `known_null`."""
    if not null.size:
        return _clearly_full_rank(gram, depth)
    if (null.T @ gram @ null).any():  # These sums of counts are exact.
        return None  # A row has no dummy, as for a level that an earlier fit had not.
    is_kept = np.ones(len(gram), dtype=bool)
    is_kept[references := reference_levels(null, np.diag(gram))] = False
    if (kept := _clearly_full_rank(gram[np.ix_(is_kept, is_kept)], depth)) is None:
        return None
    head, inverse = np.zeros((len(gram), kept.rank)), np.zeros((kept.rank, len(gram)))
    head[is_kept], inverse[:, is_kept] = kept.head, kept.inverse
    inverse[:, references] = -inverse @ null
    return DenseBasis(with_least_norm(head, null, np.ones(len(gram))), inverse)


def _clearly_full_rank(gram: Matrix, depth: int) -> DenseBasis | None:
    """Whiten by Cholesky where the Gram matrix alone proves that this is safe.

    With columns of length 1, each entry of the Gram matrix rounds ``depth`` times, and
    ``n_columns`` times more in Cholesky. Its norm errs by ``n_columns`` times that. If
    the least eigenvalue is 100 times as large, the basis is orthonormal within 1%.
    """
    n_columns = len(gram)
    norms = np.sqrt(np.diag(gram))
    factor, failed = lapack.dpotrf(gram / norms / norms[:, None])
    if failed:
        return None
    head = lapack.dtrtri(factor)[0]
    smallest_square = 1 / np.vdot(head, head)  # A lower bound on sigma_min ** 2.
    if not smallest_square > 100 * n_columns * (depth + n_columns) * ROUNDOFF:
        return None
    return DenseBasis(np.ascontiguousarray(head / norms[:, None]), factor * norms)


def _square_root(rows: Rows, gram: Matrix, embedding: Matrix) -> Matrix:
    """Return R with ``R' R = gram`` to the accuracy of a QR of the rows.

    A Gram matrix loses small singular values. Whitening by it magnifies them, so the
    Gram matrix of the whitened rows shows what the last one could not.
    """
    norms, singular, vectors = _unit_spectrum(gram)
    singular = np.maximum(singular, _GRAM_RESOLUTION * singular[-1])
    first = singular[:, None] * vectors.T * norms
    whitening = embedding @ (vectors / norms[:, None] / singular)
    norms, singular, vectors = _unit_spectrum(_gram(rows, whitening))
    return (singular[:, None] * vectors.T * norms) @ first


def _unit_spectrum(gram: Matrix) -> tuple[Vector, Vector, Matrix]:
    """Return the column norms, and the SVD of the columns scaled to length 1."""
    norms = np.sqrt(np.diag(gram))
    norms = np.maximum(norms, ROUNDOFF * norms.max())
    eigenvalues, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    return norms, np.sqrt(np.maximum(eigenvalues, 0)), vectors


def _truncate(factor: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Return the basis above the `resolution`, its inverse, and the null vectors."""
    norms = np.linalg.norm(factor, axis=0)
    _, singular, right = np.linalg.svd(factor / norms)
    rank = int(np.count_nonzero(singular > resolution(len(factor))))
    head = right[:rank].T / singular[:rank] / norms[:, None]
    inverse = singular[:rank, None] * right[:rank] * norms
    null = right[rank:].T / norms[:, None]
    if null.size:
        # The choice in the null space must not depend on the norms of the columns.
        head, null = orthogonal_to(null, head), in_echelon_form(null, norms)
    return head, inverse, null


def orthogonal_to(vectors: Matrix, matrix: Matrix) -> Matrix:
    """Take the span of the vectors out of each column of a matrix."""
    orthonormal = np.linalg.qr(vectors)[0]
    return matrix - orthonormal @ (orthonormal.T @ matrix)


def in_echelon_form(null: Matrix, norms: Vector) -> Matrix:
    """Mix null vectors so that each has 1 in a column where the others have 0.

    Unrelated dependences then have a vector each, of integers among dummies.
    """
    parts = null.T * norms
    parts[:, -1] /= 1e3  # An intercept comes last, and is in many dependences at once.
    pivots = linalg.qr(parts, mode="r", pivoting=True)[1][: len(parts)]
    return np.linalg.solve(null[pivots].T, null.T).T


def above_stored_rounding(dropped: Dropped, head: Matrix) -> tuple[Matrix, np.ndarray]:
    """Rotate orthonormal columns ``X @ head``, and say which are more than rounding.

    A combination ``v`` is rounding if ``|X @ v|`` is at most the sum of ``abs(v[j])``
    times the rounding in column j. So only its own inexact columns count.
    """
    rows, norms, rank = dropped.rows, dropped.norms, head.shape[1]
    precision, unresolved = rows.layout.precision, resolution(1)
    as_it_is = np.eye(rank), np.ones(rank, dtype=bool)
    if precision.max() <= unresolved:
        return as_it_is
    if np.linalg.norm((precision * norms) @ np.abs(head)) < 1:
        return as_it_is
    stored = StoredRounding.of(rows, exact_scales(norms))
    units = np.maximum(stored.norms, unresolved * norms)[:, None]
    # Of the ways to write a direction, take that with the least rounding.
    rounding = orthogonal_to(units * dropped.vectors, units * head)
    left, singular, right = np.linalg.svd(rounding, full_matrices=False)
    # Columns that never share a row add up as squares, which the second bound covers.
    sums = np.minimum(np.abs(left[stored.norms > 0]).sum(axis=0), stored.n_terms**0.5)
    is_rounding = singular * sums >= 1
    if is_rounding.any():
        sizes = np.abs(without_traces(head @ right[is_rounding].T, norms))
        log_sums = rows.reduce(lambda chunk: log_term_sums(chunk.sizes().times(sizes)))
        is_rounding[is_rounding] = MOST_OF_TYPICAL_TERMS * typical_norms(log_sums) >= 1
    return right.T, ~is_rounding
