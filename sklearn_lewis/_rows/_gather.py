"""Bring chosen rows or groups into memory, with large groups condensed."""

from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy.linalg import lapack

from .._types import Indices, Matrix
from ._chunk import Chunk
from ._interface import WORKSPACE_FLOATS, Rows

_Pieces = list[tuple[Matrix, Indices]]

# An array, or a block of rows that stands for one.
_Stack = TypeVar("_Stack", bound=Sized, covariant=True)


@dataclass(frozen=True)
class Gathered(Generic[_Stack]):
    """Rows in memory. With groups, those of group j start at ``starts[j]``."""

    rows: _Stack
    starts: Indices | None = None

    @property
    def sizes(self) -> Indices:
        if self.starts is None:
            return np.ones(len(self.rows), dtype=np.intp)
        return np.diff(self.starts, append=len(self.rows))

    def total(self, per_row: Matrix) -> Matrix:
        """Add up within each group."""
        return per_row if self.starts is None else np.add.reduceat(per_row, self.starts)

    def spread(self, per_unit: np.ndarray) -> np.ndarray:
        """Give each row the value of its group."""
        return per_unit if self.starts is None else np.repeat(per_unit, self.sizes)


def gather(
    rows: Rows, units: Indices, function: Callable[[Chunk], Matrix], width: int
) -> Gathered[Matrix]:
    """Collect ``function`` of the rows, or of the groups, at these sorted positions.

    A group of more than ``width`` rows becomes ``width`` rows with the same Gram
    matrix, and so with the same norm under every linear map.
    """
    sizes = rows.layout.group_sizes
    if sizes is None:
        return Gathered(rows.take(units, function))
    is_chosen = np.zeros(len(sizes), dtype=bool)
    is_chosen[units] = True
    condensed_sizes = np.minimum(sizes[units], width)
    most_rows = int(1.5 * condensed_sizes.sum()) + rows.layout.chunk_rows

    def on_chunk(chunk: Chunk) -> _Pieces:
        chosen = chunk[np.flatnonzero(is_chosen[chunk.groups])]
        assert chosen.groups is not None
        return [(function(chosen), chosen.groups)]

    def merge(left: _Pieces, right: _Pieces) -> _Pieces:
        pieces = left + right
        crowded = sum(len(groups) for _, groups in pieces) > most_rows
        return [_condense(pieces)] if crowded else pieces

    block = _condense(rows.reduce(on_chunk, combine=merge))[0]
    return Gathered(block, np.cumsum(condensed_sizes) - condensed_sizes)


def _condense(pieces: _Pieces) -> tuple[Matrix, Indices]:
    """Sort rows by group, and replace each tall group by the R of its QR."""
    groups = np.concatenate([groups for _, groups in pieces])
    block = np.concatenate([block for block, _ in pieces])
    width = block.shape[1]
    order = np.argsort(groups, kind="stable")
    groups = groups[order]
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    sizes = np.diff(starts, append=len(groups))
    upper = np.triu(np.ones((width, width)))
    for start, size in zip(starts[sizes > width], sizes[sizes > width], strict=True):
        members = order[start : start + size]
        block[members[:width]] = lapack.dgeqrf(block[members])[0][:width] * upper
    kept = np.arange(len(groups)) - np.repeat(starts, sizes) < width
    return block[order[kept]], groups[kept]


def group_spectra(
    rows: Rows, function: Callable[[Chunk], Matrix], width: int
) -> Iterator[tuple[Indices, Matrix]]:
    """Yield groups of one size at a time, with their singular values, largest first."""
    assert rows.layout.group_sizes is not None
    floats = np.cumsum(np.minimum(rows.layout.group_sizes, width) * width)
    batch_starts = np.flatnonzero(np.diff(floats // WORKSPACE_FLOATS)) + 1
    for units in np.split(np.arange(len(floats)), batch_starts):
        gathered = gather(rows, units, function, width)
        assert gathered.starts is not None
        sizes = gathered.sizes
        for size in np.unique(sizes):
            members = gathered.starts[sizes == size, None] + np.arange(size)
            blocks = gathered.rows[members]
            yield units[sizes == size], np.linalg.svd(blocks, compute_uv=False)
