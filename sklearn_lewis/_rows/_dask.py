"""Rows of Dask arrays. Each partition is read by the in-memory code, on a worker."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler

from .._types import Indices, Matrix, Values
from ._chunk import Chunk
from ._interface import Layout, Rows, Summary
from ._memory import MemoryRows
from ._threads import numerics
from ._values import add

# Summaries merged by one task: the tree stays shallow, and no task holds many.
_FAN_IN = 8


def has_cluster() -> bool:
    """Say whether the scheduler in use is that of a ``Client``."""
    return hasattr(getattr(get_scheduler(), "__self__", None), "scheduler_info")


def _run(function: Callable[..., Any], *arguments: Any) -> Any:
    with numerics():
        return function(*arguments)


def _on_blocks(function: Callable[..., Any], arrays: Sequence[Any]) -> list[Any]:
    """Return one delayed ``function(start, *blocks)`` per partition.

    The arrays have the same known chunks of rows, none of them empty.
    """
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

    def merge(*summaries: Summary) -> Summary:
        with np.errstate(all="ignore"):
            return functools.reduce(combine, summaries)

    parts = _on_blocks(function, arrays)
    while len(parts) > 1:
        parts = [
            dask.delayed(merge, pure=False)(*parts[first : first + _FAN_IN])
            for first in range(0, len(parts), _FAN_IN)
        ]
    return parts[0].compute()


def map_lazy_values(
    function: Callable[..., Matrix], arrays: Sequence[Any], width: int | None
) -> Any:
    """Return a lazy float64 array with the row chunks of ``arrays``."""
    tail = () if width is None else (width,)
    meta = np.empty((0,) * (1 + len(tail)))
    parts = zip(_on_blocks(function, arrays), arrays[0].chunks[0], strict=True)
    return da.concatenate(
        [da.from_delayed(part, (size, *tail), meta=meta) for part, size in parts]
    )


@dataclass
class DaskRows(Rows):
    """Dask arrays with the same chunks of rows, by the field of `Chunk` they fill."""

    arrays: dict[str, Any]
    intercept: bool
    layout: Layout

    def _per_partition(
        self, work: Callable[..., Any], values: Sequence[Values]
    ) -> tuple[Callable[..., Any], list[Any]]:
        """Turn ``work(rows, *values)`` into a function of blocks, and its inputs."""
        names, intercept, layout = list(self.arrays), self.intercept, self.layout

        def on_blocks(start: int, *blocks: Any) -> Any:
            fields = dict(zip(names, blocks, strict=False))
            chunk = Chunk(intercept=intercept, start=start, **fields)
            return work(MemoryRows(chunk, layout, False), *blocks[len(names) :])

        return on_blocks, [*self.arrays.values(), *values]

    def reduce(
        self,
        function: Callable[..., Summary],
        *values: Values,
        combine: Callable[[Any, Any], Any] = add,
        chunk_rows: int | None = None,
    ) -> Summary:
        def work(rows: Rows, *parts: Values) -> Summary:
            return rows.reduce(function, *parts, combine=combine, chunk_rows=chunk_rows)

        return reduce_lazy_values(*self._per_partition(work, values), combine)

    def map(
        self,
        function: Callable[..., Matrix],
        *values: Values,
        width: int | None = None,
        chunk_rows: int | None = None,
    ) -> Values:
        def work(rows: Rows, *parts: Values) -> Matrix:
            return rows.map(function, *parts, width=width, chunk_rows=chunk_rows)

        return map_lazy_values(*self._per_partition(work, values), width)

    def reduce_and_map(
        self,
        function: Callable[..., tuple[Summary, Matrix]],
        *values: Values,
        combine: Callable[[Any, Any], Any] = add,
        width: int | None = None,
        chunk_rows: int | None = None,
    ) -> tuple[Summary, Values]:
        def member(index: int) -> Callable[..., Any]:
            return lambda *arguments: function(*arguments)[index]

        return (
            self.reduce(member(0), *values, combine=combine, chunk_rows=chunk_rows),
            self.map(member(1), *values, width=width, chunk_rows=chunk_rows),
        )

    def group_sums(
        self,
        function: Callable[[Chunk], tuple[Indices, Matrix]],
        shape: tuple[int, ...],
        *,
        ufunc: np.ufunc = np.add,
    ) -> Matrix:
        def work(rows: Rows) -> Matrix:
            return rows.group_sums(function, shape, ufunc=ufunc)

        return reduce_lazy_values(*self._per_partition(work, ()), ufunc)

    def take(self, positions: Indices, function: Callable[[Chunk], Matrix]) -> Matrix:
        def work(rows: MemoryRows) -> list[Matrix]:
            start = rows.whole.start
            first, last = np.searchsorted(positions, [start, start + len(rows.whole)])
            return [rows.take(positions[first:last] - start, function)]

        return np.concatenate(reduce_lazy_values(*self._per_partition(work, ()), add))

    def without_target(self) -> Self:
        arrays = {name: array for name, array in self.arrays.items() if name != "y"}
        layout = replace(self.layout, precision=self.layout.precision[:-1])
        return replace(self, arrays=arrays, layout=layout)

    def n_merges(self, chunk_rows: int) -> int:
        sizes, task_rows = self.arrays["X"].chunks[0], self.layout.task_rows
        within = task_rows // chunk_rows + max(sizes) // task_rows
        return int(within + _FAN_IN * np.ceil(np.log(len(sizes)) / np.log(_FAN_IN)))
