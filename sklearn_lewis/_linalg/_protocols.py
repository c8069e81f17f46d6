"""What a solver may ask of a basis, a block of rows, a Gram matrix and its factor.

A basis maps the given rows to well-conditioned rows ``Y`` with the same span. For an
exact fit the given rows are ``[X, 1, y]``, and ``Y`` spans only ``[X, 1]``. Solvers
work on a *step* in the columns of ``Y``, and the basis turns that into coefficients.
``coef`` is a multiple of ``[-beta, 1]``, so that a row's residual is ``row @ coef``.

*Levels* are leading columns of ``Y`` that never share a row, such as the dummies of one
category. A sum of rows stays as sparse as they are only if they are all in one level,
or all in none. Each such set of rows is a *stratum*. Dense rows have no levels.

Objects of one kind go together: a sparse basis gives sparse blocks, whose Gram matrices
and factors are sparse too. An object of another kind must not be passed to them.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self

import numpy as np

from .._rows import Chunk, Gathered, Rows
from .._types import Indices, Matrix, Vector
from ._dropped import Dropped

# The range of the singular values of a whitened Y, which `find_fit_basis` checks.
LEAST_SINGULAR, LARGEST_SINGULAR = 0.7, 1.3

# A safety factor on error bounds, for second-order terms and their own rounding.
SECOND_ORDER = 1.01


class Factor(Protocol):
    """A factored Gram matrix ``G``."""

    def solve(self, target: Vector) -> Vector:
        """Return ``G^-1 target``. A singular ``G`` is regularised."""


class Gram(Protocol):
    """A positive semidefinite matrix ``Y' diag(weights) Y``."""

    def __add__(self, other: Self) -> Self: ...

    def __mul__(self, number: float) -> Self: ...

    def padded(self) -> Self:
        """Return the Gram matrix of the same rows with a column of zeros appended."""

    def factor(self) -> Factor: ...


class Block(Protocol):
    """Some rows of ``Y``, in memory."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Indices) -> Self: ...

    def __add__(self, other: Self) -> Self:
        """Add entry by entry."""

    def __matmul__(self, step: Vector) -> Vector: ...

    def __rmatmul__(self, weights: Matrix) -> Matrix: ...

    def scaled(self, factors: Vector) -> Self:
        """Multiply each row by its factor."""

    def above(self, others: Sequence[Self]) -> Self:
        """Return these rows with those of other blocks below them."""

    def with_column(self, column: Vector) -> Self:
        """Append a column."""

    def summed(self, factors: Vector, slots: Indices, n_slots: int) -> Self:
        """Add each row, times its factor, to its slot. No slot may mix levels."""

    def run_sums(self, starts: Indices) -> Self:
        """Add up the runs of adjacent rows that begin at these positions."""

    def gram(self, weights: Vector | None = None) -> Gram:
        """Return ``Y' diag(weights) Y``, for weights that are not negative."""

    def hessian(self, weights: Vector) -> Gram:
        """Return that Gram matrix as precisely as `Basis.damped_solver` assumes."""

    def graded_factor(self, weights: Vector, addend: Gram) -> Factor:
        """Factor ``gram(weights) + addend``, for weights of very different sizes."""

    def forms(self, factor: Factor) -> Vector:
        """Return the quadratic form ``y' G^-1 y`` of each row."""

    def flat_directions(self, least: float) -> Matrix:
        """Return, as columns, the steps that change none of these rows.

        A squared singular value below the share ``least`` counts as 0.
        """

    @property
    def n_levels(self) -> int:
        """The number of levels, which may be 0."""

    def levels(self) -> Indices:
        """Return each row's level, or -1."""

    def to_matrix(self) -> Any:
        """Return the independent columns, as an array or as a CSR matrix."""


