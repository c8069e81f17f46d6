"""Rows of Dask arrays. Each partition is read by the in-memory code, on a worker."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._types import Indices, Matrix, Summary, Values
from ._chunk import Chunk
from ._group_grams import GroupGrams
from ._interface import Layout, Rows
from ._lazy import FAN_IN, map_lazy_values, reduce_lazy_values
from ._memory import MemoryRows
from ._values import add, positions_within


@dataclass
class DaskRows(Rows):
    """Dask arrays with the same chunks of rows, by the field of `Chunk` they fill."""

    arrays: dict[str, Any]
    intercept: bool
    layout: Layout
    is_lazy = True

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

    def group_grams(
        self, function: Callable[[Chunk], Matrix], width: int
    ) -> GroupGrams:
        def work(rows: Rows) -> Matrix:
            return rows.group_grams(function, width).packed

        packed = reduce_lazy_values(*self._per_partition(work, ()), add)
        return GroupGrams(packed, width)

    def take(self, positions: Indices, function: Callable[[Chunk], Matrix]) -> Matrix:
        def work(rows: MemoryRows) -> list[Matrix]:
            own = positions_within(positions, rows.whole.start, len(rows.whole))
            return [rows.take(own, function)]

        return np.concatenate(reduce_lazy_values(*self._per_partition(work, ()), add))

    def without_target(self) -> Self:
        arrays = {name: array for name, array in self.arrays.items() if name != "y"}
        layout = replace(self.layout, precision=self.layout.precision[:-1])
        return replace(self, arrays=arrays, layout=layout)

    def with_features(self, columns: Indices) -> Self:
        X = self.arrays["X"]
        X = X.map_blocks(
            lambda block: block[:, columns],
            chunks=(X.chunks[0], (len(columns),)),
            meta=np.empty((0, 0)),
        )
        layout = self.layout.with_features(columns)
        return replace(self, arrays=self.arrays | {"X": X}, layout=layout)

    def n_merges(self, chunk_rows: int) -> int:
        sizes, task_rows = self.arrays["X"].chunks[0], self.layout.task_rows
        within = task_rows // chunk_rows + max(sizes) // task_rows
        return int(within + FAN_IN * np.ceil(np.log(len(sizes)) / np.log(FAN_IN)))
