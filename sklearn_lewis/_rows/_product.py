"""Products of tall, thin matrices: fast ones, and one that survives cancellation."""

from typing import Any

import numpy as np
from scipy import sparse

from .._types import ROUNDOFF, Matrix, Vector
from ._threads import ordered_map

# OpenBLAS multiplies without repacking below a million operations. One call on a
# stack of such blocks also takes the GIL once, not once per block.
SMALL_PRODUCT = 960_000
_FEWEST_STACKED_ROWS = 64

# The longest run of terms that a Gram matrix adds up in one go.
GRAM_BLOCK = 512

THREADED_PRODUCT = 5e7  # The fewest operations for which threads pay.
CACHED_FLOATS = 100_000  # The floats in a block that stays in a core's cache.

# Keeps the leading 26 bits of a float. Its product with another such part, or with the
# 27 bits that another leaves, is exact.
_LEADING_BITS = ~np.int64(2**27 - 1)


def thin_product(tall: Matrix, small: Matrix) -> Matrix:
    """Return ``tall @ small`` by columns, so that work on each row has long loops."""
    size = SMALL_PRODUCT // max(small.size, 1)
    if not _FEWEST_STACKED_ROWS <= size < len(tall):
        return (small.T @ tall.T).T
    count, (n_in, n_out) = len(tall) // size, small.shape
    product = np.empty((len(tall), n_out), order="F")
    stack = product[: count * size].reshape(count, size, n_out)
    np.matmul(tall[: count * size].reshape(count, size, n_in), small, out=stack)
    np.matmul(tall[count * size :], small, out=product[count * size :])
    return product


def gram_matrix(tall: Matrix) -> Matrix:
    """Return ``tall' tall``, summed in blocks so that it rounds little.

    For a stack of matrices it returns a stack.
    """
    *leading, n_rows, width = tall.shape
    count = max(n_rows - 1, 0) // GRAM_BLOCK  # So that the rest is not empty.
    rest = tall[..., count * GRAM_BLOCK :, :]
    gram = rest.swapaxes(-1, -2) @ rest
    if count:
        stack = tall[..., : count * GRAM_BLOCK, :]
        stack = stack.reshape(*leading, count, GRAM_BLOCK, width)
        gram += (stack.swapaxes(-1, -2) @ stack).sum(axis=-3)
    return gram


def gram_sum_depth(n_rows: int) -> int:
    """Bound the additions that a row's term goes through in `gram_matrix`."""
    return min(n_rows, GRAM_BLOCK) + n_rows // GRAM_BLOCK


