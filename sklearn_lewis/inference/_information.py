"""The rows in well-conditioned coordinates, and the Hessian of a loss on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.utils import gen_batches
from sklearn.utils.extmath import row_norms

from .._glm import RIDGE, Coordinates, SmoothSolver, gram_inverse
from .._linalg import (
    MOST_DENSE_COLUMNS,
    SparseBlock,
    SparseFactor,
    SparseGram,
    check_dense_width,
)
from .._objective import SQUARED_ERROR, Penalty
from .._rows import CACHED_FLOATS, Chunk, Table, as_plain_matrix, ordered_map
from .._types import TINY, Indices, Matrix, Vector

# The columns, beside the largest category's levels, up to which a Hessian is factored:
# the larger of a fixed number, and a number for each coefficient that is wanted.
_QUICKLY_FACTORED, _COLUMNS_PER_SOLVE = 3000, 50

_PRECISE, _MOST_PRODUCTS = 1e-8, 5000  # Of a solve by conjugate gradients.

# The share of its diagonal below which a direction is held by the ridge alone.
_FLAT = 100 * RIDGE


@dataclass(frozen=True)
class Regressors:
    """The rows of ``[X, 1]`` in memory, in the coordinates of Newton's method."""

    coordinates: Coordinates
    matrix: Any  # An array, or CSR.
    block: SparseBlock | None  # The same rows, if they are sparse.
    is_factored: bool  # Whether a Hessian gets a factor, or conjugate gradients.
    is_open: np.ndarray  # The coefficients that the coordinates cannot tell apart.

    @classmethod
    def of(cls, table: Table, intercept: bool, n_wanted: int) -> "Regressors":
        solver = SmoothSolver(table, SQUARED_ERROR, Penalty(), intercept)
        coordinates, space = solver.coordinates, solver.space
        is_open = np.ones(coordinates.n_features + 1, dtype=bool)
        is_open[coordinates.sparse] = False
        is_open[coordinates.dense_and_one] = ~space.is_identified() if space else False
        if coordinates.columns is None:
            check_dense_width(coordinates.size)
            matrix = np.empty((table.n_rows, coordinates.size))

            def fill(rows: slice) -> None:
                matrix[rows] = coordinates.dense_rows(Chunk(table.X[rows]))

            _in_batches(fill, matrix)
            return cls(coordinates, matrix, None, True, is_open)
        block = coordinates.sparse_rows(
            Chunk(sparse.csr_array(as_plain_matrix(table.X)))
        )
        most = min(
            max(_COLUMNS_PER_SOLVE * n_wanted, _QUICKLY_FACTORED), MOST_DENSE_COLUMNS
        )
        is_factored = coordinates.size - block.n_levels <= most
        return cls(coordinates, block.to_matrix(), block, is_factored, is_open)

    def gram(self, weights: Vector) -> SparseGram:
        if self.block:
            return (self.block.gram if self.is_factored else self.block.wide_gram)(
                weights
            )
        matrix = self.matrix
        parts = _in_batches(
            lambda rows: (matrix[rows].T * weights[rows]) @ matrix[rows], matrix
        )
        return SparseGram.of_dense(np.sum(parts, axis=0))

    def forms(self, factor: SparseFactor) -> Vector:
        """Return ``x' G^-1 x`` for each row."""
        if self.block:
            return self.block.forms(factor)
        matrix, root = self.matrix, factor.corner_root()
        return np.concatenate(
            _in_batches(
                lambda rows: row_norms(matrix[rows] @ root, squared=True), matrix
            )
        )


def _in_batches(function: Callable[[slice], Any], matrix: Matrix) -> list[Any]:
    """Apply to runs of rows that fit the cache, unless the rows are long."""
    size = max(CACHED_FLOATS // max(matrix.shape[1], 1), 8 * matrix.shape[1])
    return list(ordered_map(function, list(gen_batches(len(matrix), size))))


class Responses(NamedTuple):
    """How some coefficients move with the gradient. Each has a column here."""

    targets: Matrix  # ``t``, which reads the coefficient off a point.
    vectors: Matrix  # ``r = G^-1 t``.
    sizes: Vector  # ``t'r``, which is its variance per unit of dispersion.

    def some(self, chosen: Any) -> "Responses":
        return Responses(*(part[..., chosen] for part in self))


class Information:
    """``G``, the sum of ``weight * x x'`` over the rows. Some may be negative."""

    def __init__(self, regressors: Regressors, weights: Vector) -> None:
        self.regressors, self.weights = regressors, weights
        self._gram = regressors.gram(weights)
        self._factor = (
            SparseFactor(self._gram, RIDGE) if regressors.is_factored else None
        )
        self._diagonal = np.abs(self._gram.diagonal())

    @property
    def n_levels(self) -> int:
        """How many columns are eliminated, and so cost a solve next to nothing."""
        return len(self._gram.levels)

    @cached_property
    def leverage(self) -> Vector | None:
        """Each row's ``weight * x' G^-1 x``, if there is a factor to give it."""
        if self._factor is None:
            return None
        return self.weights * self.regressors.forms(self._factor)

    def solve(self, targets: Matrix, tol: float = _PRECISE) -> Matrix:
        """Return ``G^-1 targets``. A column that does not converge is NaN."""
        if self._factor:
            return self._factor.solve(targets)
        ridge, shape = RIDGE * self._diagonal, (len(targets),) * 2
        roots = np.sqrt(np.where(self._diagonal > TINY, self._diagonal, np.inf))
        rough = gram_inverse(self._gram, ridge, roots < np.inf)
        finite_roots = np.sqrt(self._diagonal)

        # With a unit diagonal, a level of tiny weights counts as much as any other.
        def times(vector: Vector) -> Vector:
            return self._gram @ (vector / roots) / roots + RIDGE * vector

        def precondition(vector: Vector) -> Vector:
            return finite_roots * rough(finite_roots * vector)

        scaled, inverse = (
            LinearOperator(shape, function, dtype=float)
            for function in (times, precondition)
        )
        solved = np.empty(targets.shape)
        for index, target in enumerate(targets.T):
            vector, failed = cg(
                scaled, target / roots, rtol=tol, maxiter=_MOST_PRODUCTS, M=inverse
            )
            solved[:, index] = np.nan if failed else vector / roots
        return solved

    def responses(self, wanted: Indices) -> tuple[Responses, np.ndarray]:
        """Return the responses of the identified coefficients, and a mask of those."""
        coordinates = self.regressors.coordinates
        picks = np.zeros((len(wanted), coordinates.n_features + 1))
        picks[np.arange(len(wanted)), wanted] = 1
        targets = coordinates.gradient(picks).T
        vectors = self.solve(targets)
        sizes = np.einsum("ij,ij->j", targets, vectors)
        lengths = np.einsum("i,ij,ij->j", self._diagonal, vectors, vectors)
        is_identified = (sizes > _FLAT * lengths) & ~self.regressors.is_open[wanted]
        is_identified &= ~targets[self._diagonal <= TINY].any(axis=0)
        return Responses(targets, vectors, sizes).some(is_identified), is_identified
