"""Decide whether rows are sparse enough, and find their rank and their basis."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._draw import fixed_uniform
from .._rows import (
    MOST_DENSE_COLUMNS,
    WORKSPACE_FLOATS,
    Basis,
    Chunk,
    Rows,
    Table,
    above_noise,
    check_dense_width,
    column_noise,
    find_basis,
    symmetric_power,
)
from .._types import Indices, Matrix, Vector
from ._basis import SparseBasis
from ._columns import DENSE_SHARE, Columns, split_columns
from ._factor import Factor
from ._gram import SplitGram
from ._matrix import SplitMatrix
from ._null import NullSpace, null_steps, pivots_of, without_traces

# Below these sizes dense products are as quick. Work is rows times columns squared.
_FEWEST_COLUMNS = 48
_LEAST_WORK = 1e7

# Beyond this work the dense way takes minutes. A near miss then gets a warning.
_MOST_WORK, _NEAR_MISS = 1e11, 1e-5

# The most that a mean row may hold, as shares of all columns: of dense columns, and of
# entries in sparse ones. They are judged from a few rows.
_MOST_DENSE, _MOST_ENTRIES = 1 / 2, 1 / 8
_JUDGED_ROWS = 256

# A chunk is long enough that its Gram matrix costs little to hand over.
_CHUNK_ROWS = 45_000
_CHUNK_ROWS_PER_COLUMN = 40

# Shares of a column's squared norm that the columns before it do not explain. Below
# the first it may be dependent. Below the second it harms the condition, so a few such
# columns are treated as dense.
_DEPENDENT, _WEAK = 1e-10, 2e-3
_MOST_WEAK, _MOST_DOUBTFUL = 4, 40
_N_PROBES = 2

# Dense columns that keep this much beside the sparse ones need no second look.
_CLEARLY_INDEPENDENT = 1e-4
_DENSE_ROUNDING = 1e-13

_NONE = np.empty(0, dtype=np.intp)


def find_sparse_basis(
    rows: Rows, n_columns: int, *, by_unit: bool = False
) -> tuple[Rows, SparseBasis] | None:
    """Return the rows in sparse chunks and a basis of their first ``n_columns``.

    None says to take the dense way. As there, row factors only remove rows.
    """
    if not _is_mostly_zeros(rows):
        return None
    rows = rows.in_sparse_chunks(_chunk_rows(rows))
    if (found := split_columns(rows, n_columns, by_unit=by_unit)) is None:
        return None
    columns: Columns = found
    check_dense_width(columns.corner_size, columns.n_levels)
    gram = rows.reduce(lambda chunk: _sparse_rows(columns, chunk).gram())
    dependent, weak = _spare_columns(gram)
    factor = Factor(replace(gram, unused=dependent), ridge=0.0)
    if not _are_dependent(rows, columns, factor):
        if len(dependent) > _MOST_DOUBTFUL:
            return None
        dependent, weak = _NONE, np.concatenate([dependent, weak])
    kept = factor
    if len(weak):
        kept = Factor(replace(gram, unused=np.union1d(dependent, weak)), ridge=0.0)
        moved = columns.sparse[columns.n_levels + weak]
        columns = replace(columns, dense=np.union1d(columns.dense, moved))
    basis, dense_null = _whiten_dense(rows, columns, kept)

    def null_vectors() -> Iterator[Any]:
        norms = np.sqrt(columns.counts) * columns.largest
        size = max(WORKSPACE_FLOATS // len(norms), 1)
        for first in range(0, len(dependent), size):
            chosen = dependent[first : first + size]
            steps = null_steps(factor, chosen, np.eye(len(chosen)))
            padded = np.pad(steps, [(0, basis.tail.shape[1]), (0, 0)])
            yield without_traces(basis.coefficients(padded), norms)
        if dense_null.size:
            yield without_traces(dense_null, norms)

    return rows, replace(basis, null=NullSpace(null_vectors))


def is_worth_making_dense(rows: Rows, reached: float) -> bool:
    """Say whether to go on with dense rows, when sparse ones proved only this much."""
    n_rows, n_columns = rows.layout.n_rows, rows.layout.n_columns
    is_slow = n_rows * n_columns**2 > _MOST_WORK and reached <= _NEAR_MISS
    return n_columns <= MOST_DENSE_COLUMNS and not is_slow


def _is_mostly_zeros(rows: Rows) -> bool:
    n_rows, n_columns = rows.layout.n_rows, rows.layout.n_columns
    if n_columns > MOST_DENSE_COLUMNS:
        return True
    if n_columns < _FEWEST_COLUMNS or n_rows * n_columns**2 < _LEAST_WORK:
        return False
    positions = np.unique((fixed_uniform(0, _JUDGED_ROWS) * n_rows).astype(np.intp))
    counts = rows.take(positions, Chunk.pattern).sum(axis=0)
    is_dense = counts > DENSE_SHARE * max(counts.max(), len(positions) / 2)
    entries = counts[~is_dense].sum() / len(positions)
    return is_dense.mean() <= _MOST_DENSE and entries <= _MOST_ENTRIES * n_columns


def _chunk_rows(rows: Rows) -> int:
    """Return a size that cuts the rows into one chunk, or into an even number."""
    n_rows, n_columns = rows.layout.n_rows, rows.layout.n_columns
    if n_rows <= _CHUNK_ROWS:
        return n_rows
    most = max(_CHUNK_ROWS, _CHUNK_ROWS_PER_COLUMN * n_columns)
    return -(-n_rows // (2 * -(-n_rows // (2 * most))))


def _sparse_rows(columns: Columns, chunk: Chunk) -> SplitMatrix:
    return SplitMatrix(columns.sparse_block(chunk), np.empty((len(chunk), 0)), _NONE)


def _spare_columns(gram: SplitGram) -> tuple[Indices, Indices]:
    """Return the columns that seem dependent, and the weakest of the others."""
    if not gram.corner.size:
        return _NONE, _NONE
    order, shares = pivots_of(gram, _DEPENDENT)
    weak = order[: len(shares)][shares < _WEAK]
    return np.sort(order[len(shares) :]), weak[-_MOST_WEAK:]


def _are_dependent(rows: Rows, columns: Columns, factor: Factor) -> bool:
    """Test the unused columns on the rows, since a Gram matrix blurs what is left."""
    unused, norms = factor.gram.unused, np.sqrt(factor.gram.diagonal())
    if not len(unused):
        return True
    amounts = 1 + fixed_uniform(0, len(unused) * _N_PROBES).reshape(-1, _N_PROBES)
    steps = null_steps(factor, unused, amounts / norms[factor.n_levels + unused, None])

    def on_chunk(chunk: Chunk) -> tuple[Vector, Matrix]:
        block = columns.sparse_block(chunk)
        left = block.csr @ steps
        return np.einsum("ij,ij->j", left, left), block.transposed @ left

    squares, moments = rows.reduce(on_chunk)
    squares -= np.einsum("ij,ij->j", moments, factor.solve(moments))
    noise = column_noise(rows.layout.precision)[columns.sparse] * norms
    sizes = np.sqrt(np.abs(squares)) / np.linalg.norm(noise * steps.T, axis=1)
    return bool(above_noise(sizes, columns.n_terms).max() <= 1)


def _whiten_dense(
    rows: Rows, columns: Columns, factor: Factor
) -> tuple[SparseBasis, Matrix]:
    """Return the basis, and the combinations with dense columns that are zero."""
    width, precision = len(columns.dense), rows.layout.precision[columns.dense]
    head = Basis(np.zeros((0, 0)), np.zeros((0, 0)))
    if width:
        block = rows.map(columns.dense_block, width=width)
        head = find_basis(Table(block, precision).rows()).rounding_below(
            _DENSE_ROUNDING
        )
    projection = np.zeros((len(columns.sparse), head.rank))
    unused, identity = factor.gram.unused, np.eye(head.rank)
    basis = SparseBasis(columns, unused, head, projection, identity, NullSpace())
    if not width:
        return basis, np.zeros((0, 0))

    def projected(basis: SparseBasis) -> tuple[SparseBasis, Matrix]:
        """Take the sparse columns' part out, and return the Gram matrix of the rest."""

        def on_chunk(chunk: Chunk) -> tuple[Matrix, Matrix]:
            Y = basis(chunk)
            return Y.block.transposed @ Y.dense, Y.dense.T @ Y.dense

        moments, gram = rows.reduce(on_chunk)
        change = factor.solve(moments)
        moved = replace(basis, projection=basis.projection + change, tail=+identity)
        return moved, gram - moments.T @ change

    basis, gram = projected(basis)
    units = np.hypot.reduce(head.inverse, axis=0) * column_noise(precision)
    least = max(
        _CLEARLY_INDEPENDENT, (100 * np.linalg.norm(units * head.matrix.T)) ** 2
    )
    if head.rank == width and np.linalg.eigvalsh(gram)[0] > least:
        return replace(basis, tail=symmetric_power(gram, -1 / 2)), np.zeros((0, 0))

    basis = projected(basis)[0]  # Again, for the rounding of the first time.
    triangle = rows.reduce(
        lambda chunk: np.linalg.qr(basis(chunk).dense, mode="r"),
        combine=lambda a, b: np.linalg.qr(np.vstack([a, b]), mode="r"),
    )
    _, singular, right = np.linalg.svd(triangle @ head.inverse / units)
    rank = np.count_nonzero(above_noise(singular, len(columns.counts)) > 1)
    directions = right.T / units[:, None]
    tail = head.inverse @ directions[:, :rank] / singular[:rank]
    null = np.zeros((len(columns.counts), width - rank))
    explained = basis.projection @ (head.inverse @ directions[:, rank:])
    null[columns.sparse] = -explained / columns.largest[columns.sparse, None]
    null[columns.dense] += directions[:, rank:]
    return replace(basis, tail=tail), null