def weighted_gram(Y: Matrix, weights: Vector) -> Matrix:
    """Return ``Y' diag(weights) Y``, for weights that are not negative."""
    roots = np.sqrt(weights)[:, None]
    size = max(CACHED_FLOATS // Y.shape[1], GRAM_BLOCK)

    def on_block(start: int) -> Matrix:
        block = Y[start : start + size] * roots[start : start + size]
        return block.T @ block

    threaded = Y.size * Y.shape[1] > THREADED_PRODUCT
    parts = ordered_map(on_block, range(0, len(Y), size), threaded=threaded)
    return sum(parts, np.zeros((Y.shape[1], Y.shape[1])))


def plain_sum_error(n_terms: int) -> float:
    """Bound the rounding of a sum of products, as a share of the size of its terms.

    Each term rounds once as a product and at most ``n_terms - 1`` times in the sum. One
    more rounding covers the second order, for fewer than ten million terms.
    """
    return (n_terms + 1) * ROUNDOFF


def slice_bits(n_terms: int) -> int:
    """Bits per slice such that a sum of ``2 * n_terms`` products is exact."""
    return (52 - n_terms.bit_length()) // 2


def _slices(matrix: Matrix, bits: int) -> tuple[Matrix, Matrix, Matrix]:
    """Split entries of size below 1 into two short slices and what remains."""
    shift = 1.5 * 2.0 ** (52 - bits)  # Adding it rounds to a multiple of 2**-bits.
    first = (matrix + shift) - shift
    rest = matrix - first
    shift *= 2.0**-bits
    second = (rest + shift) - shift
    rest -= second
    return first, second, rest


def _exponents(matrix: Matrix, axis: int) -> np.ndarray:
    return np.frexp(np.abs(matrix).max(axis=axis, keepdims=True))[1]


def precise_product(left: Matrix, right: Matrix) -> Matrix:
    """Return ``left @ right`` with about 100 bits carried through the sums.

    Scaling by powers of two is exact, and so are the products of the leading slices.
    Only terms smaller by ``2**(-2 * bits)`` are rounded before they cancel.
    """
    balance = _exponents(right, axis=1)
    right = np.ldexp(right, -balance)
    left = np.ldexp(left, balance.T)
    left[:, ~right.any(axis=1)] = 0.0  # An unused column must not set the scale.
    row_exponents, column_exponents = _exponents(left, 1), _exponents(right, 0)
    right = np.ldexp(right, -column_exponents)
    bits = slice_bits(len(right))
    left_1, left_2, left_3 = _slices(np.ldexp(left, -row_exponents), bits)
    right_1, right_2, right_3 = _slices(right, bits)
    product = left_1 @ right_1
    product += left_1 @ right_2 + left_2 @ right_1
    product += left_1 @ right_3 + left_2 @ (right_2 + right_3) + left_3 @ right
    return np.ldexp(product, row_exponents + column_exponents)


def precise_product_error(n_terms: int) -> float:
    """Bound the rounding of `precise_product`, beyond two roundings of its result.

    The bound is a multiple of ``max|row| * max|column|`` after the rows of ``right``
    are balanced. Scaling those two to below 1 at most doubles each, which gives the 4.
    Then each of the ``3 * n_terms`` small terms is below ``2**(-2 * bits)``. It rounds
    ``n_terms`` times in its own product, and 4 times as slices and products are added.
    """
    small_terms = 4 * 3 * n_terms * 2.0 ** (-2 * slice_bits(n_terms))
    return (n_terms + 4) * ROUNDOFF * small_terms


def _split(values: Vector) -> tuple[Vector, Vector]:
    """Return the leading 26 bits of each number, and the rest."""
    leading = (values.view(np.int64) & _LEADING_BITS).view(np.float64)
    return leading, values - leading


def precise_sparse_product(left: Any, right: Matrix) -> Matrix:
    """Return `precise_product` for a CSR matrix of float64 on the left."""
    lengths, ones = np.diff(left.indptr), np.ones(left.shape[1])
    left_high, left_low = _split(left.data)

    def row_sums(terms: Vector) -> Vector:
        return sparse.csr_array((terms, left.indices, left.indptr), left.shape) @ ones

    def times(column: Vector) -> Vector:
        high, low = _split(column[left.indices])
        exact_terms = left_high * high, left_high * low, left_low * high
        # Rounded to the last bit of `shift`, the terms of a row add up exactly.
        shift = np.repeat(4 * row_sums(np.abs(exact_terms[0])), lengths)
        rounded, rest = np.zeros(left.nnz), left_low * low
        for terms in exact_terms:
            on_grid = (terms + shift) - shift
            rounded += on_grid
            rest += terms - on_grid
        return row_sums(rounded) + row_sums(rest)

    return np.reshape([times(column) for column in right.T], (-1, left.shape[0])).T


def precise_sparse_product_error(n_terms: int) -> float:
    """Bound the rounding of `precise_sparse_product`, beyond one of its result.

    The bound is a multiple of the sum ``S`` of the sizes of a row's terms. Each entry
    leaves three rests of at most ``5 u S`` off the grid, for the roundoff ``u``. The
    products of the low parts add up to at most ``8 u S``. Each of all those goes
    through ``n_terms + 3`` roundings. One more per entry covers the second order.
    """
    return (n_terms + 3) * (16 * n_terms + 8) * ROUNDOFF**2


def exact_scales(sizes: Any) -> Any:
    """Return the powers of two that bring these sizes below 1, with no rounding."""
    return np.ldexp(1.0, -np.minimum(np.maximum(np.frexp(sizes)[1], -1000), 1000))
