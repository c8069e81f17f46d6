"""The exact dependences that categories bring, which are known without a read.

The dummies of a category add up to 1 in each row, as those of any other do, and as the
intercept does.
"""

import numpy as np

from ..._rows import Layout
from ..._types import Indices, Matrix, Vector


def known_null(layout: Layout) -> Matrix:
    """Return as columns each category's dummies, less the intercept or the first's."""
    intercept = [range(layout.n_features, layout.n_features + 1)] * layout.has_intercept
    spans = [*intercept, *layout.categories]
    null = np.zeros((layout.n_columns, len(spans[1:])))
    for vector, span in zip(null.T, spans[1:], strict=True):
        vector[span], vector[spans[0]] = 1, -1
    return null


def reference_levels(null: Matrix, counts: Vector) -> Indices:
    """Return for each `known_null` vector the most common of its own dummies."""
    return np.argmax(null * counts[:, None], axis=0)


def with_least_norm(coef: Matrix, null: Matrix, is_counted: np.ndarray) -> Matrix:
    """Move each column along `known_null`, so that its counted entries are shortest."""
    counted = null * is_counted[:, None]
    return coef - null @ np.linalg.solve(counted.T @ counted, counted.T @ coef)
