"""Bound the norm of ``Y'u`` in whitened columns, for the exact rows."""

from typing import Any

import numpy as np

from .._rows import Basis, Chunk, Rows, precise_product, precise_product_error
from .._sparse import (
    SparseBasis,
    as_array,
    column_norms,
    inner_parts,
    inner_roundings,
    precise_inner,
    scale_rows,
    with_data,
)
from .._types import ROUNDOFF, Matrix, Vector

# Dense sums go in blocks of this many rows, which keeps their rounding bound small.
_SUM_BLOCK = 128

# Summing before whitening spares forming Y, but the basis magnifies what the sums lose.
_MILD_ROUNDING = 2e-13

_LARGEST_SINGULAR = 1.3  # Of Y, in a whitened problem.

# A term of Y'u rounds with its row's factor, as a product, and as the last block is
# added. A product with extra bits rounds its result twice more.
_TERM_ROUNDINGS = 5

# Covers the terms of second order, and the rounding in working out the bound itself.
_SECOND_ORDER = 1.01


def _blocked_sum(u: Vector, Y: Matrix) -> Vector:
    count = len(u) // _SUM_BLOCK
    size = count * _SUM_BLOCK
    stack = Y[:size].reshape(count, _SUM_BLOCK, Y.shape[1])
    blocks = u[:size].reshape(count, 1, _SUM_BLOCK) @ stack
    return blocks.sum(axis=(0, 1)) + u[size:] @ Y[size:]


def _is_mild(basis: Basis) -> bool:
    return not basis.is_precise and basis.rank > 0 and basis.rounding < _MILD_ROUNDING


def _sparse_sums(basis: SparseBasis, chunk: Chunk, u: Vector) -> Any:
    """Sum the columns as they were given, so that the rounding of Y plays no part.

    Returns parts of the sums, and their errors, in `Columns.exact_scales`.
    """
    X, scales = chunk.X, basis.columns.exact_scales
    X, added = with_data(X, X.data * scales[X.indices]), chunk.added()
    added *= scales[X.shape[1] :]
    if chunk.log_scale is not None:  # Only a power of two scales a row exactly.
        fractions, exponents = np.frexp(np.exp(chunk.log_scale))
        u, powers = u * fractions, np.ldexp(1.0, exponents)
        X, added = scale_rows(X, powers), scale_rows(added, powers)
    parts = [
        inner_parts(x, u[:, None], is_precise=basis.is_precise) for x in (X, added)
    ]
    norms = np.concatenate([column_norms(X), column_norms(added)])
    counts = np.minimum(basis.columns.counts, len(chunk))
    roundings = inner_roundings(counts, is_precise=basis.is_precise)
    lost = ROUNDOFF * roundings * norms * np.linalg.norm(u)
    return list(np.concatenate(parts, axis=1)[:, :, 0]), lost


def _sparse_bound(
    basis: SparseBasis, parts: list[Vector], lost: Vector
) -> tuple[float, float]:
    stack, count = np.array(parts), len(parts)
    sums = precise_inner(stack, np.ones((count, 1)))[:, 0]
    lost = lost + ROUNDOFF * inner_roundings(count) * column_norms(stack) * count**0.5
    # `moment` takes a sum through two products with matrices, and `dense_map` was made
    # by two. The sum itself, a division, an addition and a subtraction round once each.
    errors = basis.moment(lost + (4 * len(sums) + 4) * ROUNDOFF * np.abs(sums), np.abs)
    error = basis.factor.bound_length(errors)
    moment = basis.factor.bound_length(np.abs(basis.moment(sums)))
    return _SECOND_ORDER * (moment + error), _SECOND_ORDER * error


def moment_sums(basis: Basis | SparseBasis, chunk: Chunk, u: Vector) -> Any:
    """Return what `moment_bound` needs of a chunk, to be added up."""
    if isinstance(basis, SparseBasis):
        return _sparse_sums(basis, chunk, u)
    if basis.is_precise:
        return precise_product(u[None], basis.rows(chunk))
    if not _is_mild(basis):
        return _blocked_sum(u, basis.rows(chunk))[None]
    u = chunk.scaled(u.copy())
    sums = [_blocked_sum(u, part) for part in (as_array(chunk.X), chunk.added())]
    return np.stack([np.concatenate(sums), chunk.sizes().weighted_sum(np.abs(u))])


def moment_bound(
    basis: Basis | SparseBasis, sums: Any, dual_length: float, rows: Rows
) -> tuple[float, float]:
    """Return the bound, and the part of it that allows for rounding."""
    if isinstance(basis, SparseBasis):
        return _sparse_bound(basis, *sums)
    size = rows.layout.chunk_rows
    depth = rows.n_merges(size) + _TERM_ROUNDINGS
    if basis.is_precise:
        # Balancing doubles the largest term at most, and each column errs by that.
        sum_error = depth * ROUNDOFF + 2 * basis.rank**0.5 * precise_product_error(size)
    else:
        sum_error = (depth + _SUM_BLOCK + size // _SUM_BLOCK) * ROUNDOFF
    if _is_mild(basis):
        moment, terms = sums[0] @ basis.head, sums[1] @ np.abs(basis.head)
        error = (sum_error + basis.n_terms * ROUNDOFF) * float(np.linalg.norm(terms))
    else:  # The terms are at most |Y| |u|, in the Frobenius norm of Y.
        moment, terms = sums[0], _LARGEST_SINGULAR * basis.rank**0.5 * dual_length
        error = (basis.rounding + sum_error) * terms
    return _SECOND_ORDER * (
        float(np.linalg.norm(moment)) + error
    ), _SECOND_ORDER * error
