"""A regression problem in a basis that makes its columns orthonormal."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._rows import (
    Basis,
    Chunk,
    Gathered,
    Rows,
    cached,
    find_basis,
    gather,
    gram_matrix,
    precise_product,
    symmetric_power,
)
from .._types import ROUNDOFF, Indices, Matrix, Values, Vector
from ._loss import Loss

# Maps a chunk and its rows in the basis to its part of a dual point u, with Y'u = 0.
Dual = Callable[[Chunk, Matrix], Vector]


def no_dual() -> Dual:
    """Return the dual point that proves nothing, which is enough for an exact fit."""
    return lambda chunk, Y: np.zeros(len(chunk))


@dataclass(frozen=True)
class Candidate:
    """What a solver offers after each of its iterations."""

    coef: Vector
    dual: Callable[[], Dual]  # Called only if needed, as it may take a pass.
    estimate: float  # Of the gap. Only the certificate proves anything.
    is_ready: bool  # Whether the solver believes that it is done.


@dataclass(frozen=True)
class Design:
    """How to read a chunk. It holds no rows, so tasks may capture it.

    A ``coef`` is a multiple of ``[-beta, 1]``, so the residual is ``row @ coef``.
    """

    basis: Basis  # With a row of zeros for y.

    def rows(self, chunk: Chunk) -> Matrix:
        return chunk.scaled(self.basis(chunk))

    def residual(self, chunk: Chunk, coef: Vector) -> Vector:
        if self.basis.is_precise:
            return chunk.scaled(precise_product(chunk.dense(), coef[:, None])[:, 0])
        return chunk.scaled(chunk.times(coef))

    def change(self, chunk: Chunk, step: Vector) -> Vector:
        """Return ``Y @ step``."""
        return self.residual(chunk, self.basis.head @ step)

    def moved(self, coef: Vector, step: Vector) -> Vector:
        """Return the coefficients whose residual is ``r - Y @ step``."""
        if self.basis.is_precise:
            return coef - precise_product(step[None], self.basis.head.T)[0]
        return coef - self.basis.head @ step


@dataclass(frozen=True)
class Problem:
    """Minimise a loss of ``r - Y @ step``, for rows of ``[X, 1, y]``."""

    rows: Rows
    design: Design
    loss: Loss
    tol: float
    is_whitened: bool = True  # Whether the singular values of Y are within [0.7, 1.3].

    @property
    def rank(self) -> int:
        return self.design.basis.rank

    def precise(self) -> "Problem":
        return replace(self, design=Design(self.design.basis.precise()))

    def norms(self, coef: Vector) -> Values:
        """Return the norm of the residual of each row or group."""
        design = self.design
        norms = self.loss.unit_norms(self.rows, lambda c: design.residual(c, coef))
        return cached(norms)

    def noise(self, coef: Vector) -> float:
        """Return about what rounding the coefficients does to a typical residual."""
        terms = np.abs(self.design.basis.inverse) @ np.abs(coef)
        return float(
            ROUNDOFF * np.linalg.norm(terms) / np.sqrt(self.rows.layout.n_units)
        )

    def leverage(self) -> Values:
        """Return the Lewis weights for p = 2, of each row or group."""
        design = self.design

        def on_chunk(chunk: Chunk) -> Vector:
            Y = design.rows(chunk)
            return np.einsum("ij,ij->i", Y, Y)

        return cached(self.rows.unit_sums(on_chunk))

    def gather(self, units: Indices, coef: Vector) -> Gathered:
        """Bring ``[Y, r]`` of some rows or groups into memory."""
        design = self.design

        def on_chunk(chunk: Chunk) -> Matrix:
            return np.column_stack([design.rows(chunk), design.residual(chunk, coef)])

        return gather(self.rows, units, on_chunk, self.rank + 1)


def make_problem(rows: Rows, loss: Loss, tol: float) -> Problem:
    """Find the rank of ``[X, 1]``, and whiten it with its sample weights."""
    basis = find_basis(rows.without_target())
    head = np.vstack([basis.head, np.zeros(basis.rank)])
    basis = Basis(head, np.column_stack([basis.inverse, np.zeros(basis.rank)]))
    if not basis.rank or (not rows.layout.is_scaled and basis.rounding < 1e-9):
        return Problem(rows, Design(basis), loss, tol)
    for _ in range(6):  # Each round gains a factor of a million in the condition.
        gram = _gram(rows, Design(basis if basis.rounding < 1e-4 else basis.precise()))
        eigenvalues = np.linalg.eigvalsh(gram)
        if 0.6 < eigenvalues[0] <= eigenvalues[-1] < 1.5:
            return Problem(rows, Design(basis), loss, tol)
        basis = basis.then(symmetric_power(gram, -1 / 2))
        if eigenvalues[0] > 1e-6 * eigenvalues[-1] and basis.rounding < 1e-9:
            return Problem(rows, Design(basis), loss, tol)
    return Problem(rows, Design(basis), loss, tol, is_whitened=False)


def _gram(rows: Rows, design: Design) -> Matrix:
    return rows.reduce(lambda chunk: gram_matrix(design.rows(chunk)))
