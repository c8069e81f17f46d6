"""An L1 penalty, as two more rows per coefficient.

Rows ``x`` and ``-x`` with the target 0 cost ``|x @ coef|`` together, at any quantile.
"""

import numpy as np
from scipy import sparse

from .._objective import Penalty
from .._rows import Chunk, Table, join_rows, with_ones, with_rows
from .._types import ROUNDOFF, Indices


def penalised(table: Table, penalty: Penalty, intercept: bool) -> tuple[Table, Indices]:
    """Return a table whose pinball loss is the total weight times the objective.

    It has a column for the intercept, since the added rows have none. With it come the
    columns whose penalty was capped. Their coefficients must be set to 0, which is best
    under either penalty, for the two objectives to agree.
    """
    alpha = penalty.l1 / 2  # The pinball loss is half of `LpLoss` at p = 1.
    total, n_features = table.total_weight("sum"), table.X.shape[1]
    largest = table.rows().reduce(Chunk.largest_entries, combine=np.maximum)
    # The added entries are as large as their columns', so that they count in the rank.
    sizes = np.ldexp(1.0, np.frexp(largest)[1])
    # A row of twice the total weight holds its coefficient at 0. A larger weight would
    # change nothing but the rounding.
    weights = total * np.minimum(alpha / sizes, 2.0)
    added = sparse.dia_array((sizes[None], [0]), (n_features, n_features + intercept))
    parts = {
        "X": (
            with_ones(table.X) if intercept else table.X,
            join_rows([added, -added]),
        ),
        "y": (table.y, np.zeros(2 * n_features)),
        "sample_weight": (table.row_weights(), np.tile(weights, 2)),
    }
    precision = np.append(table.precision, [2 * ROUNDOFF] * intercept)
    names = [*table.column_names, *["intercept"] * intercept]
    joined = {name: with_rows(*pair) for name, pair in parts.items()}
    capped = np.flatnonzero(alpha / sizes > 2)
    return Table(precision=precision, names=names, **joined), capped
