"""Centre the effects of categories in an unpenalised fit, by their finite levels.

Left alone, the levels with no event would drag down the prediction of a new one.
"""

from dataclasses import replace

import numpy as np

from .._linalg import centred_effects
from .._rows import Chunk
from .._types import Matrix, Vector
from ._newton import SmoothFit
from ._passes import (
    Passes,
    RowValues,
    as_float,
    losses_at,
    predict,
    weighted,
    weighted_sums,
)

# A diverging effect stops once its level's curvature is about tol times the objective.
# The margin is the multiple of that below which an effect is taken to be infinite.
_MARGIN = 100


def with_centred_effects(fit: SmoothFit, passes: Passes, tol: float) -> SmoothFit:
    """Centre each category's effects, even if it came as plain dummy columns."""

    def on_chunk(chunk: Chunk, values: RowValues) -> Matrix:
        ones = np.ones((1, len(chunk)))
        curvatures = losses_at(fit.loss, fit.coef, chunk, values).curvature()
        by_row = weighted(values.weights, np.vstack([ones, curvatures.T]))
        return weighted_sums(chunk, as_float(chunk.X), np.vstack([ones, by_row]))

    counts, weights, *curvatures = passes.reduce(on_chunk)
    categories = passes.rows.layout.categories or _runs_of_dummies(passes, counts)
    is_finite = np.min(curvatures, axis=0) > _MARGIN * tol * fit.objective
    is_finite |= fit.loss.link == "identity"
    coef = centred_effects(fit.coef, categories, weights > 0, is_finite)
    return replace(fit, coef=coef)


def _runs_of_dummies(passes: Passes, sums: Vector) -> list[range]:
    """Find neighbouring columns that have a single 1 in each row, from their sums."""
    sums, n_rows = sums[:-1], sums[-1]
    is_count = (sums == np.rint(sums)) & (sums >= 0) & (sums < n_rows)
    totals = np.append(0, np.cumsum(np.where(is_count, sums, n_rows + 1)))
    stops = np.searchsorted(totals, totals + n_rows).clip(max=len(sums))
    runs: list[range] = []
    for start in np.flatnonzero(totals[stops] == totals + n_rows).tolist():
        if not runs or start >= runs[-1].stop:
            runs.append(range(start, stops[start]))
    members = np.zeros((len(runs), len(sums) + 1))
    for row, run in zip(members, runs, strict=True):
        row[run.start : run.stop] = 1

    def misses(chunk: Chunk, _: RowValues) -> Vector:
        X = as_float(chunk.X)
        squares = X.power(2) if hasattr(X, "power") else X * X
        totals = np.hstack([predict(own, members) for own in (X, squares)])
        return np.abs(totals - 1).sum(axis=1)

    if not runs:
        return runs
    return [
        run for run, miss in zip(runs, passes.reduce(misses), strict=True) if not miss
    ]
