"""Make the dense columns of sparse rows orthonormal, and orthogonal to the others."""

from dataclasses import dataclass, replace

import numpy as np

from ..._rows import Chunk, Rows, Table
from ..._types import ROUNDOFF, Matrix, Vector
from ..dense import (
    DenseBasis,
    in_echelon_form,
    resolution,
    resolve_dense_basis,
    symmetric_power,
)
from ._basis import SparseBasis
from ._columns import Columns
from ._factor import SparseFactor
from ._null import NullSpace

# Dense columns that keep this much beside the sparse ones need no second look.
_CLEARLY_INDEPENDENT = 1e-4
_DENSE_ROUNDING = 1e-13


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
