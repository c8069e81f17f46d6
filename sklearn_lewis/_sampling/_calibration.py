"""Tilt the weights of a sample until it has the gradient of all rows.

This is the calibration of survey statistics (Deville and Särndal, 1992). A unit always
counts once for itself. Only what it counts for the units left out is changed, so the
weights stay positive, and those of certain units stay exact.
"""

from dataclasses import replace

import numpy as np

from .._regression import factor_of, gram_of, with_column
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
    size = np.abs(local.pulls).max() or 1.0  # Columns of one size suit the ridge.
    Z = local.by_unit(local.span.Y * (local.pulls / size)[:, None])
    totals = fit.totals(local.x, local.factors, sample.rows.given)
    sizes = np.abs(totals).max(axis=0) * len(totals) ** 0.5
    for column in (totals / sizes).T:
        Z = with_column(Z, local.by_unit(column))
    pull = local.span.moment(found.pull[: local.A.shape[1]] / size)
    target = np.append(pull, found.totals / sizes)
    counts = local.per_unit(sample.counts)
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
    return replace(
        sample, counts=1 + (others if local.units is None else others[local.units])
    )
