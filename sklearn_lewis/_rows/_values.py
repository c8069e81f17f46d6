"""Work on one number per row, whether those numbers are in memory or lazy."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._types import Indices, Values, Vector

Summary = TypeVar("Summary")

# Temporaries of this many numbers stay in cache and are not mapped afresh each time.
_BLOCK = 16_000


def is_dask(data: Any) -> bool:
    """Say whether this is a Dask collection, without importing Dask."""
    return "dask" in sys.modules and bool(sys.modules["dask"].is_dask_collection(data))


def add(left: Any, right: Any) -> Any:
    """Add two numbers, arrays or tuples of those. Lists are joined."""
    if isinstance(left, tuple):
        return tuple(a + b for a, b in zip(left, right, strict=True))
    return left + right


def concatenate(left: Any, right: Any) -> Any:
    """Join two tuples of arrays, member by member."""
    return tuple(np.concatenate(pair) for pair in zip(left, right, strict=True))


def reduce_values(
    function: Callable[..., Summary],
    *values: Values,
    combine: Callable[[Any, Any], Any] = add,
) -> Summary:
    """Combine ``function(start, *blocks)`` over blocks of rows, in their order.

    The blocks are the same in every call on arrays of the same rows.
    """
    if is_dask(values[0]):
        from ._dask import reduce_lazy_values

        return reduce_lazy_values(function, values, combine)
    summaries = (
        function(start, *(column[start : start + _BLOCK] for column in values))
        for start in range(0, len(values[0]), _BLOCK)
    )
    return functools.reduce(combine, summaries)


def map_values(
    function: Callable[..., Vector], *values: Values, width: int | None = None
) -> Values:
    """Return ``function(start, *blocks)`` for all rows, lazily for lazy values."""
    if is_dask(values[0]):
        from ._dask import map_lazy_values

        return map_lazy_values(function, values, width)
    n_rows = len(values[0])
    mapped = np.empty(n_rows if width is None else (n_rows, width), order="F")
    for start in range(0, n_rows, _BLOCK):
        rows = slice(start, start + _BLOCK)
        mapped[rows] = function(start, *(column[rows] for column in values))
    return mapped


def take_values(values: Values, positions: Indices) -> Any:
    """Bring the values at these sorted positions into memory."""
    if not is_dask(values):
        return values[positions]

    def pick(start: int, block: Vector) -> tuple[Vector]:
        first, last = np.searchsorted(positions, [start, start + len(block)])
        return (block[positions[first:last] - start],)

    return reduce_values(pick, values, combine=concatenate)[0]


def keep(values: Values) -> Values:
    """Hold lazy values where they are computed, so that later passes reuse them."""
    # Optimised, tasks would differ from the same tasks in other passes.
    return values.persist(optimize_graph=False) if is_dask(values) else values


def cached(values: Values) -> Values:
    """Spare the rows a read for each use of lazy values, if a cluster can hold them."""
    if is_dask(values):
        from ._dask import has_cluster

        if has_cluster():
            return keep(values)
    return values


def fixed_uniform(start: int, count: int, stream: int = 0) -> Vector:
    """Return numbers in (0, 1) that look random and depend on position alone.

    This is the SplitMix64 mixing function. A generator would tie the numbers to the
    way the rows are partitioned.
    """
    state = np.arange(start, start + count, dtype=np.uint64)
    state += np.uint64((stream << 44) + 1)
    state *= np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(multiplier)
    state >>= np.uint64(12)
    return (state.view(np.int64) + 0.5) * 2.0**-52


def largest(
    function: Callable[..., tuple[Vector, ...]], count: int, *values: Values
) -> tuple[Any, ...]:
    """Find the rows with the ``count`` largest keys, leaving out keys of ``-inf``.

    ``function(start, *blocks)`` returns the keys and any arrays to carry along.
    The result is the sorted positions, their keys, and those arrays.
    """

    def on_block(start: int, *blocks: Vector) -> tuple[float, tuple[Any, ...]]:
        arrays = function(start, *blocks)
        positions = np.arange(start, start + len(arrays[0]))
        return trim(-np.inf, (positions, *arrays), 4 * count + _BLOCK)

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

    cut, candidates = reduce_values(on_block, *values, combine=merge)
    found = trim(cut, candidates, count)[1]
    return tuple(array[found[1] > -np.inf] for array in found)
