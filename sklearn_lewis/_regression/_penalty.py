"""An L1 penalty, as two more rows per coefficient.

Rows ``x`` and ``-x`` with the target 0 cost ``|x @ coef|`` together, at any quantile.
"""

from typing import Any

import numpy as np
from scipy import sparse

from .._rows import Chunk, Table, is_dask
from .._sparse import as_array
from .._types import ROUNDOFF, Vector


def penalised(table: Table, alpha: float, intercept: bool) -> Table:
    """Return a table whose pinball loss is the total weight times the objective.

    It has a column for the intercept, since the added rows have none.
    """
    total, n_features = table.total_weight("sum"), table.X.shape[1]
    largest = table.rows().reduce(_largest_entries, combine=np.maximum)
    # As large as their columns, so that they count in the rank.
    sizes = np.ldexp(1.0, np.frexp(largest)[1])
    # From twice the total weight a coefficient is 0, and more would only round.
    weights = total * np.minimum(alpha / sizes, 2.0)
    added = sparse.dia_array((sizes[None], [0]), (n_features, n_features + intercept))
    added = sparse.csr_array(sparse.vstack([added, -added], format="csr"))
    given = table.sample_weight
    given = np.ones_like(table.y) if given is None else given  # Lazy if y is.
    parts = {
        "X": (_with_ones(table.X) if intercept else table.X, added),
        "y": (table.y, np.zeros(2 * n_features)),
        "sample_weight": (given, np.tile(weights, 2)),
    }
    precision = np.append(table.precision, [2 * ROUNDOFF] * intercept)
    return Table(precision=precision, **{k: _below(*pair) for k, pair in parts.items()})


def _largest_entries(chunk: Chunk) -> Vector:
    return np.ravel(as_array(chunk.sizes().X.max(axis=0)))


def _with_ones(X: Any) -> Any:
    if is_dask(X):
        chunks = X.chunks[0], (X.shape[1] + 1,)
        return X.map_blocks(_with_ones, chunks=chunks, meta=np.empty((0, 0)))
    ones = np.ones((X.shape[0], 1), dtype=np.result_type(X.dtype, np.int8))
    if sparse.issparse(X):
        return sparse.hstack([X, sparse.csr_array(ones)], format="csr")
    return np.hstack([X, ones])


def _below(upper: Any, lower: Any) -> Any:
    if is_dask(upper):
        import dask
        import dask.array as da

        meta = np.empty((0,) * upper.ndim)
        block = da.from_delayed(dask.delayed(lower, pure=False), lower.shape, meta=meta)
        return da.concatenate([upper, block])
    if sparse.issparse(upper):
        return sparse.vstack([upper, lower], format="csr")
    return np.concatenate([upper, as_array(lower)])
