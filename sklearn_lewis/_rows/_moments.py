"""The weighted means and standard deviations of a table's columns."""

import numpy as np
from scipy import sparse

from .._types import Matrix, Vector
from ._chunk import Chunk
from ._table import Table


def column_moments(table: Table) -> tuple[Vector, Vector]:
    """Return means and deviations, in two reads, so a large mean costs no digits."""
    rows, weights = table.rows(), table.row_weights()
    total = table.total_weight("sum")
    means = rows.reduce(Chunk.weighted_sum, weights) / total

    def squares(chunk: Chunk, weights: Vector) -> Matrix:
        X = chunk.X
        if not sparse.issparse(X):
            return weights @ np.square(chunk.dense() - means)
        by_entry = np.repeat(weights, np.diff(X.indptr))
        of_zeros = weights.sum() - np.bincount(X.indices, by_entry, len(means))
        terms = by_entry * np.square(X.data - means[X.indices])
        return np.bincount(X.indices, terms, len(means)) + of_zeros.clip(0) * means**2

    return means, np.sqrt(rows.reduce(squares, weights) / total)
