"""Rows of an array, a memory map or a CSR matrix, read by several threads."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .._types import ROUNDOFF, Indices, Matrix, Summary, Values, Vector
from ._chunk import Chunk
from ._group_grams import GroupGrams, condense
from ._interface import Layout, Rows
from ._threads import ordered_map
from ._values import add


@dataclass
class MemoryRows(Rows):
    """All rows as one `Chunk`, which is cut into views as it is read."""

    whole: Chunk
    layout: Layout
    threaded: bool = True
    # What sparse chunks remember of X alone, by their rows. Copies of this share it.
    _of_features: dict[tuple[int, int], dict[str, Any]] = field(default_factory=dict)
    _kept: dict[int, Chunk] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, X: Matrix, groups: Indices | None = None) -> Self:
        """Wrap a float64 matrix of our own making. Groups are numbered from 0."""
        sizes = None if groups is None else np.bincount(groups)
        layout = Layout(len(X), np.full(X.shape[1], 2 * ROUNDOFF), sizes)
        return cls(Chunk(X, groups=groups), layout)

    def _chunk(self, rows: slice) -> Chunk:
        if not self.layout.sparse_chunk_rows:
            return self.whole[rows]
        if rows.start not in self._kept:
            shared = self._of_features.setdefault((rows.start, rows.stop), {})
            self._kept[rows.start] = self.whole[rows].as_sparse().sharing(shared)
        return self._kept[rows.start]

    def _tasks(
        self,
        function: Callable[[slice], Any],
        finish: Callable[[Iterator[Any]], Any],
        chunk_rows: int | None,
    ) -> Iterator[Any]:
        """Yield, for each task, ``finish`` of the results on its chunks."""
        n_rows, task_rows = len(self.whole), self.layout.task_rows
        size = self.layout.sparse_chunk_rows or chunk_rows or self.layout.chunk_rows

        def run(first: int) -> Any:
            last = min(first + task_rows, n_rows)
            starts = range(first, last, size)
            return finish(function(slice(i, min(i + size, last))) for i in starts)

        return ordered_map(run, range(0, n_rows, task_rows), threaded=self.threaded)

    def reduce(
        self,
        function: Callable[..., Summary],
        *values: Values,
        combine: Callable[[Any, Any], Any] = add,
        chunk_rows: int | None = None,
    ) -> Summary:
        def on_chunk(rows: slice) -> Summary:
            return function(self._chunk(rows), *(column[rows] for column in values))

        fold = functools.partial(functools.reduce, combine)
        return _fold_pairwise(combine, self._tasks(on_chunk, fold, chunk_rows))

    def map(
        self,
        function: Callable[..., Matrix],
        *values: Values,
        width: int | None = None,
        chunk_rows: int | None = None,
    ) -> Values:
        def paired(*arguments: Any) -> tuple[int, Matrix]:
            return 0, function(*arguments)

        both = self.reduce_and_map(paired, *values, width=width, chunk_rows=chunk_rows)
        return both[1]

    def reduce_and_map(
        self,
        function: Callable[..., tuple[Summary, Matrix]],
        *values: Values,
        combine: Callable[[Any, Any], Any] = add,
        width: int | None = None,
        chunk_rows: int | None = None,
    ) -> tuple[Summary, Values]:
        n_rows = len(self.whole)
        # Each of a few columns is mostly read on its own.
        order: Any = "F" if width in (2, 3) else "C"
        mapped = np.empty(n_rows if width is None else (n_rows, width), order=order)

        def store(chunk: Chunk, destination: Matrix, *parts: Vector) -> Summary:
            summary, destination[...] = function(chunk, *parts)
            return summary

        total = self.reduce(
            store, mapped, *values, combine=combine, chunk_rows=chunk_rows
        )
        return total, mapped

    def group_sums(
        self,
        function: Callable[[Chunk], tuple[Indices, Matrix]],
        shape: tuple[int, ...],
        *,
        ufunc: np.ufunc = np.add,
    ) -> Matrix:
        totals = np.full(shape, 0.0 if ufunc is np.add else -np.inf)
        # A total per task is quicker than one long sum, and rounds less.
        binned = ufunc is np.add and self.layout.bins_groups

        def finish(results: Iterator[tuple[Indices, Matrix]]) -> Any:
            slots, terms = map(np.concatenate, zip(*results, strict=True))
            if len(shape) == 2:  # The flat forms of `at` and `bincount` are fast.
                slots = slots[:, None] * shape[1] + np.arange(shape[1])
            if binned:
                return np.bincount(slots.ravel(), terms.ravel(), totals.size)
            return slots.ravel(), terms.ravel()

        flat = totals.reshape(-1)
        for part in self._tasks(lambda rows: function(self._chunk(rows)), finish, None):
            if binned:
                flat += part
            else:
                ufunc.at(flat, *part)
        return totals

    def group_grams(
        self, function: Callable[[Chunk], Matrix], width: int
    ) -> GroupGrams:
        shape = self.layout.n_units, width
        packed = condense(self.whole, function, shape, threaded=self.threaded)
        return GroupGrams(packed, width)

    def take(self, positions: Indices, function: Callable[[Chunk], Matrix]) -> Matrix:
        size = self.layout.chunk_rows
        first = function(self.whole[positions[:size]])
        found = np.empty((len(positions), *first.shape[1:]), dtype=first.dtype)
        found[:size] = first
        for start in range(size, len(positions), size):
            rows = slice(start, start + size)
            found[rows] = function(self.whole[positions[rows]])
        return found

    def without_target(self) -> Self:
        layout = replace(self.layout, precision=self.layout.precision[:-1])
        return replace(self, whole=replace(self.whole, y=None), layout=layout)

    def with_features(self, columns: Indices) -> Self:
        whole = replace(self.whole, X=self.whole.X[:, columns])
        layout = self.layout.with_features(columns)
        return replace(self, whole=whole, layout=layout, _of_features={})

    def n_merges(self, chunk_rows: int) -> int:
        n_rows, task_rows = len(self.whole), self.layout.task_rows
        n_tasks = n_rows // task_rows + 1
        return min(n_rows, task_rows) // chunk_rows + n_tasks.bit_length()


def _fold_pairwise(combine: Callable[[Any, Any], Any], items: Iterator[Any]) -> Any:
    """Combine in order, as a balanced tree, so that rounding grows as a logarithm."""
    pending: list[Any] = []
    for count, item in enumerate(items, start=1):
        pending.append(item)
        while count % 2 == 0:
            pending[-2:] = [combine(*pending[-2:])]
            count //= 2
    return functools.reduce(lambda right, left: combine(left, right), pending[::-1])
