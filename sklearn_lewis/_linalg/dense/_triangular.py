"""Apply a basis of hundreds of columns, in one of three precisions.

The matrix is upper triangular, or nearly so, which halves the arithmetic. SciPy's
triangular product holds the GIL, so NumPy multiplies a block of columns at a time.
"""

import enum
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._rows import Chunk, SplitMatrix, slice_bits
from ..._types import ROUNDOFF, Matrix
from ._basis import DenseBasis, norm_bound

# Narrower blocks would skip more zeros, but BLAS is slower on them.
_BLOCK_COLUMNS = 96

# The largest ratio of a column's norm to 1 at which products are safe in float32.
_SINGLE_RANGE = 1e12


class Precision(enum.Enum):
    SINGLE = enum.auto()  # Twice as fast as DOUBLE, but with no bound on its error.
    DOUBLE = enum.auto()
    SPLIT = enum.auto()  # About 20 bits more, in two or three times the time.


def as_triangular(basis: DenseBasis) -> DenseBasis:
    """Rotate a basis so that its matrix is zero below a diagonal, and quicker."""
    head = basis.matrix
    if np.tril(head, basis.rank - len(head) - 1).any():
        head, rotation = linalg.rq(head, mode="economic")
        return DenseBasis(head, rotation @ basis.inverse)
    return DenseBasis(head, basis.inverse)


def _times_triangular(left: Matrix, upper: Matrix) -> Matrix:
    """Return ``left @ upper``, where the diagonal of ``upper`` ends in its corner."""
    n_rows, n_columns = upper.shape
    product = np.empty((len(left), n_columns), dtype=upper.dtype)
    for first in range(0, n_columns, _BLOCK_COLUMNS):
        block = slice(first, first + _BLOCK_COLUMNS)
        used = slice(n_rows - n_columns + block.stop)
        np.matmul(left[:, used], upper[used, block], out=product[:, block])
    return product


@dataclass(frozen=True)
class TriangularMap:
    """The map from a chunk to its rows in a basis from `as_triangular`."""

    basis: DenseBasis
    precision: Precision

    def __call__(self, chunk: Chunk) -> Matrix:
        if self.precision is Precision.SINGLE:
            return _times_triangular(chunk.dense(np.float32), self._single)
        if self.precision is Precision.DOUBLE:
            return _times_triangular(chunk.dense(), self.basis.head)
        return self._split.after(chunk.dense(), _times_triangular)

    @property
    def rounding(self) -> float:
        """Bound ``|computed y - y| / |y|`` for every row in the row space."""
        if self.precision is Precision.SINGLE:
            return np.inf
        if self.precision is Precision.DOUBLE:
            return self.basis.rounding
        balance, whole, rest = self._split.balance, self._split.whole, self._split.rest
        n = len(whole)
        # For a balanced row x, the rest of the row is at most 2**-bits |x| an entry,
        # and its leading part is below 1.01 |x|. Only their products with the matrix
        # and with its rest are rounded: n + 1 times, and once as they are added.
        small = 1.01 * norm_bound(np.abs(rest))
        small += np.sqrt(n) * 2.0 ** -slice_bits(n) * norm_bound(np.abs(whole))
        growth = np.linalg.norm(self.basis.inverse * balance)  # Bounds |x| / |y|.
        return float(((n + 2) * small * growth + 2) * ROUNDOFF)

    @property
    def noise(self) -> float:
        """Estimate what float32 would do to the Gram matrix, in the Frobenius norm."""
        norms, head = np.linalg.norm(self.basis.inverse, axis=0), self.basis.head
        used = norms[norms > 0]
        if not 1 / _SINGLE_RANGE < used.min() <= used.max() < _SINGLE_RANGE:
            return np.inf
        return float(np.finfo(np.float32).eps * np.linalg.norm(norms[:, None] * head))

    @cached_property
    def _single(self) -> Matrix:
        return self.basis.head.astype(np.float32)

    @cached_property
    def _split(self) -> SplitMatrix:
        return SplitMatrix.of(self.basis.head)
