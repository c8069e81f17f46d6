"""A regression problem in a basis that makes its columns orthonormal, or sparse."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._rows import (
    MOST_DENSE_COLUMNS,
    Basis,
    Chunk,
    Dropped,
    Gathered,
    Remainders,
    Rows,
    gather,
    persist_on_cluster,
    resolve_basis,
    symmetric_power,
)
from .._sparse import (
    GRAM_TERM_ROUNDINGS,
    Factor,
    SparseBasis,
    SplitMatrix,
    resolve_sparse_basis,
)
from .._types import ROUNDOFF, Indices, Matrix, Values, Vector
from ._loss import Loss

# Maps a chunk to its part of a dual point u, with Y'u = 0.
Dual = Callable[[Chunk], Vector]


def no_dual() -> Dual:
    """Return the dual point of zeros, which is enough when all residuals are zero."""
    return lambda chunk: np.zeros(len(chunk))


@dataclass(frozen=True)
class Proposal:
    """What a solver offers after each of its iterations."""

    coef: Vector
    dual: Callable[[], Dual]  # Called only if needed, as it may take a pass.
    estimate: float  # Of the gap. Only the proof proves anything.
    is_ready: bool  # Whether the solver believes that it is done.
    vertices: Callable[[], Iterable[Vector | None]] = tuple  # Preferred, if proven.


@dataclass(frozen=True)
class FitProblem:
    """Minimise a loss of ``r - Y @ step``, for rows of ``[X, 1, y]``.

    A ``coef`` is a multiple of ``[-beta, 1]``, so the residual is ``row @ coef``.
    Functions of chunks may capture the basis, but never the problem with its rows.
    """

    rows: Rows
    basis: Basis | SparseBasis  # With a row of zeros for y.
    loss: Loss
    tol: float
    is_whitened: bool = True  # Whether the singular values of Y are within [0.7, 1.3].
    dropped: Dropped | None = None  # The directions that the basis leaves out.
    _found: dict[str, Any] = field(default_factory=dict)  # Shared by all its losses.

    @property
    def rank(self) -> int:
        return self.basis.rank

    @property
    def is_quantile(self) -> bool:
        return self.loss.p == 1 and self.rows.layout.group_sizes is None

    @property
    def remainders(self) -> Remainders | None:
        """What is left of the dropped directions, unless they are exactly zero."""
        if "remainders" not in self._found:
            self._found["remainders"] = self.dropped and self.dropped.remainders()
        return self._found["remainders"]

    def precise(self) -> "FitProblem":
        return replace(self, basis=self.basis.precise())

    def most_precise(self) -> "FitProblem":
        """Return the problem with extra bits in ``Y`` too, for a solver's last try."""
        basis = self.basis.precise()
        if isinstance(basis, SparseBasis):
            basis = basis.without_cancellation()
        return replace(self, basis=basis)

    def norms(self, coef: Vector) -> Values:
        """Return the norm of the residual of each row or group."""
        basis = self.basis
        norms = self.loss.unit_norms(self.rows, lambda c: basis.residual(c, coef))
        return persist_on_cluster(norms)

    def noise(self, coef: Vector) -> float:
        """Return about what rounding the coefficients does to a typical residual."""
        return ROUNDOFF * self.basis.term_size(coef) / self.rows.layout.n_units**0.5

    def leverage(self) -> Values:
        """Return the Lewis weights for p = 2, of each row or group."""
        if "leverage" not in self._found:
            squares = self.rows.unit_sums(self.basis.squared_norms)
            self._found["leverage"] = persist_on_cluster(squares)
        return self._found["leverage"]

    def gather(self, units: Indices, coef: Vector) -> tuple[Gathered, Vector]:
        """Bring ``Y`` and the residuals of some rows or groups into memory."""
        basis = self.basis
        if isinstance(basis, SparseBasis):
            return _gather_sparse(self.rows, basis, units, coef)

        def on_chunk(chunk: Chunk) -> Matrix:
            return np.column_stack([basis.rows(chunk), basis.residual(chunk, coef)])

        both = gather(self.rows, units, on_chunk, self.rank + 1)
        return Gathered(both.rows[:, :-1], both.starts), both.rows[:, -1]


def _gather_sparse(
    rows: Rows, basis: SparseBasis, units: Indices, coef: Vector
) -> tuple[Gathered, Vector]:
    """Take groups whole, since condensing them would make them dense."""

    def on_chunk(chunk: Chunk) -> tuple[list[Any], ...]:
        index = np.flatnonzero(np.isin(chunk.units, units))
        residual = basis.residual(chunk, coef)[index]
        return [basis.rows(chunk, index)], [residual], [chunk.units[index]]

    parts, residuals, owners = rows.reduce(on_chunk)
    Y, residual = SplitMatrix.stacked(parts), np.concatenate(residuals)
    if rows.layout.group_sizes is None:
        return Gathered(Y), residual
    order, sizes = np.argsort(np.concatenate(owners)), rows.layout.group_sizes[units]
    return Gathered(Y[order], np.cumsum(sizes) - sizes), residual[order]


def make_sparse_problem(rows: Rows, loss: Loss, tol: float) -> FitProblem | None:
    """Return the problem in a sparse basis, if there is one that allows a proof."""
    n_columns = rows.layout.n_columns - 1
    found = resolve_sparse_basis(rows, n_columns, by_unit=loss.p != 2)
    if found is None:
        return None
    rows, basis, dropped = found
    metric = Factor(rows.reduce(lambda chunk: basis.rows(chunk).gram()))
    size = rows.layout.chunk_rows
    mismatch = metric.mismatch(
        size + rows.n_merges(size) + GRAM_TERM_ROUNDINGS, basis.n_terms
    )
    # The exact rows differ from the computed ones, on which that was measured.
    moved = basis.total_error(metric)
    # `most_precise` may move them as far again. The singular values are then within
    # sqrt(1 +- mismatch) +- 2 moved, which this keeps between 0.7 and 1.3.
    is_whitened = bool(mismatch + 3 * moved < 0.4)
    if not is_whitened and rows.layout.n_columns <= MOST_DENSE_COLUMNS:
        return None
    basis = replace(basis, metric=metric)
    return FitProblem(rows, basis, loss, tol, is_whitened, dropped)


def make_dense_problem(rows: Rows, loss: Loss, tol: float) -> FitProblem:
    """Find the rank of ``[X, 1]``, and whiten it with its sample weights.

    `prove_gap` needs singular values in [0.7, 1.3]. They are measured, unless the last
    Gram matrix was well conditioned and the rows round by too little to matter.
    """
    basis, dropped = resolve_basis(rows.without_target())
    head = np.vstack([basis.head, np.zeros(basis.rank)])
    basis = Basis(head, np.column_stack([basis.inverse, np.zeros(basis.rank)]))
    is_whitened = not basis.rank or not (rows.layout.is_scaled or basis.rounding > 1e-9)
    for _ in range(6):  # Each round gains a factor of a million in the condition.
        if is_whitened:
            break
        gram = rows.reduce(basis.rounding_below(1e-4).gram)
        least, most = np.linalg.eigvalsh(gram)[[0, -1]]
        if not (is_whitened := 0.6 < least <= most < 1.5):
            basis = basis.then(symmetric_power(gram, -1 / 2))
            is_whitened = least > 1e-6 * most and basis.rounding < 1e-9
    return FitProblem(rows, basis.rounding_below(tol), loss, tol, is_whitened, dropped)
