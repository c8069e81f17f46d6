"""Condense each group of rows to its Gram matrix.

That matrix gives the group's norm under every linear map. So a solver can iterate on
the condensed groups, at a cost that does not grow with their rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._types import Indices, Matrix, Vector
from ._chunk import Chunk
from ._product import gram_matrix, gram_sum_depth
from ._threads import ordered_map

# The floats in a slab, within which rows are sorted by group. So a memory map is read
# at random only within a part that the memory holds.
_SLAB_FLOATS = 20_000_000

# About the floats in the rows that a thread condenses at a time, or their Gram
# matrices.
_TASK_FLOATS = 140_000


def packed_size(width: int) -> int:
    """Count the entries in the upper triangle of a square matrix."""
    return width * (width + 1) // 2


@dataclass(frozen=True)
class GroupGrams:
    """The Gram matrix ``B`` of each group, as a row that holds its upper triangle."""

    packed: Matrix
    width: int

    def __len__(self) -> int:
        return len(self.packed)

    @cached_property
    def _slots(self) -> Indices:
        """Where each entry of a matrix lies in a packed row."""
        slots = np.empty((self.width, self.width), dtype=np.intp)
        i, j = np.triu_indices(self.width)
        slots[i, j] = slots[j, i] = np.arange(len(i))
        return slots

    def matrices(self, groups: Indices | slice) -> Matrix:
        """Return the whole matrices of some groups."""
        return self.packed[groups].take(self._slots, axis=1)

    def traces(self, n_columns: int | None = None) -> Vector:
        """Return each group's squared norm, in all columns or in the first ones."""
        return self.packed[:, self._slots.diagonal()[:n_columns]].sum(axis=1)

    def inner_products(self, matrix: Matrix) -> Vector:
        """Return ``sum(B * matrix)`` for each group."""
        return self.packed @ np.bincount(self._slots.ravel(), matrix.ravel())

    def map(self, function: Callable[[Matrix], Matrix]) -> Matrix:
        """Apply a function to stacks of the whole matrices, and join its results."""
        size = max(_TASK_FLOATS // self.width**2, 1)
        batches = [slice(first, first + size) for first in range(0, len(self), size)]
        parts = ordered_map(lambda batch: function(self.matrices(batch)), batches)
        return np.concatenate(list(parts))

    def total(self, weights: Vector) -> Matrix:
        """Return the weighted sum of the matrices, added up in short runs."""
        count, rest = divmod(len(self), self._run)
        whole = len(self) - rest
        runs = self.packed[:whole].reshape(count, self._run, -1)
        sums = (weights[:whole].reshape(count, 1, self._run) @ runs).sum(axis=(0, 1))
        return (sums + weights[whole:] @ self.packed[whole:])[self._slots]

    @property
    def _run(self) -> int:
        return int(len(self) ** 0.5)

    @property
    def total_depth(self) -> int:
        """Bound the additions that a group's term goes through in `total`."""
        return self._run + len(self) // self._run + 1


def condense(
    rows: Chunk,
    function: Callable[[Chunk], Matrix],
    shape: tuple[int, int],
    *,
    threaded: bool,
) -> Matrix:
    """Return the packed Gram matrices of ``function`` of the rows.

    ``shape`` holds the number of groups, and the width of what the function returns.
    """
    n_groups, width = shape
    packed = np.zeros((n_groups, packed_size(width)))
    slab_rows = _slab_rows(rows.n_columns)
    for start in range(0, len(rows), slab_rows):
        slab = rows[start : min(start + slab_rows, len(rows))]
        _add_slab(packed, slab, function, width, threaded)
    return packed


def condensing_depth(largest: int, n_rows: int, n_columns: int) -> int:
    """Bound the additions behind an entry of `condense`, for groups up to this size."""
    piece, n_slabs = _piece_rows(n_columns), n_rows // _slab_rows(n_columns) + 1
    return min(largest, gram_sum_depth(piece) + largest // piece + n_slabs)


def _slab_rows(n_columns: int) -> int:
    return _SLAB_FLOATS // n_columns


def _piece_rows(n_columns: int) -> int:
    return max(_TASK_FLOATS // n_columns, n_columns)


def _add_slab(
    packed: Matrix,
    slab: Chunk,
    function: Callable[[Chunk], Matrix],
    width: int,
    threaded: bool,
) -> None:
    """Multiply all pieces of one size in one call, so that small ones are quick."""
    assert slab.groups is not None
    longest = _piece_rows(slab.n_columns)
    # NumPy sorts integers of 16 bits or fewer by radix, several times as fast.
    codes = slab.groups.astype(np.min_scalar_type(len(packed)))
    order = np.argsort(codes, kind="stable").astype(np.int32)
    groups, starts, sizes = _pieces(np.bincount(slab.groups), longest)
    unlabelled = replace(slab, groups=None)
    upper = np.flatnonzero(np.triu(np.ones((width, width))))

    def on_pieces(own: Indices) -> Matrix:
        counts = sizes[own]
        offsets = np.cumsum(counts) - counts
        index = np.repeat(starts[own] - offsets, counts) + np.arange(counts.sum())
        Y = function(unlabelled[order[index].astype(np.intp)])
        grams = np.empty((len(own), width, width))
        firsts = np.flatnonzero(np.diff(counts, prepend=0)).tolist()
        for first, last in zip(firsts, [*firsts[1:], len(own)], strict=True):
            shape = last - first, counts[first], width
            run = Y[offsets[first] : offsets[first] + shape[0] * shape[1]]
            grams[first:last] = gram_matrix(run.reshape(shape))
        return grams.reshape(len(own), -1).take(upper, axis=1)

    # Whole pieces come first and fill a task each, so no task has a group twice.
    costs = np.maximum(sizes, width)
    numbers = (np.cumsum(costs) - costs) // longest
    tasks = np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(numbers)) + 1)
    parts = ordered_map(on_pieces, tasks, threaded=threaded)
    for own, part in zip(tasks, parts, strict=True):
        part += packed.take(groups[own], axis=0)
        packed[groups[own]] = part


def _pieces(sizes: Indices, longest: int) -> tuple[Indices, Indices, Indices]:
    """Cut groups into pieces. Return their groups, starts and sizes, largest first."""
    n_pieces = -(-sizes // longest)
    groups = np.repeat(np.arange(len(sizes)), n_pieces)
    before = np.arange(len(groups)) - (np.cumsum(n_pieces) - n_pieces)[groups]
    lengths = np.minimum(sizes[groups] - before * longest, longest)
    order = np.argsort(-lengths, kind="stable")
    return groups[order], (np.cumsum(lengths) - lengths)[order], lengths[order]
