"""Decide whether rows are sparse enough, and find their rank and their basis."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._draw import fixed_uniform
from .._rows import (
    MOST_DENSE_COLUMNS,
    WORKSPACE_FLOATS,
    Chunk,
    Dropped,
    Rows,
    above_stored_rounding,
    check_dense_width,
    exact_scales,
    probe_amounts,
    typical_entries,
)
from .._types import Indices, Matrix, Values
from ._basis import SparseBasis
from ._columns import DENSE_SHARE, Columns, split_columns
from ._dense_columns import whiten_dense_columns
from ._factor import Factor
from ._null import NullSpace, as_sparse_vectors, null_steps
from ._spare_columns import find_spare_columns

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


def find_sparse_basis(rows: Rows) -> tuple[Rows, SparseBasis] | None:
    """Return the rows in sparse chunks and their basis, by the rule of `find_basis`.

    None says to take the dense way. As there, row factors only remove rows.
    """
    found = resolve_sparse_basis(rows, rows.layout.n_columns)
    if found is None:
        return None
    rows, basis, dropped = found
    dropped.warn_unless_rounding()
    head = basis.dense_coefficients()
    rotation, is_kept = above_stored_rounding(dropped, head)
    if is_kept.all():
        return rows, basis
    rounding = as_sparse_vectors(head @ rotation[:, ~is_kept], dropped.norms)
    tail = basis.tail @ rotation[:, is_kept]
    return rows, replace(basis, tail=tail, null=basis.null.joined(rounding))


def resolve_sparse_basis(
    rows: Rows, n_columns: int, *, by_unit: bool = False
) -> tuple[Rows, SparseBasis, Dropped] | None:
    """Do as `resolve_basis` does for the first ``n_columns``, or return None.

    With ``by_unit``, the levels never share a group. Sparse columns that depend on
    others within the precision of the rows are dropped here too.
    """
    if not _is_mostly_zeros(rows):
        return None
    rows = rows.in_sparse_chunks(_chunk_rows(rows))
    if (columns := split_columns(rows, n_columns, by_unit=by_unit)) is None:
        return None
    check_dense_width(columns.corner_size, columns.n_levels)
    if (spare := find_spare_columns(rows, columns)) is None:
        return None
    moved = columns.sparse[columns.n_levels + spare.weak]
    columns = replace(columns, dense=np.union1d(columns.dense, moved))
    dense = whiten_dense_columns(rows, columns, spare.kept)
    basis, norms = dense.basis, dense.norms

    def combinations(chosen: Indices, amounts: Matrix) -> Matrix:
        """Return amounts of some dependent columns, less their fit by the others."""
        steps = null_steps(spare.independent, chosen, amounts)
        return basis.coefficients(np.pad(steps, [(0, basis.tail.shape[1]), (0, 0)]))

    probes = combinations(spare.dependent, _amounts(rows, columns, spare.dependent))
    fit = partial(_least_squares, rows, basis, spare.kept)
    dropped = Dropped(rows, np.hstack([probes, dense.null]), norms, dense.root, fit)
    dense_null = dropped.refined(dense.null)  # Now, lest the basis hold on to the rows.

    def null_vectors() -> Iterator[Any]:
        size = max(WORKSPACE_FLOATS // len(norms), 1)
        for first in range(0, len(spare.dependent), size):
            chosen = spare.dependent[first : first + size]
            yield as_sparse_vectors(combinations(chosen, np.eye(len(chosen))), norms)
        if dense_null.size:
            yield as_sparse_vectors(dense_null, norms)

    return rows, replace(basis, null=NullSpace(null_vectors)), dropped


def _amounts(rows: Rows, columns: Columns, dependent: Indices) -> Matrix:
    """Return `probe_amounts` for sparse columns, which are divided by their largest.

    In the table's units they are whole numbers times a power of two. That power brings
    a typical entry near 1, lest a column with a few huge ones vanish in a sum.
    """
    amounts = probe_amounts(len(dependent))
    positions = columns.sparse[columns.n_levels + dependent]
    largest = sizes = columns.largest[positions]
    if amounts.shape[1] < len(amounts):
        typical = typical_entries(rows)[positions]
        sizes = np.where(typical > 0, typical, largest)
    return (largest * exact_scales(sizes))[:, None] * amounts


def _least_squares(
    rows: Rows, basis: SparseBasis, sparse_factor: Factor, values: Values
) -> Matrix:
    """Solve in a basis whose dense columns are orthonormal, and apart from the rest."""
    steps = rows.reduce(lambda chunk, own: own.T @ basis(chunk), values).T
    width = len(basis.columns.sparse)
    steps[:width] = sparse_factor.solve(steps[:width])
    return basis.coefficients(steps)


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
