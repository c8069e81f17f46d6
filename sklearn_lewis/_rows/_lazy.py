"""Run a function on each partition of Dask arrays. Dask is optional, so comes late."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._types import Matrix, Summary, Values
from ._threads import borrowed_threads

# Summaries merged by one task: the tree stays shallow, and no task holds many.
FAN_IN = 8


def is_dask(data: Any) -> bool:
    """Say whether this is a Dask collection, without importing Dask."""
    return "dask" in sys.modules and bool(sys.modules["dask"].is_dask_collection(data))


def persist(values: Values) -> Values:
    """Hold lazy values where they are computed, so that later passes reuse them."""
    # Optimised, tasks would differ from the same tasks in other passes.
    return values.persist(optimize_graph=False) if is_dask(values) else values


def persist_on_cluster(values: Values) -> Values:
    """Spare the rows a read for each use of lazy values, if a cluster can hold them."""
    if not is_dask(values):
        return values
    from dask.base import get_scheduler

    client = getattr(get_scheduler(), "__self__", None)
    return persist(values) if hasattr(client, "scheduler_info") else values


def _run(function: Callable[..., Any], *arguments: Any) -> Any:
    with borrowed_threads():
        return function(*arguments)


def _on_blocks(function: Callable[..., Any], arrays: Sequence[Any]) -> list[Any]:
    """Return one delayed ``function(start, *blocks)`` per partition.

    The arrays have the same known chunks of rows, none of them empty.
    """
    import dask

    # Inside a partial, Dask neither hashes nor searches what the function holds.
    task = dask.delayed(functools.partial(_run, function), name="lewis", pure=False)
    starts = np.cumsum((0, *arrays[0].chunks[0][:-1])).tolist()
    # Optimised apart, arrays from one source would each read it again.
    blocks = [array.to_delayed(optimize_graph=False).ravel() for array in arrays]
    return [task(*arguments) for arguments in zip(starts, *blocks, strict=True)]


def reduce_lazy_values(
    function: Callable[..., Summary],
    arrays: Sequence[Any],
    combine: Callable[[Any, Any], Any],
) -> Summary:
    """Reduce on the workers, so that one summary comes back to the client."""

    def merge(*summaries: Summary, key: tuple[int, int]) -> Summary:
        with np.errstate(all="ignore"):
            return functools.reduce(combine, summaries)

    return merge_on_workers(_on_blocks(function, arrays), merge)


def merge_on_workers(parts: list[Any], merge: Callable[..., Any]) -> Any:
    """Compute delayed parts, and join them in a tree by ``merge(*parts, key=...)``.

    The key differs from one call to the next.
    """
    import dask

    while (count := len(parts)) > 1:
        runs = {
            first: parts[first : first + FAN_IN] for first in range(0, count, FAN_IN)
        }
        parts = [
            dask.delayed(functools.partial(merge, key=(count, first)), pure=False)(*run)
            for first, run in runs.items()
        ]
    return parts[0].compute()


def map_lazy_values(
    function: Callable[..., Matrix], arrays: Sequence[Any], width: int | None
) -> Any:
    """Return a lazy float64 array with the row chunks of ``arrays``."""
    return map_lazy_like(function, arrays, np.empty(0 if width is None else (0, width)))


def map_lazy_like(
    function: Callable[..., Any], arrays: Sequence[Any], like: np.ndarray
) -> Any:
    """Return a lazy array with the type, and the shape of a row, of ``like``."""
    import dask.array as da

    meta, tail = np.empty((0,) * like.ndim, like.dtype), like.shape[1:]
    parts = zip(_on_blocks(function, arrays), arrays[0].chunks[0], strict=True)
    return da.concatenate(
        [da.from_delayed(part, (size, *tail), meta=meta) for part, size in parts]
    )


def map_lazy_blocks(
    array: Any, function: Callable[[Any], Any] | None = None, blocks: Sequence[Any] = ()
) -> Any:
    """Return an array with these row chunks, of ``function`` of each or of the blocks.

    They may be any containers of rows, so the array's width means nothing.
    """
    import dask
    import dask.array as da

    parts = [dask.delayed(block, traverse=False, pure=False) for block in blocks]
    if function is not None:
        parts = _on_blocks(lambda _, block: function(block), [array])
    pairs = zip(parts, array.chunks[0], strict=True)
    meta = np.empty((0, 0))
    return da.concatenate(
        [da.from_delayed(part, (size, 1), meta=meta) for part, size in pairs]
    )
