"""Tilt the weights of a sample until it has the gradient of all rows.

This is the calibration of survey statistics (Deville and Särndal, 1992). A unit always
counts once for itself. Only what it counts for the units left out is changed, so the
weights stay positive, and those of certain units stay exact.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._regression import factor_of, gram_of, with_column
from .._types import Vector
from ._local import LocalSample
from ._survey import Survey
from ._taken import Sample

# One step is exact unless a factor leaves this range. The next ones mend that, if any
# positive weights can match.
_FACTORS = (0.2, 5.0)
_MOST_STEPS = 5

# What the uncertain units hold less than this share of is not worth matching.
_RIDGE = 1e-6


def calibrated(local: LocalSample, found: Survey) -> Sample:
    """Return the sample with the gradient and the totals that the survey found."""
    sample, fit = local.sample, local.fit
    if not fit.is_smooth:
        return sample
    counts = local.per_unit(sample.counts)
    if fit.has_ties:  # They have no gradient, but they resist a step by their weight.
        on_fit = fit.on_the_fit(local.x) * sample.rows.given
        counts = _matched(*_equations(local, on_fit, found.ties), counts)
    Z, target = _equations(local, local.pulls, found.pull)
    totals = fit.totals(local.x, local.factors, sample.rows.given)
    sizes = np.abs(totals).max(axis=0) * len(totals) ** 0.5  # Like those of Z.
    for column in (totals / sizes).T:
        Z = with_column(Z, local.by_unit(column))
    counts = _matched(Z, np.append(target, found.totals / sizes), counts)
    return replace(
        sample, counts=counts if local.units is None else counts[local.units]
    )


def _equations(
    local: LocalSample, factors: Vector, total: Vector
) -> tuple[Any, Vector]:
    """Return each unit's term in a sum of the features times factors, and that sum."""
    size = np.abs(factors).max() or 1.0
    Z = local.by_unit(local.span.Y * (factors / size)[:, None])
    return Z, local.span.moment(total[: local.A.shape[1]] / size)


def _matched(Z: Any, target: Vector, counts: Vector) -> Vector:
    """Return counts near these with ``counts @ Z == target``, as far as any have it."""
    others = counts - 1
    for _ in range(_MOST_STEPS):
        factor = factor_of(gram_of(Z, others + _RIDGE * counts))
        wanted = 1 + Z @ factor.solve(target - (1 + others) @ Z)
        if not np.isfinite(wanted).all():
            break
        allowed = np.clip(wanted, *_FACTORS)
        others *= allowed
        if not np.any((wanted != allowed) & (others > 0)):
            break
    return 1 + others
