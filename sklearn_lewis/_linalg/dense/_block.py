"""The dense `Block`, `Gram` and `Factor`. Each is one NumPy array."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..._rows import adding_matrix, gram_matrix, weighted_gram
from ..._types import TINY, Indices, Matrix, Vector
from .._protocols import Factor, Gram
from .._square import regularised_cholesky

# The heaviest rows, per column, that `graded_factor` keeps out of the Gram matrix.
_HEAVY_ROWS_PER_COLUMN = 2


@dataclass(frozen=True, slots=True)
class DenseFactor:
    """The upper triangular ``R`` with ``R'R = G``."""

    upper: Matrix

    def solve(self, target: Vector) -> Vector:
        return lapack.dpotrs(self.upper, target)[0]


@dataclass(frozen=True, slots=True)
class DenseGram:
    matrix: Matrix

    def __add__(self, other: "DenseGram") -> "DenseGram":
        return DenseGram(self.matrix + other.matrix)

    def __mul__(self, number: float) -> "DenseGram":
        return DenseGram(self.matrix * number)

    def padded(self) -> "DenseGram":
        matrix = np.zeros((len(self.matrix) + 1,) * 2)
        matrix[:-1, :-1] = self.matrix
        return DenseGram(matrix)

    def factor(self) -> DenseFactor:
        # One rounding of each diagonal entry, and a little for a column of zeros.
        ridge = 1e-16 * np.diag(self.matrix) + 1e-24 * np.trace(self.matrix) + TINY
        return DenseFactor(regularised_cholesky(self.matrix, ridge))


@dataclass(frozen=True, slots=True)
class DenseBlock:
    array: Matrix

    __array_ufunc__ = None  # So that NumPy leaves ``vector @ self`` to us.

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.array), self.array.shape[1]

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, rows: Indices) -> "DenseBlock":
        return DenseBlock(self.array[rows])

    def __add__(self, other: "DenseBlock") -> "DenseBlock":
        return DenseBlock(self.array + other.array)

    def __matmul__(self, step: Vector) -> Vector:
        return self.array @ step

    def __rmatmul__(self, weights: Matrix) -> Matrix:
        return weights @ self.array

    def scaled(self, factors: Vector) -> "DenseBlock":
        return DenseBlock(self.array * factors[:, None])

    def above(self, others: Sequence["DenseBlock"]) -> "DenseBlock":
        # The result is stored by columns, which gives work on each row long loops.
        columns = [block.array.T for block in (self, *others)]
        return DenseBlock(np.concatenate(columns, axis=1).T)

    def with_column(self, column: Vector) -> "DenseBlock":
        return DenseBlock(np.column_stack([self.array, column]))

    def summed(self, factors: Vector, slots: Indices, n_slots: int) -> "DenseBlock":
        # SciPy would copy a block that is stored by columns, to multiply all at once.
        adding = adding_matrix(slots, n_slots, factors)
        sums = np.empty((n_slots, self.shape[1]), order="F")
        for column, total in zip(self.array.T, sums.T, strict=True):
            total[:] = adding @ column
        return DenseBlock(sums)

    def run_sums(self, starts: Indices) -> "DenseBlock":
        return DenseBlock(np.add.reduceat(self.array, starts))

    def gram(self, weights: Vector | None = None) -> DenseGram:
        if weights is None:
            return DenseGram(gram_matrix(self.array))
        return DenseGram(weighted_gram(self.array, weights))

    def hessian(self, weights: Vector) -> DenseGram:
        return self.scaled(np.sqrt(weights)).gram()  # Unweighted sums round less.

    def graded_factor(self, weights: Vector, addend: Gram) -> DenseFactor:
        """Join the heaviest rows to the factor of the rest by a QR.

        In one sum they would swamp the directions that only light rows decide.
        """
        assert isinstance(addend, DenseGram)
        n_heavy = min(_HEAVY_ROWS_PER_COLUMN * self.shape[1], len(weights))
        is_heavy = weights >= np.sort(weights)[-n_heavy]
        light = (self.gram(weights * ~is_heavy) + addend).factor().upper
        heavy = self.array[is_heavy] * np.sqrt(weights[is_heavy])[:, None]
        return DenseFactor(np.asarray(np.linalg.qr(np.vstack([heavy, light]), "r")))

    def forms(self, factor: Factor) -> Vector:
        assert isinstance(factor, DenseFactor)
        whitened = self.array @ lapack.dtrtri(factor.upper)[0]
        return np.einsum("ij,ij->i", whitened, whitened)

    def flat_directions(self, least: float) -> Matrix:
        units = self.array / np.linalg.norm(self.array, axis=1, keepdims=True)
        squares, vectors = np.linalg.eigh(units.T @ units)
        return vectors[:, squares <= least * squares[-1]]

    @property
    def n_levels(self) -> int:
        return 0

    def levels(self) -> Indices:
        return np.full(len(self), -1)

    def to_matrix(self) -> Matrix:
        return self.array
