"""A primal-dual interior point method for the minimax fit of some units in memory.

    minimise  level  subject to  |r_g - Y_g step|^2 / 2 + slack_g = level,  slack >= 0

A unit g is a row or a group, and each has a multiplier. It takes Mehrotra's predictor
and corrector steps.
"""

import numpy as np

from ..._types import Vector
from .._quadratics import Quadratics

_MOST_ITERATIONS = 150

# A step goes this share of the way to where a slack or a multiplier would be 0.
_TO_BOUNDARY = 0.99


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

        rates = multipliers / slack
        factor = slopes.graded_factor(rates, curvature.padded())
        aim: Vector | float = 0.0
        for is_corrector in (False, True):
            target = (aim + rates * violation) @ slopes
            target[-1] -= 1
            change = factor.solve(target)
            d_slack = slopes @ change - violation
            d_multipliers = aim - multipliers - rates * d_slack
            length = _longest_step((slack, d_slack), (multipliers, d_multipliers))
            if not is_corrector:
                reach = (slack + length * d_slack) @ (
                    multipliers + length * d_multipliers
                )
                shrink = max(float(reach / gap) ** 2, 1e-3)
                mu = max(shrink * float(gap), least_gap / 10) / count
                aim = (mu - length**2 * d_slack * d_multipliers) / slack
                second_order = units.squared_lengths(change[:-1]) / 2
                violation = violation + length**2 * second_order
        length *= _TO_BOUNDARY
        step, level = step + length * change[:-1], level + length * change[-1]
        slack = slack + length * d_slack
        multipliers = multipliers + length * d_multipliers
    return scale * best_primal[1], scale * best_dual[1], best_dual[2]


def _longest_step(*pairs: tuple[Vector, Vector]) -> float:
    """Return the longest step, up to 1, with each ``value + step * change >= 0``."""
    steepest = min(float(np.min(change / value)) for value, change in pairs)
    return 1 / max(-steepest, 1.0)
