"""Tilt the weights of a sample until it has the gradient of all rows.

This is the calibration estimator of Deville and Särndal (1992). A unit, which is a row
or a group, always counts once for itself. Only what it counts for the units left out is
changed. So weights stay positive, and those of units that were certain stay exact.
"""

from dataclasses import replace

import numpy as np

from .._linalg import Block
from .._types import Vector
from ._gradient_pass import LossSums
from ._local_sample import LocalSample
from ._sample import Sample

# One step multiplies each count by a factor in this range. It is exact unless a factor
# had to be clipped. Further steps mend that, if any positive weights can match.
_FACTORS = (0.2, 5.0)
_MOST_STEPS = 5

# A direction is not matched if the units left out have less than this share of it.
_RIDGE = 1e-6


def calibrated(local: LocalSample, full: LossSums) -> Sample:
    """Return the sample with the gradient and the totals that all rows have."""
    sample, terms = local.sample, local.terms
    if not local.loss.has_gradient:
        return sample
    counts = local.per_unit(sample.counts)
    if terms.ties is not None:
        # Rows on the fit have no gradient, but they resist a step by their weight.
        counts = _matched(*_equations(local, terms.ties, full.ties), counts)
    Z, target = _equations(local, local.negative_gradients, full.negative_gradient)
    # The totals are scaled to about the size of the columns of Z.
    sizes = np.abs(terms.totals).max(axis=0) * len(terms.totals) ** 0.5
    for column in (terms.totals / sizes).T:
        Z = Z.with_column(local.unit_sums(column))
    counts = _matched(Z, np.append(target, full.totals / sizes), counts)
    return replace(
        sample, counts=counts if local.units is None else counts[local.units]
    )


def _equations(
    local: LocalSample, factors: Vector, total: Vector
) -> tuple[Block, Vector]:
    """Return each unit's term in a sum of the features times factors, and that sum."""
    size = np.abs(factors).max() or 1.0
    Z = local.unit_rows(local.span.Y.scaled(factors / size))
    return Z, local.span.basis.gradient_in_basis(total[: local.A.shape[1]] / size)


def _matched(Z: Block, target: Vector, counts: Vector) -> Vector:
    """Return counts near these with ``counts @ Z == target``, as far as any have it."""
    others = counts - 1
    for _ in range(_MOST_STEPS):
        factor = Z.gram(others + _RIDGE * counts).factor()
        wanted = 1 + Z @ factor.solve(target - (1 + others) @ Z)
        if not np.isfinite(wanted).all():
            break
        allowed = np.clip(wanted, *_FACTORS)
        others *= allowed
        if not np.any((wanted != allowed) & (others > 0)):
            break
    return 1 + others