class Basis(Protocol):
    """The map from chunks of ``[X, 1, y]`` to blocks of ``Y``, and from steps back.

    Rows of ``Y`` and residuals come multiplied by their rows' factors.
    """

    @property
    def rank(self) -> int: ...

    # The rows in this basis.

    def block(self, chunk: Chunk, index: Indices | None = None) -> Block:
        """Return the rows of ``Y`` for a chunk, or for some of its rows."""

    def times(self, chunk: Chunk, step: Vector) -> Vector:
        """Return ``Y @ step``."""

    def weighted_sum(self, chunk: Chunk, weights: Vector) -> Vector:
        """Return ``weights @ Y``."""

    def gather(
        self, rows: Rows, units: Indices, coef: Vector
    ) -> tuple[Gathered[Block], Vector]:
        """Bring ``Y`` and the residuals of some rows or groups into memory.

        A group may be replaced by fewer rows that have the same norm at every step.
        """

    def rows_that_fit(self, n_floats: int, per_row: int = 0) -> float:
        """Return how many rows of ``Y`` fit into ``n_floats`` beyond the input.

        ``per_row`` counts the floats that the caller holds beside each row.
        """

    def group_gram(
        self, rows: Rows, factors: Callable[[Chunk], Vector], weights: Vector
    ) -> Gram:
        """Return the weighted Gram matrix of each group's sum of ``factors * Y``."""

    @property
    def n_strata(self) -> int:
        """The number of strata."""

    def strata(self, chunk: Chunk) -> Indices | int:
        """Return each row's stratum."""

    def slot_sums(
        self, chunk: Chunk, slots: Indices, n_slots: int, weights: Vector, r: Vector
    ) -> tuple[Block, Vector]:
        """Add up ``weights * Y`` and ``weights * r`` in slots that mix no strata."""

    # The geometry of all rows, which is that of the Gram matrix Y'Y. These four methods
    # need a basis from `find_fit_basis`, which has measured that matrix.

    def leverages(self, block: Block) -> Vector:
        """Return about ``y' (Y'Y)^-1 y`` for each row of a block."""

    def length(self, step: Vector) -> float:
        """Return about ``|Y @ step|``."""

    def solve_normal_equations(self, moment: Vector) -> Vector:
        """Return about the least squares step, for residuals with this ``Y'r``."""

    def damped_solver(self, hessian: Gram) -> Callable[[Vector, float], Vector]:
        """Return ``solve(target, damping)`` for the matrix ``hessian + damping Y'Y``.

        Curvature that is below the rounding of the Hessian is raised to that.
        """

    # Coefficients of the columns as they were given.

    def residual(self, chunk: Chunk, coef: Vector) -> Vector:
        """Return ``[X, 1, y] @ coef``."""

    @property
    def is_precise(self) -> bool:
        """Whether residuals are computed with about 100 bits."""

    def precise(self) -> Self:
        """Return this basis with residuals in extended precision."""

    def moved(self, coef: Vector, step: Vector) -> Vector:
        """Return the coefficients whose `residual` is less by ``Y @ step``."""

    def gradient_in_basis(self, gradient: Vector) -> Vector:
        """Turn a gradient in the coefficients into the gradient in the step."""

    def interpolator(self, chunk: Chunk, Y: Block) -> Callable[[Vector], Vector]:
        """Return a map from residuals to ``c``, so that ``coef - c`` fits the rows."""

    def coefficient_matrix(self) -> Matrix:
        """Return the matrix that maps `Block.to_matrix`'s columns to coefficients."""

    def is_identified(self, dropped: Dropped) -> np.ndarray:
        """Say which columns are not zero, and in no dependence among the columns."""


class MomentSums(Protocol):
    """The sums over some rows that `ProvableBasis.bound_moment` needs."""

    def __add__(self, later: Self) -> Self: ...


class ProvableBasis(Basis, Protocol):
    """A basis that also bounds its own rounding, which only a proof needs."""

    def most_precise(self) -> Self:
        """Return this basis with extended precision in ``Y`` too, where it helps."""

    @property
    def n_terms(self) -> int:
        """Bound the entries in a row of ``Y``, or of ``[X, 1, y]``."""

    @property
    def residual_rounding(self) -> float:
        """Bound the error of `residual`, as a share of the size of its terms."""

    def term_size(self, coef: Vector) -> float:
        """Return about the norm, over all rows, of the terms of their residuals."""

    def moment_sums(self, chunk: Chunk, u: Vector) -> MomentSums:
        """Return a chunk's part of the *moment* ``Y'u``, with known rounding."""

    def bound_moment(
        self, sums: MomentSums, dual_length: float, rows: Rows
    ) -> tuple[float, float]:
        """Bound the norm of ``Y'u`` in whitened columns, for the exact rows.

        ``dual_length`` is ``|u|``. The second result is the part of the bound that
        allows for rounding.
        """


def stacked(parts: Sequence[Block]) -> Block:
    """Put blocks below each other."""
    return parts[0].above(parts[1:])
