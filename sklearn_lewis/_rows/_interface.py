"""What a solver may ask of its rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .._types import ROUNDOFF, Indices, Matrix, Summary, Values, Vector
from ._chunk import Chunk
from ._group_grams import GroupGrams, condensing_depth, packed_size
from ._joining import join_rows
from ._product import GRAM_BLOCK, exact_scales, gram_sum_depth
from ._values import add, positions_within

_MOST_NAMED = 8

INTERCEPT = "the intercept"  # The name of that column.


# The floats that a solver may hold in gathered rows. It works on a copy or two.
WORKSPACE_FLOATS = 1_600_000

# A chunk stays in cache, yet is long enough that threads seldom wait for the GIL.
_CHUNK_FLOATS = 280_000
_CHUNK_ROWS = (GRAM_BLOCK, 16_384)

# A thread's task is long enough to hide its hand-over, and short in memory.
_CHUNKS_PER_TASK = 2


def listed(labels: Sequence[str]) -> str:
    """Join the first few labels, and count the others."""
    n_more = len(labels) - _MOST_NAMED
    return ", ".join(labels[:_MOST_NAMED]) + f" and {n_more:,} more" * (n_more > 0)


@dataclass(frozen=True)
class ColumnNames:
    features: Sequence[object] = ()  # The names of a frame's columns, or positions.
    added: tuple[str, ...] = ()  # Of the columns that follow those.

    def describe(self, positions: Iterable[int]) -> str:
        """List the columns at these positions."""
        names = [*map(repr, self.features), *self.added]
        return listed(
            [names[position] if names else str(position) for position in positions]
        )


@dataclass(frozen=True)
class Layout:
    """What is known of the rows without reading them."""

    n_rows: int
    precision: Vector  # The machine epsilon that each column was stored with.
    group_sizes: Indices | None = None
    is_scaled: bool = False
    names: ColumnNames = field(default_factory=ColumnNames)
    sparse_chunk_rows: int | None = None  # Set by `Rows.in_sparse_chunks`.
    fixed_chunk_rows: int | None = None  # Set by `Rows.in_chunks_of`.
    categories: tuple[range, ...] = ()  # See `Table`.

    @property
    def n_columns(self) -> int:
        return len(self.precision)

    @property
    def n_features(self) -> int:
        """The number of columns before an intercept and a target."""
        return len(self.names.features) or self.n_columns

    def with_features(self, columns: Indices) -> "Layout":
        precision = np.append(
            self.precision[columns], self.precision[self.n_features :]
        )
        labels = [self.names.features[column] for column in columns.tolist()]
        names = replace(self.names, features=labels)
        return replace(self, precision=precision, names=names, categories=())

    @property
    def has_intercept(self) -> bool:
        return INTERCEPT in self.names.added

    @property
    def n_units(self) -> int:
        """The number of groups, or of rows where there are no groups."""
        return self.n_rows if self.group_sizes is None else len(self.group_sizes)

    @property
    def chunk_rows(self) -> int:
        if given := self.sparse_chunk_rows or self.fixed_chunk_rows:
            return given
        fewest, most = _CHUNK_ROWS
        return min(max(_CHUNK_FLOATS // self.n_columns // fewest, 1) * fewest, most)

    @property
    def task_rows(self) -> int:
        given = self.sparse_chunk_rows or self.fixed_chunk_rows
        return given or self.chunk_rows * _CHUNKS_PER_TASK

    @property
    def bins_groups(self) -> bool:
        """Whether groups are so few that each task can afford a total for each."""
        return self.n_units <= 4 * self.task_rows

    @property
    def condensed_share(self) -> float:
        """The size of the groups' Gram matrices over that of their rows.

        It is infinite without groups, and if the matrices would take too much memory.
        """
        floats = self.n_units * packed_size(self.n_columns)
        if self.group_sizes is None or floats > 2 * (WORKSPACE_FLOATS + self.n_rows):
            return np.inf
        return floats / (self.n_rows * self.n_columns)


class Rows(ABC):
    """Rows that can only be read a chunk at a time.

    Functions get a `Chunk` and then the matching part of each of ``values``. They may
    run in any thread or process, so they must not change or capture the rows.
    ``chunk_rows`` overrides the size that suits a matrix product.
    """

    layout: Layout
    is_lazy = False  # Whether each read computes the rows again.

    @abstractmethod
    def reduce(
        self,
        function: Callable[..., Summary],
        *values: Values,
        combine: Callable[[Any, Any], Any] = add,
        chunk_rows: int | None = None,
    ) -> Summary:
        """Combine ``function(chunk, ...)`` over all chunks, in the order of rows."""

    @abstractmethod
    def map(
        self,
        function: Callable[..., Matrix],
        *values: Values,
        width: int | None = None,
        chunk_rows: int | None = None,
    ) -> Values:
        """Return one number, or ``width`` numbers, per row. May be lazy."""

    def reduce_and_map(
        self,
        function: Callable[..., tuple[Summary, Matrix]],
        *values: Values,
        combine: Callable[[Any, Any], Any] = add,
        width: int | None = None,
        chunk_rows: int | None = None,
    ) -> tuple[Summary, Values]:
        """Do `reduce` and `map` of a function's two results, in one pass if it can."""

        def member(index: int) -> Callable[..., Any]:
            return lambda *arguments: function(*arguments)[index]

        return (
            self.reduce(member(0), *values, combine=combine, chunk_rows=chunk_rows),
            self.map(member(1), *values, width=width, chunk_rows=chunk_rows),
        )

    @abstractmethod
    def group_sums(
        self,
        function: Callable[[Chunk], tuple[Any, Matrix]],
        shape: tuple[int, ...],
        *,
        ufunc: np.ufunc = np.add,
    ) -> Matrix:
        """Add up the ``(slots, terms)`` of all chunks in an array of this shape."""

    @abstractmethod
    def group_grams(
        self, function: Callable[[Chunk], Matrix], width: int
    ) -> GroupGrams:
        """Return the Gram matrix of ``function`` of each group's rows, in one read."""

    @abstractmethod
    def take(self, positions: Indices, function: Callable[[Chunk], Matrix]) -> Matrix:
        """Apply ``function`` to the rows at these sorted positions, into memory."""

    @abstractmethod
    def without_target(self) -> Self:
        """Return the same rows without their last column, ``y``."""

    @abstractmethod
    def with_features(self, columns: Indices) -> Self:
        """Return a copy of the rows that has only these columns of ``X``."""

    @abstractmethod
    def n_merges(self, chunk_rows: int) -> int:
        """Bound the additions that a chunk's summary goes through in `reduce`."""

    def in_sparse_chunks(self, size: int) -> Self:
        """Return the rows in `Chunk.as_sparse` chunks, always of this size.

        In memory the chunks are kept, and so is what they remember.
        """
        rows: Any = self
        return replace(rows, layout=replace(self.layout, sparse_chunk_rows=size))

    def in_chunks_of(self, size: int) -> Self:
        """Return the rows in chunks of this size, each a task of its own."""
        rows: Any = self
        return replace(rows, layout=replace(self.layout, fixed_chunk_rows=size))

    def with_precision(self, precision: Vector) -> Self:
        """Return the same rows, to be judged as if they had these machine epsilons."""
        if np.array_equal(precision, self.layout.precision):
            return self
        rows: Any = self
        return replace(rows, layout=replace(self.layout, precision=precision))

    def as_float64(self) -> Self:
        return self.with_precision(np.full(self.layout.n_columns, 2 * ROUNDOFF))

    def take_chunk(self, positions: Indices) -> Chunk:
        """Bring the rows at these sorted positions into memory, without their factors.

        The rows must have a target. ``X`` is CSR if they are read in sparse chunks.
        """

        def on_chunk(chunk: Chunk) -> tuple[list[Any], list[Any]]:
            own = chunk[positions_within(positions, chunk.start, len(chunk))]
            return [own.X], [own.y]

        Xs, ys = self.reduce(on_chunk, chunk_rows=self.layout.task_rows)
        if self.layout.sparse_chunk_rows:
            X = Xs[0] if len(Xs) == 1 else join_rows(Xs)
        else:
            X = np.concatenate([Chunk(part).dense() for part in Xs])
        return Chunk(X, X.shape[1] + 1 < self.layout.n_columns, np.concatenate(ys))

    def unit_sums(
        self, function: Callable[[Chunk], Matrix], width: int | None = None
    ) -> Values:
        """Return ``function`` for each row, or its sum over each group."""
        layout = self.layout
        if layout.group_sizes is None:
            return self.map(function, width=width)
        shape = (layout.n_units,) if width is None else (layout.n_units, width)
        return self.group_sums(lambda chunk: (chunk.groups, function(chunk)), shape)

    def gram_depth(self, chunk_rows: int | None = None) -> int:
        """Bound the additions that a row's term goes through in a Gram matrix."""
        size = min(chunk_rows or self.layout.chunk_rows, self.layout.n_rows)
        return gram_sum_depth(size) + self.n_merges(size)

    def group_gram_depth(self) -> int:
        """Bound the additions that a row's term goes through in `group_grams`."""
        layout = self.layout
        assert layout.group_sizes is not None
        largest = int(layout.group_sizes.max())
        within = condensing_depth(largest, layout.n_rows, layout.n_columns)
        return within + self.n_merges(layout.chunk_rows)

    def group_sum_depth(self) -> int:
        """Bound the additions that one row's term goes through in `unit_sums`."""
        layout = self.layout
        if layout.group_sizes is None:
            return 0
        largest = int(layout.group_sizes.max())
        if layout.bins_groups:
            size = layout.task_rows  # The totals of tasks are added one by one.
            return min(largest, size + layout.n_rows // size + self.n_merges(size))
        return largest


def largest_log_factor(rows: Rows) -> float:
    """Return the largest size of the logarithm of a row's factor, zeros aside."""

    def on_chunk(chunk: Chunk) -> float:
        assert chunk.log_scale is not None
        return np.abs(chunk.log_scale[chunk.log_scale > -np.inf]).max(initial=0)

    return rows.reduce(on_chunk, combine=max) if rows.layout.is_scaled else 0.0


def column_scales(rows: Rows) -> Vector:
    """Return `exact_scales` of each column's largest entry, and 0 for a zero column."""
    largest = rows.reduce(Chunk.largest_entries, combine=np.maximum)
    return np.where(largest > 0, exact_scales(largest), 0.0)
