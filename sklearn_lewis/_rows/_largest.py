"""Find the largest of one number per row, in one read and in little memory."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Values, Vector
from ._values import VALUES_BLOCK, concatenate, reduce_values


def largest(
    count: int,
    values: Values,
    keys: Callable[..., tuple[Vector, ...]] = lambda start, block: (block,),
) -> tuple[Any, ...]:
    """Find the rows with the ``count`` largest keys, leaving out keys of ``-inf``.

    ``keys(start, block)`` returns the keys and any arrays to carry along.
    The result is the sorted positions, their keys, and those arrays.
    """

    def on_block(start: int, block: Vector) -> tuple[float, tuple[Any, ...]]:
        arrays = keys(start, block)
        positions = np.arange(start, start + len(arrays[0]))
        return trim(-np.inf, (positions, *arrays), 4 * count + VALUES_BLOCK)

    def trim(
        cut: float, arrays: tuple[Any, ...], slack: int
    ) -> tuple[float, tuple[Any, ...]]:
        keys = arrays[1]
        if len(keys) <= slack:
            return cut, arrays
        cut = np.partition(keys, -count)[-count]
        kept = keys > cut
        # Ties go to the first rows, however the rows are partitioned.
        kept[np.flatnonzero(keys == cut)[: count - np.count_nonzero(kept)]] = True
        index = np.flatnonzero(kept)
        return cut, tuple(array[index] for array in arrays)

    def merge(left: Any, right: Any) -> tuple[float, tuple[Any, ...]]:
        index = np.flatnonzero(right[1][1] > left[0])
        joined = concatenate(left[1], [array[index] for array in right[1]])
        return trim(left[0], joined, 2 * count)

    cut, candidates = reduce_values(on_block, values, combine=merge)
    found = trim(cut, candidates, count)[1]
    return tuple(array[found[1] > -np.inf] for array in found)
