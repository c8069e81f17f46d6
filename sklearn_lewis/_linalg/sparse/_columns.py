"""Sort the columns of sparse rows into levels, other sparse columns and dense ones.

The *levels* are the largest set of columns found that never share a row, as those of
one categorical variable. Their block of any Gram matrix is diagonal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._rows import Chunk, Rows, exact_scales
from ..._types import Indices, Matrix, Vector
from .._square import MOST_DENSE_COLUMNS
from ._block import SparsePart
from ._products import entry_rows, with_data

# The share of rows with an entry above which a column is quicker as dense.
DENSE_SHARE = 0.5

# The largest ratio of two entries of a sparse column. Beyond, squares could underflow.
_WIDEST_RANGE = 1e100

# The *corner* of a Gram matrix is the block of all columns but the levels. Up to this
# order it costs less to factor than a search for scattered levels does.
_SMALL_CORNER = 500
_MOST_VOTES = 6  # The rounds of that search.

# The *cross* block, where the levels meet the other columns, is stored in full up to
# _CROSS_FLOATS_PER_ROW * n_rows floats, clipped to the range _CROSS_FLOATS.
_CROSS_FLOATS_PER_ROW = 8
_CROSS_FLOATS = (200_000, 16_000_000)


@dataclass(frozen=True)
class Columns:
    """Positions in ``[X, 1, y]``. Columns of zeros are in neither list."""

    sparse: Indices  # The levels come first.
    dense: Indices
    n_levels: int
    counts: Indices  # Of the entries in each column of [X, 1, y].
    largest: Vector  # Each column's largest entry in size. It divides a sparse one.
    n_terms: int  # The most entries in a row of [X, 1, y].
    is_cross_dense: bool

    @property
    def corner_size(self) -> int:
        return len(self.sparse) - self.n_levels + len(self.dense)

    @property
    def exact_scales(self) -> Vector:
        """The powers of two that bring `largest` near 1."""
        return exact_scales(self.largest)

    def sparse_part(self, chunk: Chunk) -> SparsePart:
        def build() -> SparsePart:
            csr = chunk.X[:, self.sparse]
            csr = with_data(csr, csr.data / self.largest[self.sparse][csr.indices])
            return SparsePart(csr, self.n_levels, self.is_cross_dense)

        return chunk.of_columns(f"beside {self.n_levels} levels", self.sparse, build)

    def dense_block(self, chunk: Chunk) -> Matrix:
        n_features = chunk.X.shape[1]
        features = self.dense[self.dense < n_features]
        own = chunk.of_columns(
            "dense", features, lambda: chunk.X[:, features].toarray(order="F")
        )
        has_target = chunk.y is not None and chunk.n_columns - 1 in self.dense
        y = chunk.y if has_target else None
        return Chunk(own, chunk.intercept, y, chunk.log_scale).dense()


def split_columns(
    rows: Rows, n_columns: int, *, by_unit: bool, is_quick: bool = False
) -> Columns | None:
    """Split the first ``n_columns``, or return None if their entries do not suit.

    With ``by_unit``, the levels never share a group either. With ``is_quick``, they are
    only looked for among neighbouring columns.
    """
    layout = rows.layout
    counts, largest, smallest, n_terms, n_features = rows.reduce(
        _count_entries, combine=_merge_counts
    )
    counts[n_columns:] = 0
    is_extreme = largest[:n_features] / _WIDEST_RANGE > smallest
    if is_extreme.any() and layout.n_columns <= MOST_DENSE_COLUMNS:
        return None
    n_kept = counts[n_features] if n_columns > n_features else layout.n_rows
    is_sparse = (counts > 0) & (counts <= DENSE_SHARE * max(n_kept, counts.max()))
    is_sparse[:n_features] &= ~is_extreme
    is_sparse[n_features:] = False
    if not is_sparse.any():
        return None
    is_level = _longest_run(rows, is_sparse)
    if not is_quick and np.count_nonzero(is_sparse & ~is_level) > _SMALL_CORNER:
        is_level = max(is_level, _rarest_first(rows, is_sparse, counts), key=np.sum)
    if by_unit and layout.group_sizes is not None:
        is_level = _apart_in_groups(rows, is_level)
    levels, others = np.flatnonzero(is_level), np.flatnonzero(is_sparse & ~is_level)
    most_floats = np.clip(_CROSS_FLOATS_PER_ROW * layout.n_rows, *_CROSS_FLOATS)
    return Columns(
        sparse=np.concatenate([levels, others]),
        dense=np.flatnonzero((counts > 0) & ~is_sparse),
        n_levels=len(levels),
        counts=counts,
        largest=largest,
        n_terms=n_terms,
        is_cross_dense=bool(len(levels) * len(others) <= most_floats),
    )


def _count_entries(chunk: Chunk) -> tuple[Any, ...]:
    """Return the columns' counts and extremes, the longest row, and the width of X."""
    X, added = chunk.X, chunk.added()
    n_features = X.shape[1]
    counts = np.bincount(X.indices, minlength=chunk.n_columns)
    counts[n_features:] = np.count_nonzero(added, axis=0)
    smallest = np.full(n_features, np.inf)
    np.minimum.at(smallest, X.indices, np.abs(X.data))
    n_terms = int(np.diff(X.indptr).max()) + added.shape[1]
    return counts, chunk.largest_entries(), smallest, n_terms, n_features


