"""Products of tall, thin matrices: fast ones, and one that survives cancellation."""

import numpy as np

from .._types import ROUNDOFF, Matrix, Vector
from ._threads import ordered_map

# OpenBLAS multiplies without repacking below a million operations. One call on a
# stack of such blocks also takes the GIL once, not once per block.
SMALL_PRODUCT = 960_000
_FEWEST_STACKED_ROWS = 64

# The longest run of terms that a Gram matrix adds up in one go.
GRAM_BLOCK = 512

THREADED_PRODUCT = 5e7  # Operations. Below this, threads cost more than they gain.
_CACHED_FLOATS = 100_000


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
    """Return ``tall' tall``, summed in blocks so that it rounds little."""
    count = len(tall) // GRAM_BLOCK
    rest = tall[count * GRAM_BLOCK :]
    gram = rest.T @ rest
    if count:
        stack = tall[: count * GRAM_BLOCK].reshape(count, GRAM_BLOCK, tall.shape[1])
        gram += (stack.transpose(0, 2, 1) @ stack).sum(axis=0)
    return gram


def weighted_gram(Y: Matrix, weights: Vector) -> Matrix:
    """Return ``Y' diag(weights) Y``, for weights that are not negative."""
    roots = np.sqrt(weights)[:, None]
    size = max(_CACHED_FLOATS // Y.shape[1], GRAM_BLOCK)

    def on_block(start: int) -> Matrix:
        block = Y[start : start + size] * roots[start : start + size]
        return block.T @ block

    threaded = Y.size * Y.shape[1] > THREADED_PRODUCT
    parts = ordered_map(on_block, range(0, len(Y), size), threaded=threaded)
    return sum(parts, np.zeros((Y.shape[1], Y.shape[1])))


def _slice_bits(n_terms: int) -> int:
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
    bits = _slice_bits(len(right))
    left_1, left_2, left_3 = _slices(np.ldexp(left, -row_exponents), bits)
    right_1, right_2, right_3 = _slices(right, bits)
    product = left_1 @ right_1
    product += left_1 @ right_2 + left_2 @ right_1
    product += left_1 @ right_3 + left_2 @ (right_2 + right_3) + left_3 @ right
    return np.ldexp(product, row_exponents + column_exponents)


def precise_product_error(n_terms: int) -> float:
    """Bound the rounding of `precise_product`, beyond two roundings of its result.

    The bound is a multiple of ``max|row| * max|column|`` after the rows of ``right``
    are balanced. Each of the 3 * n_terms small terms is below ``2**(-2 * bits)``.
    """
    small_terms = 4 * 3 * n_terms * 2.0 ** (-2 * _slice_bits(n_terms))
    return (n_terms + 4) * ROUNDOFF * small_terms
