"""Samples for solvers, which need the same one each time, from one read.

They keep the units whose score, over a `fixed_uniform` number, passes a threshold: a
given one, or one that fits a budget. Scores may be logarithms, so no p overflows.
"""

from collections.abc import Callable

import numpy as np

from .._rows import largest
from .._types import Indices, Values, Vector


def fixed_uniform(start: int, count: int, stream: int = 0) -> Vector:
    """Return numbers in (0, 1) that look random and depend on position alone.

    This is the SplitMix64 mixing function. A generator would tie the numbers to the
    way the rows are partitioned.
    """
    return uniform_at(np.arange(start, start + count, dtype=np.uint64), stream)


def uniform_at(state: np.ndarray, stream: int = 0) -> Vector:
    """Return `fixed_uniform` at positions of the type uint64, which it overwrites."""
    state += np.uint64((stream << 44) + 1)
    state *= np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(multiplier)
    state >>= np.uint64(12)
    return (state.view(np.int64) + 0.5) * 2.0**-52


def draw_in_block(
    start: int, chances: Vector, stream: int = 0
) -> tuple[Indices, Vector]:
    """Keep each unit by its chance. Return positions, and their probabilities."""
    index = np.flatnonzero(fixed_uniform(start, len(chances), stream) < chances)
    return start + index, np.minimum(chances[index], 1)


def draw_by_priority(
    values: Values,
    budget: int,
    log_score: Callable[[Vector], Vector] = np.log,
    *,
    costs: Indices | None = None,
    stream: int = 0,
) -> tuple[Indices, Vector, Vector]:
    """Return positions, their values, and the logarithms of their probabilities.

    A unit costs 1 by default. The first one beyond the budget sets the threshold.
    """

    def priority(start: int, block: Vector) -> tuple[Vector, Vector]:
        uniform = fixed_uniform(start, len(block), stream)
        return log_score(block) - np.log(uniform), block

    positions, priorities, found = largest(budget + 1, values, priority)
    if costs is None:
        threshold = priorities.min() if len(positions) > budget else -np.inf
    else:
        order = np.argsort(-priorities)
        beyond = order[np.cumsum(costs[positions[order]]) > budget]
        threshold = priorities[beyond[0]] if len(beyond) else -np.inf
    kept = priorities > threshold
    log_probabilities = np.minimum(log_score(found[kept]) - threshold, 0)
    return positions[kept], found[kept], log_probabilities
