"""Find the rank and the basis of rows that are mostly zeros."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._rows import WORKSPACE_FLOATS, Chunk, Rows, Table, exact_scales
from ..._types import ROUNDOFF, Indices, Matrix, Values, Vector
from .._dropped import Dropped, probe_amounts
from .._rounding import typical_entries
from .._square import MOST_DENSE_COLUMNS, check_dense_width, has_few_rows
from ..dense import (
    DenseBasis,
    above_stored_rounding,
    in_echelon_form,
    resolution,
    resolve_dense_basis,
    symmetric_power,
)
from ._basis import SparseBasis
from ._columns import Columns, split_columns
from ._factor import SparseFactor
from ._null import NullSpace, as_sparse_vectors, null_steps
from ._spare_columns import find_spare_columns

# A chunk is long enough that its Gram matrix costs little to hand over.
_CHUNK_ROWS = 45_000
_CHUNK_ROWS_PER_COLUMN = 40

# Rows are long if their mean entries exceed _LONG_ROW and _LONG_SHARE of the columns.
_LONG_ROW, _LONG_SHARE = 16, 0.03


# The least eigenvalue of the whitened dense columns' Gram matrix, once the sparse ones
# are regressed out, at which their rank needs no second look.
_CLEARLY_INDEPENDENT = 1e-4
_DENSE_ROUNDING = 1e-13  # The most that whitening them may round in plain float64.


def find_sparse_basis(
    rows: Rows, *, warns: bool = True
) -> tuple[Rows, SparseBasis] | None:
    """Return the rows in sparse chunks and their basis, or None if they do not suit.

    The rank is judged as `find_dense_basis` judges it. Row factors only remove rows.
    """
    found = resolve_sparse_basis(rows, rows.layout.n_columns, needs_forms=True)
    if found is None:
        return None
    rows, basis, dropped = found
    if warns:
        dropped.warn_unless_rounding()
    return rows, without_dense_rounding(basis, dropped)[0]


def without_dense_rounding(
    basis: SparseBasis, dropped: Dropped
) -> tuple[SparseBasis, Matrix]:
    """Do as `without_stored_rounding` does, among the dense columns of a basis."""
    head = basis.dense_coefficients()
    rotation, is_kept = above_stored_rounding(dropped, head)
    if is_kept.all():
        return basis, head[:, :0]
    rounding = head @ rotation[:, ~is_kept]
    null = basis.null.joined(as_sparse_vectors(rounding, dropped.norms))
    return replace(basis, tail=basis.tail @ rotation[:, is_kept], null=null), rounding


def resolve_sparse_basis(
    rows: Rows, n_columns: int, *, by_unit: bool = False, needs_forms: bool = False
) -> tuple[Rows, SparseBasis, Dropped] | None:
    """Do as `resolve_dense_basis` does for the first ``n_columns``, or return None.

    With ``by_unit``, the levels never share a group. Sparse columns that depend on
    others within the precision of the rows are dropped here too. ``needs_forms`` says
    that each row's quadratic form will be computed, as for Lewis weights.
    """
    rows = rows.in_sparse_chunks(sparse_chunk_rows(rows))
    if (columns := split_columns(rows, n_columns, by_unit=by_unit)) is None:
        return None
    # Some words never share a row either, but only a category has a level in each row.
    n_covered = columns.counts[columns.sparse[: columns.n_levels]].sum()
    is_category = int(n_covered) > 0.99 * rows.layout.n_rows
    check_dense_width(columns.corner_size, columns.n_levels * is_category)
    may_be_dense = rows.layout.n_columns <= MOST_DENSE_COLUMNS
    is_slow = needs_forms and _has_long_rows(rows, columns)
    if may_be_dense and (is_slow or has_few_rows(rows, columns.corner_size)):
        return None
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
    dense_null = dropped.refined(dense.null)  # Eagerly, lest the basis keep the rows.

    def null_vectors() -> Iterator[Any]:
        size = max(WORKSPACE_FLOATS // len(norms), 1)
        for first in range(0, len(spare.dependent), size):
            chosen = spare.dependent[first : first + size]
            yield as_sparse_vectors(combinations(chosen, np.eye(len(chosen))), norms)
        if dense_null.size:
            yield as_sparse_vectors(dense_null, norms)

    intercept = rows.layout.n_features if rows.layout.has_intercept else None
    return rows, replace(basis, null=NullSpace(null_vectors, intercept)), dropped


def _has_long_rows(rows: Rows, columns: Columns) -> bool:
    """Say whether the rows are so full that their forms are quicker when dense."""
    others = columns.sparse[columns.n_levels :]
    mean_entries = columns.counts[others].sum() / rows.layout.n_rows
    is_long = mean_entries > max(_LONG_ROW, _LONG_SHARE * len(others))
    return bool(is_long and columns.n_levels < len(others) / 2)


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


def sparse_chunk_rows(rows: Rows) -> int:
    """Return a size that cuts the rows into one chunk, or into an even number."""
    n_rows, n_columns = rows.layout.n_rows, rows.layout.n_columns
    if n_rows <= _CHUNK_ROWS:
        return n_rows
    most = max(_CHUNK_ROWS, _CHUNK_ROWS_PER_COLUMN * n_columns)
    return -(-n_rows // (2 * -(-n_rows // (2 * most))))


@dataclass(frozen=True)
class DenseColumns:
    """A basis, and what `Dropped` needs to know of its dense columns."""

    basis: SparseBasis
    null: Matrix  # The combinations with dense columns that float64 takes for zero.
    norms: Vector
    root: Matrix


def whiten_dense_columns(
    rows: Rows, columns: Columns, factor: SparseFactor
) -> DenseColumns:
    """Complete the basis, given the factor of the columns that stay sparse."""
    width, n_columns = len(columns.dense), len(columns.counts)
    head = DenseBasis(np.zeros((0, 0)), np.zeros((0, 0)))
    if width:
        block = rows.map(columns.dense_block, width=width)
        own_rows = Table(block, np.full(width, 2 * ROUNDOFF)).rows()
        head = resolve_dense_basis(own_rows)[0].rounding_below(_DENSE_ROUNDING)
    projection, tail = np.zeros((len(columns.sparse), head.rank)), np.eye(head.rank)
    basis = SparseBasis(
        columns, factor.gram.unused, head, projection, tail, NullSpace()
    )
    norms, sparse_norms = np.zeros(n_columns), np.sqrt(factor.gram.diagonal())
    norms[columns.sparse] = sparse_norms * columns.largest[columns.sparse]
    norms[columns.dense] = np.hypot.reduce(head.inverse, axis=0, initial=0)
    no_null, root = np.zeros((n_columns, 0)), np.zeros((head.rank, n_columns))
    if not width:
        return DenseColumns(basis, no_null, norms, root)

    basis, gram = _projected(rows, basis, factor)
    least_resolved = resolution(columns.n_terms + width)
    rounding = least_resolved * np.linalg.norm(norms[columns.dense] * head.matrix.T)
    least = max(_CLEARLY_INDEPENDENT, (100 * rounding) ** 2)
    if head.rank == width and np.linalg.eigvalsh(gram)[0] > least:
        left = symmetric_power(gram, 1 / 2) @ head.inverse
        root[:, columns.dense] = left / norms[columns.dense]
        whitened = replace(basis, tail=symmetric_power(gram, -1 / 2))
        return DenseColumns(whitened, no_null, norms, root)

    basis = _projected(rows, basis, factor)[0]  # Again, for the first one's rounding.
    triangle = rows.reduce(
        lambda chunk: np.linalg.qr(basis(chunk).dense, mode="r"),
        combine=lambda a, b: np.linalg.qr(np.vstack([a, b]), mode="r"),
    )
    # What is left of a column rounds with the terms that were taken out of it, too.
    projected = sparse_norms[:, None] * basis.projection @ head.inverse
    units = np.maximum(norms[columns.dense], np.hypot.reduce(projected, axis=0))
    _, singular, right = np.linalg.svd(triangle @ head.inverse / units)
    rank = int(np.count_nonzero(singular > least_resolved))
    root[:rank, columns.dense] = singular[:rank, None] * right[:rank]
    tail = head.inverse @ (right[:rank] / units).T / singular[:rank]
    null = _null_vectors(basis, (right[rank:] / units).T, units)
    return DenseColumns(replace(basis, tail=tail), null, norms, root[:rank])


def _projected(
    rows: Rows, basis: SparseBasis, factor: SparseFactor
) -> tuple[SparseBasis, Matrix]:
    """Take the sparse columns' part out, and return the Gram matrix of the rest."""

    def on_chunk(chunk: Chunk) -> tuple[Matrix, Matrix]:
        Y = basis(chunk)
        return Y.sparse_part.transposed @ Y.dense, Y.dense.T @ Y.dense

    moments, gram = rows.reduce(on_chunk)
    change = factor.solve(moments)
    # Chunks remember their rows by the identity of the tail, so it must be a new array.
    moved = replace(basis, projection=basis.projection + change, tail=basis.tail.copy())
    return moved, gram - moments.T @ change


def _null_vectors(basis: SparseBasis, directions: Matrix, units: Vector) -> Matrix:
    """Complete combinations of dense columns by the sparse ones that cancel them."""
    columns = basis.columns
    null = np.zeros((len(columns.counts), directions.shape[1]))
    if directions.size:
        scales = columns.exact_scales[columns.dense, None]
        in_scales = in_echelon_form(directions / scales, units * scales[:, 0])
        directions = scales * in_scales
        explained = basis.projection @ (basis.head.inverse @ directions)
        null[columns.sparse] = -explained / columns.largest[columns.sparse, None]
        null[columns.dense] += directions
    return null
