"""Where a solver starts: at least squares, at zero, or beside other quantiles."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._draw import draw_by_priority
from .._linalg import DenseBasis
from .._rows import Chunk, Rows, exact_scales
from .._types import Vector
from ._histogram import Histogram
from ._problem import FitProblem, Proposal, no_dual
from .proof import prove_gap
from .quantile import suits_simplex, vertex_near

# The number of rows from which a quantile solver begins with a sample of them.
_TALL_ROWS = 50_000

# The share of the rows that may lie between a start and the new fit is _STEPS * step,
# for the step from one quantile to the next. If the start was extrapolated from two
# fits, it is at most _SQUARED_STEPS * step**2.
_STEPS, _SQUARED_STEPS = 4, 16

# The longest extrapolation from two fits, as a multiple of the distance between them.
_LONGEST_REACH = 2.5


class Guess(NamedTuple):
    """Coefficients that are likely to be near a fit.

    Unless they may be the fit itself, only the simplex method starts there. Any other
    solver's fit would keep a trace of them in its last digits, and a user could not
    repeat it.
    """

    coef: Vector
    may_be_the_fit: bool = False


@dataclass(frozen=True)
class Start:
    coef: Vector
    is_exact: bool = False  # Whether it fits every row, within rounding.
    share: float = 1.0  # Of the rows that may lie between it and a quantile's fit.

    @classmethod
    def of(cls, problem: FitProblem) -> "Start":
        origin = np.zeros(problem.rows.layout.n_columns)
        origin[-1] = _target_scale(problem.rows)
        if not problem.rank:
            return cls(origin, is_exact=True)
        coef, is_exact = _least_squares(problem, origin)
        if not problem.is_quantile:
            return cls(coef, is_exact)
        if is_exact:
            return cls(_exact_vertex(problem, coef), is_exact)
        is_tall = problem.rows.layout.n_rows > _TALL_ROWS
        if is_tall and isinstance(problem.basis, DenseBasis):
            return cls(origin)  # Its first sample is cheap, and forgets the start.
        if suits_simplex(problem):  # It chooses between 0 and least squares itself.
            return cls(origin)
        # Least squares could carry the size of an outlier into the fit.
        sizes = [Histogram.of(problem.norms(c)).typical() for c in (origin, coef)]
        return cls(origin if sizes[0] <= sizes[1] else coef)

    def at(self, guess: Vector) -> "Start":
        """Return the start at these coefficients."""
        if self.is_exact:
            return self
        return Start(np.append(-guess, 1) * self.coef[-1])

    def beside(self, fits: dict[float, Vector], quantile: float) -> "Start":
        """Return a better start, from the coefficients of other quantiles."""
        if self.is_exact or not fits:
            return self
        first, *others = sorted(fits, key=lambda known: abs(known - quantile))
        coef, step = fits[first], abs(quantile - first)
        share = _STEPS * step
        if others:  # Quantiles of normal errors lie on a line in these scores.
            new, near, far = ndtri([quantile, first, others[0]])
            if abs(reach := (new - near) / (near - far)) <= _LONGEST_REACH:
                coef = coef + reach * (coef - fits[others[0]])
                share = min(share, _SQUARED_STEPS * step**2)
        return Start(self.at(coef).coef, share=min(share, 1.0))


def _exact_vertex(problem: FitProblem, coef: Vector) -> Vector:
    """Take the rounding out of an exact fit, by a sample of its rows."""
    leverage = problem.leverage()
    positions = np.sort(draw_by_priority(leverage, _TALL_ROWS)[0])
    found = vertex_near(problem, coef, positions, positions >= 0)
    if found is None or prove_gap(problem, Proposal(found, no_dual, 0.0, True)).gap:
        return coef
    return found


def _target_scale(rows: Rows) -> float:
    """Return the power of two that brings the target below 1, so it can be squared."""

    def on_chunk(chunk: Chunk) -> float:
        assert chunk.y is not None
        return float(chunk.scaled(np.abs(chunk.y)).max())

    largest = rows.reduce(on_chunk, combine=max, chunk_rows=rows.layout.task_rows)
    return float(exact_scales(largest))


def _least_squares(problem: FitProblem, coef: Vector) -> tuple[Vector, bool]:
    """Return about the least squares fit, and whether it is exact within rounding."""
    rows, basis = problem.rows, problem.basis

    def on_chunk(chunk: Chunk, coef: Vector) -> tuple[Vector, float]:
        r = basis.residual(chunk, coef)
        return basis.weighted_sum(chunk, r), float(r @ r)

    history = []
    for _ in range(8):  # Refine for as long as the fit explains nearly everything.
        at_coef = functools.partial(on_chunk, coef=coef)
        moment, squares = rows.reduce(at_coef, chunk_rows=rows.layout.task_rows)
        step = basis.solve_normal_equations(moment)
        coef = basis.moved(coef, step)
        history.append(squares)
        if not step @ moment > 0.99 * squares:
            break
    if history[-1] > 1e-16 * history[0]:
        return coef, False
    return coef, prove_gap(problem, Proposal(coef, no_dual, 0.0, True)).gap == 0
