"""Decide whether a fit may leave out a direction that is not exactly zero.

If float64 cannot resolve it, coefficients that use it would have to be so large that
their predictions round by as much as they gain. It is left out in silence if it is only
the last bits of a plain dependence, such as splines that add up to 1, and says nothing
of ``y``. Otherwise the fit is not that of the table, and has no proven gap.
"""

import numpy as np

from ..._linalg import (
    LEAST_VARIATION,
    Dropped,
    explains_scores,
    has_nearly_constant_column,
)
from ..._rows import Chunk
from ..._types import Indices, Matrix, Values, Vector
from .._problem import FitProblem

# The largest singular value that is taken for that of a dropped direction itself.
_DROPPED_BELOW = 1e-14


def lost_columns(problem: FitProblem, coef: Vector) -> Indices:
    """Return the columns of the dropped directions that this fit cannot do without."""
    found, dropped = problem.remainders, problem.dropped
    if found is None or dropped is None:
        return np.empty(0, dtype=np.intp)
    matters = ~found.is_rounding | has_nearly_constant_column(
        dropped.rows, found.vectors
    )
    matters |= [_is_ill_conditioned(dropped, vector) for vector in found.vectors.T]
    scores = residual_scores(problem, coef)
    matters |= explains_scores(
        problem.rows, problem.rank, found.vectors, found.values, scores
    )
    return found.columns(matters & ~found.is_zero)


def residual_scores(problem: FitProblem, coef: Vector) -> Values:
    """Return the residuals, and their signs, which show what an outlier would hide."""
    quantile = problem.loss.quantile

    def on_chunk(chunk: Chunk) -> Matrix:
        r = chunk.precise_times(coef[:, None])[:, 0]
        return np.column_stack([r, (quantile - (r < 0)) * (r != 0)])

    return problem.rows.map(on_chunk, width=2)


def _is_ill_conditioned(dropped: Dropped, vector: Vector) -> bool:
    """Say whether the columns of a combination nearly depend in some other way too."""
    singular = np.linalg.svd(dropped.root[:, vector != 0], compute_uv=False)
    return bool(np.any((singular > _DROPPED_BELOW) & (singular < LEAST_VARIATION)))
