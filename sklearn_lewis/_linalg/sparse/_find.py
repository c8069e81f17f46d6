"""Find the rank and the basis of rows that are mostly zeros."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._rows import WORKSPACE_FLOATS, Rows, exact_scales
from ..._types import Indices, Matrix, Values
from .._dropped import Dropped, probe_amounts
from .._rounding import typical_entries
from .._width import check_dense_width
from ..dense import above_stored_rounding
from ._basis import SparseBasis
from ._columns import Columns, split_columns
from ._dense_columns import whiten_dense_columns
from ._factor import SparseFactor
from ._null import NullSpace, as_sparse_vectors, null_steps
from ._spare_columns import find_spare_columns

# A chunk is long enough that its Gram matrix costs little to hand over.
_CHUNK_ROWS = 45_000
_CHUNK_ROWS_PER_COLUMN = 40


def find_sparse_basis(rows: Rows) -> tuple[Rows, SparseBasis] | None:
    """Return the rows in sparse chunks and their basis, or None if they do not suit.

    The rank is judged as `find_dense_basis` judges it. Row factors only remove rows.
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
    """Do as `resolve_dense_basis` does for the first ``n_columns``, or return None.

    With ``by_unit``, the levels never share a group. Sparse columns that depend on
    others within the precision of the rows are dropped here too.
    """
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
    rows: Rows, basis: SparseBasis, sparse_factor: SparseFactor, values: Values
) -> Matrix:
    """Solve in a basis whose dense columns are orthonormal, and apart from the rest."""
    steps = rows.reduce(lambda chunk, own: own.T @ basis(chunk), values).T
    width = len(basis.columns.sparse)
    steps[:width] = sparse_factor.solve(steps[:width])
    return basis.coefficients(steps)


def _chunk_rows(rows: Rows) -> int:
    """Return a size that cuts the rows into one chunk, or into an even number."""
    n_rows, n_columns = rows.layout.n_rows, rows.layout.n_columns
    if n_rows <= _CHUNK_ROWS:
        return n_rows
    most = max(_CHUNK_ROWS, _CHUNK_ROWS_PER_COLUMN * n_columns)
    return -(-n_rows // (2 * -(-n_rows // (2 * most))))
