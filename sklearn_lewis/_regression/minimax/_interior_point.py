"""A primal-dual interior point method for the minimax fit of some units in memory.

    minimise  level  subject to  |r_g - Y_g step|^2 / 2 + slack_g = level,  slack >= 0

A unit g is a row or a group, and each has a multiplier. It takes Mehrotra's predictor
and corrector steps.
"""

import numpy as np

from ..._linalg import Block, Direction, Gram, PairedSystem, mehrotra_step
from ..._types import Vector
from .._quadratics import Quadratics

_MOST_ITERATIONS = 150


def solve_minimax(units: Quadratics, accuracy: float) -> tuple[Vector, Vector, Vector]:
    """Return the best step, a second step, and the multipliers.

    The second step is that of least squares, weighted by the multipliers. Its residuals
    times the multipliers are a dual point.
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
    """Its other variables are the step and, last, the level."""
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
