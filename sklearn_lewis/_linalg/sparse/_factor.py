"""The sparse `Gram` and `Factor`: eliminate the levels, and factor what is left.

The *levels* are columns that never share a row, such as the dummies of one category.
The Gram matrix is ``G = [[diag(levels), cross], [cross', corner]]``, and its Schur
complement is ``S = corner - cross' b``, for ``b = cross / levels``. With the inverse
``M`` of ``S``, a row with the entry ``l`` in level j and the other entries ``z`` has
the *form* ``y' G^-1 y``, which is

    l^2 / levels[j] + (z - l b[j]) M (z - l b[j])'.

The stored numbers define that form exactly, and so a basis ``T`` in which it is
``|y T|^2``. That is never built. `factor_mismatch` bounds its error.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..._rows import as_array
from ..._types import TINY, Indices, Matrix, Vector
from .._square import regularised_cholesky
from ._products import dense_gram, precise_inner, row_forms, row_lengths, scale_rows

# The ridge on the Schur complement, relative to the Gram matrix's diagonal. The
# complement is a difference, so that is the scale of its noise.
RIDGE = 1e-14


@dataclass(frozen=True)
class SparseGram:
    """The symmetric matrix ``[[diag(levels), cross], [cross', corner]]``."""

    levels: Vector
    cross: Any  # An array, or a CSR matrix.
    corner: Any  # An array. Only conjugate gradients can solve with one in CSR.
    unused: Indices  # Columns of the corner that a `SparseFactor` is to leave out.

    @classmethod
    def of_dense(cls, matrix: Matrix) -> "SparseGram":
        """Return a matrix that has no levels."""
        return cls(np.empty(0), matrix[:0], matrix, np.empty(0, dtype=np.intp))

    def restricted(self, ridge: Vector, is_free: np.ndarray) -> "SparseGram":
        """Add to the diagonal, and have a factor leave out all but the free columns."""
        n_levels, corner = len(self.levels), self.corner.copy()
        corner.flat[:: len(corner) + 1] += ridge[n_levels:]
        levels = (self.levels + ridge[:n_levels]) * is_free[:n_levels]
        return SparseGram(
            levels, self.cross, corner, np.flatnonzero(~is_free[n_levels:])
        )

    def __add__(self, other: "SparseGram") -> "SparseGram":
        return replace(
            self,
            levels=self.levels + other.levels,
            cross=self.cross + other.cross,
            corner=self.corner + other.corner,
        )

    def __mul__(self, number: float) -> "SparseGram":
        levels, cross = self.levels * number, self.cross * number
        return replace(self, levels=levels, cross=cross, corner=self.corner * number)

    def __matmul__(self, vectors: Matrix) -> Matrix:
        first, rest = vectors[: len(self.levels)], vectors[len(self.levels) :]
        top = (self.levels * first.T).T + self.cross @ rest
        return np.concatenate([top, self.cross.T @ first + self.corner @ rest])

    def padded(self) -> "SparseGram":
        if sparse.issparse(self.cross):
            cross = self.cross.copy()
            cross.resize((len(self.levels), len(self.corner) + 1))
        else:
            cross = np.pad(self.cross, [(0, 0), (0, 1)])
        return replace(self, cross=cross, corner=np.pad(self.corner, (0, 1)))

    def diagonal(self) -> Vector:
        return np.concatenate([self.levels, self.corner.diagonal()])

    def factor(self) -> "SparseFactor":
        return SparseFactor(self)


def schur_complement(gram: SparseGram, *, is_precise: bool = False) -> Matrix:
    """Return what is left of the corner once the levels are eliminated."""
    if not len(gram.levels):
        return gram.corner.copy()
    inverse = np.where(gram.levels > TINY, 1 / gram.levels, 0)
    if not is_precise:
        return gram.corner - dense_gram(gram.cross, inverse)
    scaled = scale_rows(gram.cross, np.sqrt(inverse))
    explained = as_array(precise_inner(scaled, scaled))
    return gram.corner - (explained + explained.T) / 2


class SparseFactor:
    """A factored Gram matrix. Columns that are unused or empty get zeros.

    The ridge grows until Cholesky succeeds. If it never does, `factor_mismatch` shows
    that.
    """

    def __init__(
        self, gram: SparseGram, ridge: float = RIDGE, *, is_precise: bool = False
    ) -> None:
        self.gram, self.is_precise, self.n_levels = gram, is_precise, len(gram.levels)
        self.level_inverse = np.where(gram.levels > TINY, 1 / gram.levels, 0)
        squares = gram.corner.diagonal()
        # Powers of two that bring the diagonal near 1, and 0 for an empty column.
        self.scales = np.ldexp(1.0 * (squares > TINY), -np.frexp(np.sqrt(squares))[1])
        self.scales[gram.unused] = 0
        # The Schur complement in those scales, with 1 on the diagonal for a scale of 0.
        self.schur = schur_complement(gram, is_precise=is_precise)
        self.schur *= self.scales
        self.schur *= self.scales[:, None]
        self.schur.flat[:: len(squares) + 1] += self.scales == 0
        self._upper, self._cross_t = self.schur, gram.cross.T
        if len(squares):
            self._upper = regularised_cholesky(self.schur.T, ridge, least_retry=RIDGE)

    def solve(self, target: Matrix) -> Matrix:
        """Return ``G^-1 target``, for a vector or for the columns of a matrix."""
        first = (self.level_inverse * target[: self.n_levels].T).T
        if not len(self.scales):
            return first
        rest = (self.scales * (target[self.n_levels :] - self._cross_t @ first).T).T
        rest = (self.scales * lapack.dpotrs(self._upper, rest)[0].T).T
        first -= (self.level_inverse * (self.gram.cross @ rest).T).T
        return np.concatenate([first, rest])

    def log_det(self) -> float:
        used = self.scales > 0
        pivots = self._upper.diagonal()[used] / self.scales[used]
        return float(np.log(self.gram.levels).sum() + 2 * np.log(pivots).sum())

    def corner_root(self) -> Matrix:
        """Return ``R`` with ``R R' = M``, with one column per used column."""
        root = lapack.dtrtri(self._upper)[0] if len(self.scales) else self._upper
        return (root * self.scales[:, None])[:, self.scales > 0]

    @cached_property
    def corner_inverse(self) -> Matrix:
        """``M``, the corner of the inverse."""
        upper = lapack.dpotri(self._upper)[0] if len(self.scales) else self._upper
        return (upper + np.triu(upper, 1).T) * self.scales * self.scales[:, None]

    @cached_property
    def centres(self) -> Matrix:
        """``b``, which for dummies is the mean of the other columns in each level."""
        return scale_rows(self.gram.cross, self.level_inverse)

    @cached_property
    def cross_inverse(self) -> Matrix:
        """The inverse where the levels meet the others. Only for a dense ``cross``."""
        return self.centres @ -self.corner_inverse

    @cached_property
    def level_forms(self) -> Vector:
        """The diagonal of the inverse among the levels."""
        if sparse.issparse(self.centres):
            return self.level_inverse + row_forms(self.centres, self.corner_inverse)
        shared = np.einsum("ij,ij->i", self.cross_inverse, self.centres)
        return self.level_inverse - shared

    @cached_property
    def reach(self) -> Vector:
        """``s`` such that ``(|x| @ s) ** 2`` bounds all terms in the form of ``x``."""
        own = np.sqrt(self.corner_inverse.diagonal())
        levels = np.sqrt(self.level_inverse) + abs(self.centres) @ own
        return np.concatenate([levels, own])

    @cached_property
    def form_depth(self) -> int:
        """Bound the roundings behind an entry of the inverse outside the corner.

        A level's form is two sums over the entries of its centre. The centre, which is
        used twice, the level's inverse and the last addition round once each.
        """
        return 2 * self.most_shared + 4

    @cached_property
    def most_shared(self) -> int:
        """The most columns of the corner that share rows with one level."""
        return int(row_lengths(self.centres).max())

    def bound_length(self, sizes: Vector) -> float:
        """Bound ``|T' e|`` for every ``e`` with entries of at most these sizes."""
        first, own = sizes[: self.n_levels], self.reach[self.n_levels :]
        rest = own @ (sizes[self.n_levels :] + abs(self.centres).T @ first)
        return float(np.hypot(np.sqrt(self.level_inverse @ first**2), rest))
