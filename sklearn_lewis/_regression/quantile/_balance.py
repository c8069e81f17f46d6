"""Make the dual point of a quantile feasible: ``Y'u = 0``, and within its bounds.

The bounds are ``2 * quantile - 2 <= u <= 2 * quantile``. ``Ys`` are blocks of rows.
"""

import functools
from collections.abc import Sequence

import numpy as np

from ..._linalg import Block, Gram
from ..._rows import add, ordered_map
from ..._types import Vector

# What a violated bound may cost the proof, as a multiple of the solver's `goal` for the
# duality gap. That goal is at most a thousandth of the tolerance, so this leaves room.
_MOST_OVERSHOOT = 100
_MOST_CLIPS = 4


def split_like(values: Vector, Ys: Sequence[Block]) -> list[Vector]:
    """Cut one value per row into those of each block."""
    return np.split(values, np.cumsum([len(Y) for Y in Ys[:-1]]))


def balanced(
    Ys: Sequence[Block], u: Vector, room: Vector, outside: Vector | float = 0.0
) -> Vector:
    """Return ``u`` with ``Y'u + outside = 0``, where ``outside`` is other rows' sum.

    The remaining imbalance is spread over the rows, in proportion to ``room``, which is
    each one's distance from its bound.
    """

    def system(part: tuple[Block, Vector, Vector]) -> tuple[Gram, Vector]:
        Y, own, weights = part
        return Y.gram(weights), own @ Y

    parts = list(zip(Ys, split_like(u, Ys), split_like(room, Ys), strict=True))
    gram, moment = functools.reduce(add, ordered_map(system, parts))
    change = gram.factor().solve(moment + outside)
    return u - room * np.concatenate([Y @ change for Y in Ys])


def overshoots(u: Vector, r: Vector, quantile: float, goal: float) -> bool:
    """Say whether ``u`` is too far beyond a bound.

    The proof must shrink all of ``u`` until it is within the bounds. So it loses that
    share of the whole loss, however few rows overshoot.
    """
    share = max(u.max() / (2 * quantile), u.min() / (2 * quantile - 2)) - 1
    return bool(share * (u @ r) > _MOST_OVERSHOOT * goal)


def within_bounds(
    Ys: Sequence[Block], u: Vector, r: Vector, quantile: float, goal: float
) -> Vector:
    """Hold rows that overshoot at their bounds, and let the others balance them.

    That is needed where the loss is nearly flat in a direction, so that all the rows
    of that direction are near a bound.
    """
    least, most = 2 * quantile - 2, 2 * quantile
    for _ in range(_MOST_CLIPS):
        if not overshoots(u, r, quantile, goal):
            break
        u = np.clip(u, least, most)
        u = balanced(Ys, u, np.minimum(u - least, most - u))
    return u
