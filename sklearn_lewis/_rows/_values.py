"""Work on one number per row, whether those numbers are in memory or lazy."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Indices, Summary, Values, Vector
from ._lazy import is_dask, map_lazy_like, map_lazy_values, reduce_lazy_values
from ._threads import ordered_map

# The length of a block whose temporaries stay in cache, and are not mapped afresh.
VALUES_BLOCK = 16_000

# The longest block, and the fewest blocks. Threads on short blocks mostly wait for the
# GIL, so blocks grow, while there are enough to keep their temporaries small.
_LONGEST_BLOCK, FEWEST_BLOCKS = 56_000, 16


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
        return reduce_lazy_values(function, values, combine)
    summaries = (
        function(start, *(column[start : start + VALUES_BLOCK] for column in values))
        for start in range(0, len(values[0]), VALUES_BLOCK)
    )
    return functools.reduce(combine, summaries)


def reduce_partitions(
    function: Callable[..., Summary],
    *arrays: Any,
    combine: Callable[[Any, Any], Any] = add,
) -> Summary:
    """Do as `reduce_values` does, but take any container in memory as one block."""
    if is_dask(arrays[0]):
        return reduce_lazy_values(function, arrays, combine)
    return function(0, *arrays)


def map_values(
    function: Callable[..., Vector], *values: Values, width: int | None = None
) -> Values:
    """Return ``function(start, *blocks)`` for all rows, lazily for lazy values."""
    if is_dask(values[0]):
        return map_lazy_values(function, values, width)
    n_rows = len(values[0])
    mapped = np.empty(n_rows if width is None else (n_rows, width), order="F")

    def store(rows: slice) -> None:
        mapped[rows] = function(rows.start, *(column[rows] for column in values))

    for_blocks(store, n_rows)
    return mapped


def map_labels(
    function: Callable[[Any], Indices], values: Values, labels: np.ndarray
) -> Values:
    """Return the labels at ``function(values)``, lazily for lazy values."""
    if is_dask(values):
        return map_lazy_like(lambda _, block: labels[function(block)], [values], labels)
    return labels[function(values)]


def block_size(count: int, n_blocks: int = FEWEST_BLOCKS) -> int:
    """Return how many of ``count`` values a thread should work on at a time."""
    return min(max(count // n_blocks, VALUES_BLOCK), _LONGEST_BLOCK)


def for_blocks(work: Callable[[slice], None], count: int) -> None:
    """Work on ``count`` values block by block, in threads if the blocks are long."""
    size = block_size(count) if count > _LONGEST_BLOCK else _LONGEST_BLOCK
    blocks = [slice(first, min(first + size, count)) for first in range(0, count, size)]
    list(ordered_map(work, blocks, threaded=size > 2 * VALUES_BLOCK))


def slice_within(positions: Indices, start: int, count: int) -> slice:
    """Return which of some sorted positions lie in a block."""
    return slice(*np.searchsorted(positions, [start, start + count]))


def positions_within(positions: Indices, start: int, count: int) -> Indices:
    """Return the sorted positions that lie in a block, counted from its start."""
    return positions[slice_within(positions, start, count)] - start


def take_values(values: Values, positions: Indices) -> Any:
    """Bring the values at these sorted positions into memory."""
    if not is_dask(values):
        return values[positions]

    def pick(start: int, block: Vector) -> tuple[Vector]:
        return (block[positions_within(positions, start, len(block))],)

    return reduce_values(pick, values, combine=concatenate)[0]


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
