"""A regression problem in a well-conditioned basis, and the fits found for it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from .._linalg import ColumnSpace, Dropped, ProvableBasis, Remainders
from .._objective import LpLoss, unit_norms
from .._rows import Chunk, Rows, persist_on_cluster
from .._types import ROUNDOFF, Indices, Matrix, Values, Vector
from ._condensed import CondensedGroups
from ._quadratics import Quadratics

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
    estimate: float  # A guess at the relative gap to the best loss. It is not proven.
    is_ready: bool  # Whether the solver believes that it is done.
    # Fits through some of the rows. One that can be proven is preferred to `coef`.
    vertices: Callable[[], Iterable[Vector | None]] = tuple


@dataclass
class _Cache:
    """What is computed at most once, for all the losses that share a basis."""

    leverage: Values | None = None
    remainders: Remainders | None = None
    has_remainders: bool = False  # Whether they were looked for.


@dataclass(frozen=True)
class FitProblem:
    """Minimise a loss of ``r - Y @ step``, for rows of ``[X, 1, y]``.

    A ``coef`` is a multiple of ``[-beta, 1]``, so the residual is ``row @ coef``.
    Functions of chunks may be sent to other processes. So they may capture the basis,
    but never the problem, which holds the rows.
    """

    rows: Rows
    basis: ProvableBasis
    loss: LpLoss
    tol: float
    is_whitened: bool = True  # Whether the singular values of Y are within [0.7, 1.3].
    dropped: Dropped | None = None  # The directions that the basis leaves out.
    condensed: CondensedGroups | None = None  # If set, it answers in place of the rows.
    _cache: _Cache = field(default_factory=_Cache)

    @classmethod
    def of(cls, space: ColumnSpace, loss: LpLoss, tol: float) -> Self:
        return cls(space.rows, space.basis, loss, tol, space.is_whitened, space.dropped)

    @property
    def rank(self) -> int:
        return self.basis.rank

    @property
    def is_quantile(self) -> bool:
        return self.loss.p == 1 and self.rows.layout.group_sizes is None

    @property
    def remainders(self) -> Remainders | None:
        """What is left of the dropped directions, unless they are exactly zero."""
        cache = self._cache
        if self.dropped is not None and not cache.has_remainders:
            cache.remainders, cache.has_remainders = self.dropped.remainders(), True
        return cache.remainders

    def precise(self) -> "FitProblem":
        return replace(self, basis=self.basis.precise())

    def most_precise(self) -> "FitProblem":
        """Return the problem with extended precision in ``Y`` too, for a last try."""
        return replace(self, basis=self.basis.most_precise())

    def norms(self, coef: Vector) -> Values:
        """Return the norm of the residual of each row or group."""
        if self.condensed:
            return self.condensed.norms(coef)
        basis = self.basis
        norms = unit_norms(self.rows, self.loss, lambda c: basis.residual(c, coef))
        return persist_on_cluster(norms)

    def noise(self, coef: Vector) -> float:
        """Return about what rounding the coefficients does to a typical residual."""
        own = ROUNDOFF * self.basis.term_size(coef) / self.rows.layout.n_units**0.5
        return own + self.condensed.noise(coef) if self.condensed else own

    def leverage(self) -> Values:
        """Return the Lewis weights for p = 2, of each row or group."""
        if self.condensed:
            return self.condensed.leverage()
        basis, cache = self.basis, self._cache
        if cache.leverage is None:
            found = self.rows.unit_sums(lambda c: basis.leverages(basis.block(c)))
            cache.leverage = persist_on_cluster(found)
        return cache.leverage

    def line_products(self, coef: Vector, step: Vector) -> Matrix:
        """Return ``r'r``, ``r'd`` and ``d'd`` for each group, with ``d = Y @ step``."""
        if self.condensed:
            return self.condensed.line_products(coef, step)
        basis = self.basis

        def on_chunk(chunk: Chunk) -> Matrix:
            r, d = basis.residual(chunk, coef), basis.times(chunk, step)
            return np.column_stack([r * r, r * d, d * d])

        return self.rows.unit_sums(on_chunk, width=3)

    def quadratics(self, units: Indices, coef: Vector) -> Quadratics:
        """Bring these rows or groups into memory, with their residuals at ``coef``."""
        if self.condensed:
            return self.condensed.quadratics(units, coef)
        return Quadratics(*self.basis.gather(self.rows, units, coef))


@dataclass(frozen=True)
class Fit:
    coef: Vector  # For the columns of [X, 1].
    rank: int
    n_iter: int
    gap: float
    converged: bool  # Whether the gap is within the tolerance, or the rounding of y.
    was_cut_short: bool = False
    is_at_floor: bool = False  # Whether rounding the coefficients explains the gap.
    lost_columns: str = ""  # The columns of any direction that float64 cannot resolve.
    # The machine epsilon that each column of X was judged by. None is that of float64.
    precision: Vector | None = None

    def shortfall(self, tol: float, can_raise_tol: bool = True) -> str:
        """Say what was proven and what to change, for a fit that did not converge."""
        if self.lost_columns:
            return (
                f"has no proven gap. The columns {self.lost_columns} depend on each "
                "other but for their last digits, which float64 coefficients cannot "
                "use, and the best fit may need those. Centre the columns, before any "
                "powers are taken, or drop one if they are meant to be dependent."
            )
        advice = "Raise max_iter" if self.was_cut_short else "Centre and scale X and y"
        if self.is_at_floor:
            advice = (
                "The residuals are so small beside y, or beside the terms of the "
                "predictions, that float64 coefficients cannot hold the best fit. "
                "Unless y is a function of X, centre both and look for huge values"
            )
        return (
            f"proved a gap of {self.gap:.1e} after {self.n_iter} iterations, above "
            f"tol={tol:g}. {advice}{', or raise tol' * can_raise_tol}."
        )
