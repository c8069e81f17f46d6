"""Widen a basis of the row space to all the directions that a ridge penalty sees.

A combination of columns that is zero in every row still changes the penalty, so ridge
weights depend on it. The penalty is on the features, and not on an intercept or target.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._rows import MemoryRows, Rows
from .._types import Matrix
from .dense import DenseBasis, resolve_dense_basis
from .sparse import NullSpace, SparseBasis, SparseBlock, SparsePart, most_weak_columns

# The least sqrt(alpha), relative to a column's norm, that is used to find a basis. So
# no direction is taken for rounding, and the solver whitens whatever is left.
_LEAST_PENALTY = 1e-7


def dense_ridge_basis(basis: DenseBasis, alpha: float, n_features: int) -> DenseBasis:
    """Return a basis that about whitens ``X' X`` with alpha added for each feature."""
    root = basis.inverse  # It has the Gram matrix of the rows.
    norms = np.hypot.reduce(root[:, :n_features], axis=0)
    sizes = np.maximum(np.sqrt(alpha), _LEAST_PENALTY * norms)
    penalty_rows = sizes[:, None] * np.eye(n_features, root.shape[1])
    return resolve_dense_basis(MemoryRows.of(np.vstack([root, penalty_rows])))[0]


def sparse_ridge_basis(rows: Rows, basis: SparseBasis) -> SparseBasis:
    """Return a basis of all columns but those of zeros, with a `dense_map`.

    Each null vector becomes a dense column of ``Y``, unless they are too many. That
    keeps the Gram matrix well conditioned, however small alpha is.
    """
    columns, unused, null = basis.columns, basis.unused, basis.null.vectors
    dense_map = basis.dense_coefficients()
    if null is not None:
        is_dense = np.isin(columns.sparse[columns.n_levels + unused], columns.dense)
        if (n_dependent := np.count_nonzero(~is_dense)) > most_weak_columns(rows):
            # They stay sparse columns. Their null vectors come before any others.
            unused, null = unused[is_dense], null[:, n_dependent:]
        dense_map = np.hstack([dense_map, null.toarray()])
    # The same map in the basis's usual parts. A column in both lists counts as dense.
    head: Matrix = dense_map[columns.dense]
    is_only_sparse = ~np.isin(columns.sparse, columns.dense)
    scales = (columns.largest[columns.sparse] * is_only_sparse)[:, None]
    return replace(
        basis,
        unused=unused,
        head=DenseBasis(head, np.linalg.pinv(head)),
        projection=-scales * dense_map[columns.sparse],
        tail=np.eye(dense_map.shape[1]),
        null=NullSpace(),
        dense_map=dense_map,
    )


def sparse_penalty_rows(basis: SparseBasis, n_features: int) -> SparseBlock:
    """Return each feature's row of the identity, in a `sparse_ridge_basis`."""
    assert basis.dense_map is not None
    columns = basis.columns
    own = sparse.csr_array(basis.matrix()[:n_features, : len(columns.sparse)])
    part = SparsePart(own, columns.n_levels, columns.is_cross_dense)
    return SparseBlock(part, basis.dense_map[:n_features], basis.unused)
