"""Make the dual point of a quantile feasible: ``Y'u = 0``, and within its bounds."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._rows import add, ordered_map
from .._types import Vector
from ._linalg import factor_of, gram_of, split_like

# In goals. The goal is a thousandth of the tolerance at most, so this leaves room.
_MOST_OVERSHOOT = 100
_MOST_CLIPS = 4


def balanced(Ys: Sequence[Any], u: Vector, room: Vector, pull: Any = 0.0) -> Vector:
    """Return ``u`` with ``Y'u + pull = 0``. Rows take up the rest by their room."""

    def system(part: tuple[Any, Vector, Vector]) -> tuple[Any, Vector]:
        Y, own, weights = part
        return gram_of(Y, weights), own @ Y

    parts = list(zip(Ys, split_like(u, Ys), split_like(room, Ys), strict=True))
    gram, moment = functools.reduce(add, ordered_map(system, parts))
    change = factor_of(gram).solve(moment + pull)
    return u - room * np.concatenate([Y @ change for Y in Ys])


def overshoots(u: Vector, r: Vector, quantile: float, goal: float) -> bool:
    """Say whether ``u`` is too far beyond a bound.

    The proof loses that share of the whole loss, however few the rows.
    """
    share = max(u.max() / (2 * quantile), u.min() / (2 * quantile - 2)) - 1
    return bool(share * (u @ r) > _MOST_OVERSHOOT * goal)


def within_bounds(
    Ys: Sequence[Any], u: Vector, r: Vector, quantile: float, goal: float
) -> Vector:
    """Hold rows that overshoot at their bounds, and let the others balance them.

    It is needed where the loss is nearly flat in a direction, so that no row has room.
    """
    least, most = 2 * quantile - 2, 2 * quantile
    for _ in range(_MOST_CLIPS):
        if not overshoots(u, r, quantile, goal):
            break
        u = np.clip(u, least, most)
        u = balanced(Ys, u, np.minimum(u - least, most - u))
    return u
