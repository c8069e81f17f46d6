"""Random numbers that depend on a row's position alone, and a draw by given chances.

With them a solver gets the same sample each time, however the rows are partitioned.
"""

import numpy as np

from .._types import Indices, Vector

# Independent streams of numbers lie this far apart in the one sequence.
STREAM_LENGTH = 1 << 44


def fixed_uniform(start: int, count: int, stream: int = 0) -> Vector:
    """Return numbers in (0, 1) that look random and depend on position alone.

    This is the SplitMix64 mixing function. A generator would tie the numbers to the
    way the rows are partitioned.
    """
    return uniform_at(np.arange(start, start + count, dtype=np.uint64), stream)


def uniform_at(state: np.ndarray, stream: int = 0) -> Vector:
    """Return `fixed_uniform` at positions of the type uint64, which it overwrites."""
    state += np.uint64(stream * STREAM_LENGTH + 1)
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
