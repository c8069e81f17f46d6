"""A regression problem in a basis that makes its columns orthonormal."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._rows import (
    Basis,
    Chunk,
    Gathered,
    Rows,
    find_basis,
    gather,
    persist_on_cluster,
    symmetric_power,
)
from .._types import ROUNDOFF, Indices, Matrix, Values, Vector
from ._loss import Loss

# Maps a chunk and its rows in the basis to its part of a dual point u, with Y'u = 0.
Dual = Callable[[Chunk, Matrix], Vector]


def no_dual() -> Dual:
    """Return the dual point of zeros, which is enough when all residuals are zero."""
    return lambda chunk, Y: np.zeros(len(chunk))


@dataclass(frozen=True)
class Proposal:
    """What a solver offers after each of its iterations."""

    coef: Vector
    dual: Callable[[], Dual]  # Called only if needed, as it may take a pass.
    estimate: float  # Of the gap. Only the proof proves anything.
    is_ready: bool  # Whether the solver believes that it is done.


@dataclass(frozen=True)
class FitProblem:
    """Minimise a loss of ``r - Y @ step``, for rows of ``[X, 1, y]``.

    A ``coef`` is a multiple of ``[-beta, 1]``, so the residual is ``row @ coef``.
    Functions of chunks may capture the basis, but never the problem with its rows.
    """

    rows: Rows
    basis: Basis  # With a row of zeros for y.
    loss: Loss
    tol: float
    is_whitened: bool = True  # Whether the singular values of Y are within [0.7, 1.3].

    @property
    def rank(self) -> int:
        return self.basis.rank

    def precise(self) -> "FitProblem":
        return replace(self, basis=self.basis.precise())

    def norms(self, coef: Vector) -> Values:
        """Return the norm of the residual of each row or group."""
        basis = self.basis
        norms = self.loss.unit_norms(self.rows, lambda c: basis.residual(c, coef))
        return persist_on_cluster(norms)

    def noise(self, coef: Vector) -> float:
        """Return about what rounding the coefficients does to a typical residual."""
        terms = np.abs(self.basis.inverse) @ np.abs(coef)
        return ROUNDOFF * float(np.linalg.norm(terms)) / self.rows.layout.n_units**0.5

    def leverage(self) -> Values:
        """Return the Lewis weights for p = 2, of each row or group."""
        return persist_on_cluster(self.rows.unit_sums(self.basis.squared_norms))

    def gather(self, units: Indices, coef: Vector) -> Gathered:
        """Bring ``[Y, r]`` of some rows or groups into memory."""
        basis = self.basis

        def on_chunk(chunk: Chunk) -> Matrix:
            return np.column_stack([basis.rows(chunk), basis.residual(chunk, coef)])

        return gather(self.rows, units, on_chunk, self.rank + 1)


def make_problem(rows: Rows, loss: Loss, tol: float) -> FitProblem:
    """Find the rank of ``[X, 1]``, and whiten it with its sample weights.

    `prove_gap` needs singular values in [0.7, 1.3]. They are measured, unless the last
    Gram matrix was well conditioned and the rows round by too little to matter.
    """
    basis = find_basis(rows.without_target())
    head = np.vstack([basis.head, np.zeros(basis.rank)])
    basis = Basis(head, np.column_stack([basis.inverse, np.zeros(basis.rank)]))
    if not basis.rank or (not rows.layout.is_scaled and basis.rounding < 1e-9):
        return FitProblem(rows, basis, loss, tol)
    for _ in range(6):  # Each round gains a factor of a million in the condition.
        gram = rows.reduce(basis.rounding_below(1e-4).gram)
        eigenvalues = np.linalg.eigvalsh(gram)
        if 0.6 < eigenvalues[0] <= eigenvalues[-1] < 1.5:
            return FitProblem(rows, basis, loss, tol)
        basis = basis.then(symmetric_power(gram, -1 / 2))
        if eigenvalues[0] > 1e-6 * eigenvalues[-1] and basis.rounding < 1e-9:
            return FitProblem(rows, basis, loss, tol)
    return FitProblem(rows, basis, loss, tol, is_whitened=False)
