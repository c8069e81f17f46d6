"""The fit with the least largest error, of a row or of a group.

Solve on a working set of units, which are rows or groups. Then add the units with the
largest errors, and repeat until none outside the set is worse than those in it.
"""

import functools
from collections.abc import Iterator

import numpy as np

from ..._draw import draw_by_priority
from ..._rows import Chunk, largest, slice_within
from ..._types import Indices, Vector
from .._problem import Dual, FitProblem, Proposal
from ._interior_point import solve_minimax

# The rows that a round adds, and the growth of that number from round to round. About
# one unit per column decides the fit, and adding many more saves rounds.
_ROWS_PER_COLUMN = 15
_FEWEST_ROWS = 200
_GROWTH = 1.2

# A condensed group costs little more than a row, so a round adds as many of those. But
# their matrices hold at most this many numbers.
_CONDENSED_FLOATS = 150_000

# The multipliers of groups that sum to this share of tol are set to 0. That adds little
# to the gap, and the proof can skip most of its work on their rows.
_DROPPED_SHARE = 1e-3


def minimax_regression(problem: FitProblem, coef: Vector) -> Iterator[Proposal]:
    """Yield the fit of each working set."""
    layout, basis, rank = problem.rows.layout, problem.basis, problem.rank
    unit_rows = min(layout.n_rows / layout.n_units, rank + 1)
    n_rows = max(_ROWS_PER_COLUMN * rank, _FEWEST_ROWS)
    count = n_rows / unit_rows
    if problem.condensed:
        count = max(count, min(n_rows, _CONDENSED_FLOATS / rank**2))
    accuracy = min(problem.tol / 100, 1e-11)
    units = draw_by_priority(problem.leverage(), int(count))[0]
    worst = largest(int(count), problem.norms(coef))[0]
    n_settled = 0
    while n_settled < 2:  # If the first settled fit cannot be proven, try once more.
        units = np.union1d(units, worst)
        step, dual_step, multipliers = solve_minimax(
            problem.quadratics(units, coef), accuracy
        )
        dual = functools.partial(_extend, problem, coef, dual_step, units, multipliers)
        coef, count = basis.moved(coef, step), count * _GROWTH
        worst, norms = largest(int(count), problem.norms(coef))
        excess = norms.max() / norms[np.isin(worst, units)].max(initial=0) - 1
        is_ready = not excess > accuracy
        n_settled += is_ready
        yield Proposal(coef, dual, max(accuracy, excess), is_ready)


def _extend(
    problem: FitProblem, coef: Vector, step: Vector, units: Indices, multipliers: Vector
) -> Dual:
    """Return ``multiplier * (r - Y step)`` on the working set, and 0 elsewhere."""
    basis, by_group = problem.basis, None
    moved = basis.moved(coef, step)
    if problem.rows.layout.group_sizes is not None:
        by_group = np.zeros(problem.rows.layout.n_units)
        by_group[units] = _without_smallest(multipliers, problem.tol * _DROPPED_SHARE)

    def dual(chunk: Chunk) -> Vector:
        if by_group is None:
            factors = np.zeros(len(chunk))
            own = slice_within(units, chunk.start, len(chunk))
            factors[units[own] - chunk.start] = multipliers[own]
        else:
            factors = by_group[chunk.groups]
        if not basis.is_precise:  # One product is then as exact as two.
            return factors * basis.residual(chunk, moved)
        return factors * (basis.residual(chunk, coef) - basis.times(chunk, step))

    return dual


def _without_smallest(multipliers: Vector, total: float) -> Vector:
    """Set the smallest multipliers to 0, as long as their sum is below ``total``."""
    order = np.argsort(multipliers)
    kept = multipliers.copy()
    kept[order[np.cumsum(multipliers[order]) < total]] = 0
    return kept
