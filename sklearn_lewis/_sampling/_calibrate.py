"""Step 5: adjust the weights of a sample until it has the gradient of all rows.

This is the calibration estimator of Deville and Särndal (1992). The *count* of a unit
(a row or a group) is its design weight: 1 for itself, and the rest for units not drawn.
Only the rest is changed. So weights stay positive, and certainty units keep theirs.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._linalg import Block
from .._objective import HuberLoss, LpLoss
from .._types import Vector
from ._class_systems import solve_by_blocks
from ._gradient_pass import LossSums
from ._newton_gain import newton_gains
from ._sample import Sample
from ._sample_at_fit import SampleAtFit

# The range of the factor by which one step multiplies ``count - 1``. A step is exact
# unless a factor is clipped. Further steps mend that, if any positive weights can.
_FACTORS = (0.2, 5.0)
_MOST_STEPS = 5

# The ridge on the equations, as a share of the counts. It leaves a direction unmatched
# if the units not drawn have a smaller share of it.
_RIDGE = 1e-6


def calibrated(local: SampleAtFit, full: LossSums) -> Sample:
    """Return the sample with the gradient and the totals that all rows have."""
    sample, terms = local.sample, local.terms
    if not (local.loss.has_gradient and full.largest_cost < np.inf):
        return sample
    counts = local.units.common(sample.counts)
    if terms.ties is not None:
        # Rows with zero residual have no gradient, but resist a step by their weight.
        steps, _ = _steps([_equations(local, terms.ties, full.ties)], counts)
        counts = steps[-1]
    by_class = zip(
        np.atleast_2d(local.negative_gradients.T),
        np.atleast_2d(full.negative_gradient.T),
        strict=True,
    )
    equations = [_equations(local, *pair) for pair in by_class]
    equations[-1] = _with_totals(equations[-1], local, full)
    steps, has_matched = _steps(equations, counts)
    by_row = list(map(local.units.spread, steps))
    # An lp or a Huber loss has too little curvature to judge the steps by.
    if has_matched or isinstance(local.loss.loss, LpLoss | HuberLoss):
        return sample.with_counts(by_row[-1])
    return sample.with_counts(_least_harmful(by_row, local, full))


def _least_harmful(
    candidates: list[Vector], local: SampleAtFit, full: LossSums
) -> Vector:
    """Return the counts whose remaining error in the gradient would cost the least.

    The equations may have no solution, as when the drawn rows of a category all have
    next to no gradient. Each further step then distorts the weights more.
    """
    costs = _costs_of_errors(candidates, local, full)
    return candidates[int(np.argmin(costs))]


def calibration_error(local: SampleAtFit, full: LossSums, sample: Sample) -> float:
    """Estimate the excess loss that is due to the sample's error in the gradient."""
    return float(_costs_of_errors([sample.counts], local, full)[0])


def _costs_of_errors(
    candidates: list[Vector], local: SampleAtFit, full: LossSums
) -> Vector:
    width = local.A.shape[1]
    wanted = full.negative_gradient_by_class(width)
    errors = [wanted - local.negative_gradient(counts) for counts in candidates]
    l2 = local.fit.objective.penalty.strengths(len(local.fit.coef))[1][:width]
    costs = newton_gains(local, l2, np.ones(wanted.shape, dtype=bool), errors)
    return np.nan_to_num(costs, nan=np.inf)


class _Equations(NamedTuple):
    """Asks for ``counts @ Z == target``, where ``Z`` has one row per unit."""

    Z: Block
    target: Vector


def _equations(local: SampleAtFit, factors: Vector, total: Vector) -> _Equations:
    """Return equations: the features, times ``factors``, add up to ``total``."""
    size, width = np.abs(factors).max() or 1.0, local.A.shape[1]
    span = local.features.span
    Z = local.units.block_sums(span.Y, factors / size)
    return _Equations(Z, span.basis.gradient_in_basis(total[:width] / size))


def _with_totals(
    equations: _Equations, local: SampleAtFit, full: LossSums
) -> _Equations:
    """Add equations for `RowTerms.totals`, scaled to the size of the other columns."""
    Z, totals = equations.Z, local.terms.totals
    sizes = np.abs(totals).max(axis=0) * len(totals) ** 0.5
    for column in (totals / sizes).T:
        Z = Z.with_column(local.units.sums(column))
    return _Equations(Z, np.append(equations.target, full.totals / sizes))


def _steps(
    equations: Sequence[_Equations], counts: Vector
) -> tuple[list[Vector], bool]:
    """Return these counts and each step's, and whether the last meet the equations."""
    others, Zs, found = counts - 1, [Z for Z, _ in equations], [counts]
    for _ in range(_MOST_STEPS):
        missing = [target - (1 + others) @ Z for Z, target in equations]
        wanted = 1 + _least_change(Zs, others + _RIDGE * counts, missing)
        if not np.isfinite(wanted).all():
            break
        allowed = np.clip(wanted, *_FACTORS)
        others *= allowed
        found.append(1 + others)
        if not np.any((wanted != allowed) & (others > 0)):
            return found, True
    return found, False


def _least_change(
    Zs: Sequence[Block], weights: Vector, missing: Sequence[Vector]
) -> Vector:
    """Return the least relative change of the weights that adds the missing sums."""
    factors = [Z.gram(weights).factor() for Z in Zs]
    if len(Zs) == 1:
        return Zs[0] @ factors[0].solve(missing[0])

    def change(multipliers: list[Vector]) -> Vector:
        return functools.reduce(np.add, map(operator.matmul, Zs, multipliers))

    def added_sums(multipliers: list[Vector]) -> list[Vector]:
        added = weights * change(multipliers)
        return [added @ Z for Z in Zs]

    return change(solve_by_blocks(added_sums, factors, missing))
