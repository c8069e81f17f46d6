"""The fit with the least largest error, of a row or of a group.

Solve on a working set of units, which are rows or groups. Then add the units with the
largest errors, and repeat until none outside the set is worse than those in it.
"""

import functools
from collections.abc import Iterator

import numpy as np

from .._draw import draw_by_priority
from .._linalg import Block, Direction, Gram, PairedSystem, mehrotra_step
from .._rows import Chunk, largest, slice_within
from .._types import Indices, Vector
from ._problem import Dual, FitProblem, Proposal
from ._quadratics import Quadratics

# The rows that a round adds, and the growth of that number from round to round. About
# one unit per column decides the fit, and adding many more saves rounds.
_ROWS_PER_COLUMN = 15
_FEWEST_ROWS = 200
_GROWTH = 1.2

_MOST_ITERATIONS = 150


def minimax_regression(problem: FitProblem, coef: Vector) -> Iterator[Proposal]:
    """Yield the fit of each working set."""
    layout, basis, rank = problem.rows.layout, problem.basis, problem.rank
    unit_rows = min(layout.n_rows / layout.n_units, rank + 1)
    count = max(_ROWS_PER_COLUMN * rank, _FEWEST_ROWS) / unit_rows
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
        by_group[units] = multipliers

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


def solve_minimax(units: Quadratics, accuracy: float) -> tuple[Vector, Vector, Vector]:
    """Return the best step, a second step, and the multipliers.

    An interior point method minimises ``level``, subject to ``slack >= 0`` and to
    ``|r - Y step|^2 / 2 + slack = level`` for each unit. The second step is that of
    least squares, weighted by the multipliers of those constraints. Its residuals times
    the multipliers are a dual point.
    """
    step, level = np.zeros(units.width), 1.0
    squares = units.at(step)[0]
    count, scale = len(squares), np.sqrt(squares.max()) or 1.0
    units, slack = units.over(scale), level - squares / scale**2 / 2
    multipliers = 1 / slack / np.sum(1 / slack)
    best_primal, best_dual = (np.inf, step), (-np.inf, step, multipliers)

    for _ in range(_MOST_ITERATIONS):
        squares, moments = units.at(step)
        half_squares, slopes = squares / 2, moments.with_column(np.ones(count))
        curvature = units.gram(multipliers)
        moment = multipliers @ slopes
        correction = curvature.factor().solve(moment[:-1])
        lower = (multipliers @ half_squares - moment[:-1] @ correction / 2) / moment[-1]
        if half_squares.max() < best_primal[0]:
            best_primal = (half_squares.max(), step)
        if lower > best_dual[0]:
            best_dual = (lower, step + correction, multipliers)
        gap, violation = slack @ multipliers, half_squares + slack - level
        if best_primal[0] - best_dual[0] <= accuracy * best_primal[0]:
            break
        least_gap = accuracy * level / 1e4
        is_feasible = not violation.max() > accuracy * level
        # The path has ended, but rounding keeps the two bounds apart.
        if (not gap > least_gap and is_feasible) or best_primal[0] < 1e-28:
            break

        system = _newton_system(units, slopes, curvature, slack, multipliers, violation)
        (length,) = mehrotra_step(system, float(gap), least_gap / 10)
        d_slack, d_multipliers, change = system.step
        step, level = step + length * change[:-1], level + length * change[-1]
        slack = slack + length * d_slack
        multipliers = multipliers + length * d_multipliers
    return scale * best_primal[1], scale * best_dual[1], best_dual[2]


def _newton_system(
    units: Quadratics,
    slopes: Block,
    curvature: Gram,
    slack: Vector,
    multipliers: Vector,
    violation: Vector,
) -> PairedSystem:
    """Pair slacks with multipliers. The other variables are the step and the level."""
    rates = multipliers / slack
    factor = slopes.graded_factor(rates, curvature.padded())

    def solve(products: Vector | float, predicted: Vector | None) -> Direction:
        aim, excess = products / slack, violation
        if predicted is not None:  # The constraints are quadratic in the step.
            excess = violation + units.squared_lengths(predicted[:-1]) / 2
        target = (aim + rates * excess) @ slopes
        target[-1] -= 1
        change = factor.solve(target)
        d_slack = slopes @ change - excess
        return Direction(d_slack, aim - multipliers - rates * d_slack, change)

    return PairedSystem(slack, multipliers, solve)
