"""An L1 penalty, as two more rows per coefficient.

Rows ``x`` and ``-x`` with the target 0 cost ``|x @ coef|`` together, at any quantile.
"""

from typing import Any

import numpy as np
from scipy import sparse

from .._rows import Chunk, Table, is_dask
from .._sparse import as_array, join_rows, with_ones
from .._types import ROUNDOFF, Indices


def penalised(table: Table, alpha: float, intercept: bool) -> tuple[Table, Indices]:
    """Return a table whose pinball loss is the total weight times the objective.

    It has a column for the intercept, since the added rows have none. With it come the
    columns whose penalty was capped. Their coefficients must be set to 0, which is best
    under either penalty, for the two objectives to agree.
    """
    total, n_features = table.total_weight("sum"), table.X.shape[1]
    largest = table.rows().reduce(Chunk.largest_entries, combine=np.maximum)
    # As large as their columns, so that they count in the rank.
    sizes = np.ldexp(1.0, np.frexp(largest)[1])
    # From twice the total weight a coefficient is 0, and more would only round.
    weights = total * np.minimum(alpha / sizes, 2.0)
    added = sparse.dia_array((sizes[None], [0]), (n_features, n_features + intercept))
    parts = {
        "X": (
            _with_ones(table.X) if intercept else table.X,
            join_rows([added, -added]),
        ),
        "y": (table.y, np.zeros(2 * n_features)),
        "sample_weight": (table.row_weights(), np.tile(weights, 2)),
    }
    precision = np.append(table.precision, [2 * ROUNDOFF] * intercept)
    names = [*table.column_names, *["intercept"] * intercept]
    joined = {name: _below(*pair) for name, pair in parts.items()}
    capped = np.flatnonzero(alpha / sizes > 2)
    return Table(precision=precision, names=names, **joined), capped


def _with_ones(X: Any) -> Any:
    if not is_dask(X):
        return with_ones(X)
    chunks = X.chunks[0], (X.shape[1] + 1,)
    return X.map_blocks(with_ones, chunks=chunks, meta=np.empty((0, 0)))


def _below(upper: Any, lower: Any) -> Any:
    if is_dask(upper):
        import dask
        import dask.array as da

        meta = np.empty((0,) * upper.ndim)
        block = da.from_delayed(dask.delayed(lower, pure=False), lower.shape, meta=meta)
        return da.concatenate([upper, block])
    return join_rows([upper, lower if sparse.issparse(upper) else as_array(lower)])
