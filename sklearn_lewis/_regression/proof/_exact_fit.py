"""Say whether a fit is exact to the rounding of ``y``, so that its gap counts as 0.

Each row is judged on its own. In a norm, one huge target would hide the residuals of
all other rows, and so would large terms that cancel.
"""

import numpy as np

from ..._rows import Chunk, Rows
from ..._types import RESIDUAL_NOISE, ROUNDOFF, TERM_NOISE, Matrix, Vector
from .._histogram import Histogram

# The quantiles that stand for a large target, and for a small distance between two.
_LARGE, _SMALL = 0.9, 0.25

# The most of y's variation, beyond its last bits, that an exact fit leaves unexplained.
_UNEXPLAINED = 1e-8


def is_exact_fit(rows: Rows, coef: Vector, n_terms: int) -> bool:
    """Say whether each residual ``[X, 1, y] @ coef`` is within the rounding of its row.

    A target that was computed from the row carries a few roundings of its terms, and a
    fit spreads those of the large targets over all rows. However large the terms are,
    no more is allowed than `RESIDUAL_NOISE` times the size of ``y``. However large an
    offset of ``y`` is, it may hide no more than its own last bits.
    """
    n_roundings = 4 + n_terms**0.5

    def sizes(chunk: Chunk) -> Matrix:
        """Return the size of each target, and its distance from a middle one."""
        y = chunk.added()[:, -1] * coef[-1]
        is_kept = (
            np.ones(len(y), bool)
            if chunk.log_scale is None
            else chunk.log_scale > -np.inf
        )
        middle = np.median(y[is_kept]) if is_kept.any() else 0.0
        return np.abs(np.column_stack([y, (y - middle) * is_kept]))

    both = rows.map(sizes, width=2)
    large = Histogram.of(both[:, 0]).typical(_LARGE)
    small = Histogram.of(both[:, 1]).typical(_SMALL)

    def on_chunk(chunk: Chunk, both: Matrix) -> bool:
        terms, (targets, distances) = chunk.sizes().times(np.abs(coef)), both.T
        limits = (
            n_roundings * ROUNDOFF * (terms + large),
            RESIDUAL_NOISE * (targets + large),
            TERM_NOISE * targets + _UNEXPLAINED * (distances + small),
        )
        residuals = chunk.precise_times(coef[:, None])[:, 0]
        return bool(np.all(np.abs(residuals) <= np.min(limits, axis=0)))

    return rows.reduce(on_chunk, both, combine=min)
