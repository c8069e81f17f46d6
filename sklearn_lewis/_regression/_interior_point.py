"""Quantile regression in memory, by a primal-dual interior point method.

    minimise  sum c(e) |e|  over e = r - Y step
    maximise  r'u           over Y'u = 0,  2 quantile - 2 <= u <= 2 quantile

``low`` and ``high`` are the distances of ``u`` from its bounds, and ``e`` is split
into ``above - below``. At the optimum ``low * below`` and ``high * above`` are 0.
"""

import numpy as np

from .._rows import weighted_gram
from .._types import ROUNDOFF, Matrix, Vector
from ._histogram import Histogram
from ._linalg import longest_step, solver_for

_MOST_ITERATIONS = 200
_TO_BOUNDARY = 0.995
_SHORT_STEP = 0.1

# Residuals are cut off at this multiple of the median, per unit of their row's norm.
_CLIP = 10.0
_MOST_SOLVES = 40
_MOST_REFINEMENTS = 4


def solve_quantile(
    Y: Matrix, residual: Vector, quantile: float, accuracy: float, noise: float = 0.0
) -> tuple[Vector, Vector]:
    """Return the best step and the dual point, however large the outliers are.

    A row that stays on its side of the fit counts by its sign alone, so its residual
    may be cut off. The accuracy is then relative to the typical residual. ``noise``
    is the size of the rounding in a typical residual.
    """
    norms = np.sqrt(np.einsum("ij,ij->i", Y, Y))
    inverse_norms = np.where(norms > 0, 1 / norms, 0)
    step: Vector = np.zeros(Y.shape[1])
    dual: Vector = np.zeros(len(Y))
    limit = _CLIP * Histogram.of(residual * inverse_norms).typical()
    smallest = _CLIP * max(noise / np.median(norms[norms > 0]), ROUNDOFF**2 * limit)
    n_left = _MOST_REFINEMENTS
    for _ in range(_MOST_SOLVES if limit else 0):
        clipped = np.clip(residual / limit, -norms, norms)
        is_clipped = (np.abs(clipped) == norms) & (norms > 0)
        scaled_step, dual = _mehrotra(Y, norms, clipped, quantile, accuracy)
        fitted = Y @ scaled_step
        step, residual = step + limit * scaled_step, residual - limit * fitted
        typical = _CLIP * Histogram.of(residual * inverse_norms).typical()
        crossed = is_clipped & (fitted / clipped > 0.99)
        if crossed.any():
            nearest = np.abs(residual * inverse_norms)[crossed].min()
            limit = max(typical, 8 * limit, 2 * nearest)
        elif 0 < typical < limit / 100 and limit > 100 * smallest and n_left:
            # The fit shrank the residuals, so the accuracy was too coarse for them.
            limit, n_left = max(typical, smallest, accuracy * limit), n_left - 1
        else:
            break
    # Cut off, the residual of a very short row is too small to settle its dual value.
    # Its bound adds more to the proof than the error in Y'u can take away.
    side = np.where(residual > 0, 2 * quantile, 2 * quantile - 2)
    is_short = np.abs(residual) >= norms * np.abs(residual).sum()
    return step, np.where(is_short, side, dual)


def _mehrotra(
    Y: Matrix, norms: Vector, r: Vector, quantile: float, accuracy: float
) -> tuple[Vector, Vector]:
    """Run Mehrotra's predictor-corrector method from the feasible point u = 0."""
    n_rows, rank = Y.shape
    low, high = np.full(n_rows, 2 - 2 * quantile), np.full(n_rows, 2 * quantile)
    # The mean residual, unless a few long rows make it.
    size = np.minimum(np.abs(r), 10 * np.median(norms)).mean() or np.abs(r).mean()
    mu = size * 4 * quantile * (1 - quantile)
    goal = accuracy * mu * n_rows
    below, above = np.maximum(-r, 0) + mu / low, np.maximum(r, 0) + mu / high
    step = np.zeros(rank)

    def dual() -> Vector:
        return np.where(low < high, low + (2 * quantile - 2), 2 * quantile - high)

    for _ in range(_MOST_ITERATIONS):
        gap = low @ below + high @ above
        if gap <= goal:
            break
        below_rate, above_rate = below / low, above / high
        weights = 1 / (below_rate + above_rate)
        solve, u = solver_for(weighted_gram(Y, weights)), dual()
        e = r - Y @ step

        # The predictor aims at the optimum, and shows how far the path bends.
        d_u = weights * (e - Y @ solve((u + weights * e) @ Y))
        d_below, d_above = -below - below_rate * d_u, above_rate * d_u - above
        t_u = longest_step((low, d_u), (high, -d_u))
        t_e = longest_step((below, d_below), (above, d_above))
        reach = (low + t_u * d_u) @ (below + t_e * d_below)
        reach += (high - t_u * d_u) @ (above + t_e * d_above)
        mu = max((reach / gap) ** 3 * gap, goal / 100) / (2 * n_rows)

        if min(t_u, t_e) < _SHORT_STEP:  # The bend so far out says little.
            d_u *= min(t_u, t_e)
        aim_below, aim_above = (mu - d_u * d_below) / low, (mu + d_u * d_above) / high
        e += aim_below - aim_above
        d_step = solve((u + weights * e) @ Y)
        d_u = weights * (e - Y @ d_step)
        d_below = aim_below - below - below_rate * d_u
        d_above = aim_above - above + above_rate * d_u
        t_u = _TO_BOUNDARY * longest_step((low, d_u), (high, -d_u))
        t_e = _TO_BOUNDARY * longest_step((below, d_below), (above, d_above))
        if not np.isfinite(d_step.sum() + t_u + t_e):
            break
        low, high = low + t_u * d_u, high - t_u * d_u
        below, above = below + t_e * d_below, above + t_e * d_above
        step += t_e * d_step
    # If the best fit is nearly not unique, the last systems lose digits of Y'u = 0.
    # Rows take up what is left by their room from the bounds, which is better scaled.
    u, room = dual(), np.minimum(low, high)
    return step, u - room * (Y @ solver_for(weighted_gram(Y, room))(u @ Y))