def _merge_counts(left: Any, right: Any) -> tuple[Any, ...]:
    ways: Any = (np.add, np.maximum, np.minimum, max, max)
    return tuple(way(a, b) for way, a, b in zip(ways, left, right, strict=True))


def _entries_in(chunk: Chunk, is_chosen: np.ndarray) -> tuple[Indices, Indices]:
    """Return the rows and the columns of the entries in some columns."""
    at = np.flatnonzero(is_chosen[chunk.X.indices])
    return entry_rows(chunk.X)[at], chunk.X.indices[at]


def _longest_run(rows: Rows, is_sparse: np.ndarray) -> np.ndarray:
    """Find the most neighbouring columns that share no row, as encoders make them."""
    size = len(is_sparse)

    def next_sharing(chunk: Chunk) -> Indices:
        own, columns = _entries_in(chunk, is_sparse)
        at = np.flatnonzero(own[:-1] == own[1:])
        nearest = np.full(size, size, dtype=columns.dtype)
        np.minimum.at(nearest, columns[at], columns[at + 1])
        return nearest

    nearest = rows.reduce(next_sharing, combine=np.minimum)
    stops = np.minimum.accumulate(nearest[::-1])[::-1]
    n_before = np.append(0, np.cumsum(is_sparse))
    first = np.argmax(n_before[stops] - n_before[:-1])
    return is_sparse & (first <= np.arange(size)) & (np.arange(size) < stops[first])


def _rarest_first(rows: Rows, is_sparse: np.ndarray, counts: Indices) -> np.ndarray:
    """Find levels in any order: take each column that is the rarest in all its rows."""
    ranks = np.argsort(np.argsort(counts, kind="stable"))
    is_level, is_open = np.zeros_like(is_sparse), is_sparse
    for _ in range(_MOST_VOTES):
        keys = np.where(is_level, 1.0, np.where(is_open, -ranks, -np.inf))
        rivals = _best_rivals(rows, keys, by_group=False)
        is_open = is_open & (rivals < 1)
        is_level = is_level | (is_open & (rivals == keys))
        if not (is_open := is_open & ~is_level).any():
            break
    return is_level


def _apart_in_groups(rows: Rows, is_level: np.ndarray) -> np.ndarray:
    """Keep the levels that are the last in all their groups."""
    keys = np.where(is_level, np.arange(len(is_level)), -np.inf)
    return is_level & (_best_rivals(rows, keys, by_group=True) == keys)


def _best_rivals(rows: Rows, keys: Vector, *, by_group: bool) -> Vector:
    """Return, for each column, the largest key in any row or group that it is in."""
    is_chosen = keys > -np.inf

    def per_row(chunk: Chunk) -> Vector:
        own, columns = _entries_in(chunk, is_chosen)
        best = np.full(len(chunk), -np.inf)
        np.maximum.at(best, own, keys[columns])
        return best

    per_group = None
    if by_group:
        shape = (rows.layout.n_units,)
        per_group = rows.group_sums(
            lambda chunk: (chunk.groups, per_row(chunk)), shape, ufunc=np.maximum
        )

    def per_column(chunk: Chunk) -> Vector:
        own, columns = _entries_in(chunk, is_chosen)
        found = per_row(chunk) if per_group is None else per_group[chunk.groups]
        best = np.full(len(keys), -np.inf)
        np.maximum.at(best, columns, found[own])
        return best

    return rows.reduce(per_column, combine=np.maximum)
