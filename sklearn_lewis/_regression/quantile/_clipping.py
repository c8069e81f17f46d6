"""Clip the residuals before each interior point solve, so that outliers cost no digits.

The solve is repeated with a wider limit if a clipped row has reached the fit, and with
a narrower one if the fit has made the residuals far smaller.
"""

from collections.abc import Sequence

import numpy as np

from ..._linalg import Block
from ..._types import ROUNDOFF, Vector
from .._histogram import Histogram, thinned
from ._interior_point import follow_path

# Residuals are cut off at this multiple of the median, per unit of their row's norm.
_CLIP = 10.0
_MOST_SOLVES = 40
_MOST_REFINEMENTS = 4  # Solves with a narrower limit.


def solve_quantile(
    Ys: Sequence[Block],
    norms: Vector,
    residual: Vector,
    quantile: float,
    accuracy: float,
    noise: float,
) -> tuple[Vector, Vector, float]:
    """Return the best step, the dual point, and the least distance that was resolved.

    A row that stays on its side of the fit counts by its sign alone, so its residual
    may be cut off. The accuracy is then relative to the typical residual. ``norms``
    are those of the whitened rows, and ``noise`` is the rounding of a typical residual.
    """
    inverse_norms = np.where(norms > 0, 1 / norms, 0)
    usual, long = np.quantile(thinned(norms[norms > 0]), [0.5, 0.9])
    # In the typical residual a row counts by its norm, up to that of a long row. So a
    # few very long rows, such as merged ones, cannot set it.
    counts = np.ceil(100 * np.minimum(norms / long, 1))
    step: Vector = np.zeros(Ys[0].shape[1])
    dual: Vector = np.zeros(len(residual))
    limit = _CLIP * Histogram.of(residual * inverse_norms, counts).typical()
    smallest = _CLIP * max(noise / float(usual), ROUNDOFF**2 * limit)
    n_left = _MOST_REFINEMENTS
    for _ in range(_MOST_SOLVES if limit else 0):
        clipped = np.clip(residual / limit, -norms, norms)
        is_clipped = (np.abs(clipped) == norms) & (norms > 0)
        scaled_step, dual = follow_path(Ys, norms, clipped, quantile, accuracy)
        fitted = np.concatenate([Y @ scaled_step for Y in Ys])
        step, residual = step + limit * scaled_step, residual - limit * fitted
        typical = _CLIP * Histogram.of(residual * inverse_norms, counts).typical()
        crossed = is_clipped & (fitted / clipped > 0.99)
        if crossed.any():
            nearest = np.abs(residual * inverse_norms)[crossed].min()
            limit = max(typical, 8 * limit, 2 * nearest)
        elif 0 < typical < limit / 100 and limit > 100 * smallest and n_left:
            # The fit shrank the residuals, so the accuracy was too coarse for them.
            limit, n_left = max(typical, smallest, accuracy * limit), n_left - 1
        else:
            break
    # The clipped residual of a very short row is too small to settle its dual value.
    # Setting that to its bound adds more to the proof than the error in Y'u takes away.
    side = np.where(residual > 0, 2 * quantile, 2 * quantile - 2)
    is_short = np.abs(residual) > norms * np.abs(residual).sum()
    return step, np.where(is_short, side, dual), accuracy * limit
