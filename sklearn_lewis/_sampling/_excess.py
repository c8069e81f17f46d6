"""Estimate how far a fit is from the best one on all rows.

The estimate is the gain of one Newton step. The gradient is that of all rows, and the
curvature comes from the next sample, which was drawn for that purpose.
"""

from typing import NamedTuple

import numpy as np

from .._losses import Penalty, lp_norm
from .._types import Matrix
from ._gradient_pass import LossSums
from ._local_sample import LocalSample
from ._newton_gain import newton_gains
from ._objective import Objective

# The gain counts as at most this share of the objective, which cannot fall below 0.
_MOST_GAIN = 0.99


class Excess(NamedTuple):
    """Estimates of ``objective / best objective - 1``, or of that for a norm."""

    total: float
    from_sampling: float  # What it would be if the sample had been fitted exactly.


def objective_value(objective: Objective, fitted: LocalSample, full: LossSums) -> float:
    """Return what the excess is measured in: the objective, or else the norm."""
    if objective.is_norm:
        return full.norm * fitted.loss.unit
    return full.loss + objective.penalty.value(fitted.fit.coef)


def estimate_excess(
    objective: Objective, fitted: LocalSample, full: LossSums, fresh: LocalSample
) -> Excess:
    """Estimate it from the fitted sample, the sums over all rows and a fresh sample."""
    loss, penalty, coef = fitted.loss, objective.penalty, fitted.fit.coef
    if full.largest_cost <= loss.noise:
        return Excess(0.0, 0.0)
    if not loss.has_gradient:
        return Excess(*[_excess_over_sample(objective, fitted, full)] * 2)
    value = full.loss + penalty.value(coef)
    if not 0 < value < np.inf:
        return Excess(*[0.0 if value == 0 else np.inf] * 2)
    is_free, *gradients = _unbalanced_gradients(penalty, fitted, full)
    l2 = penalty.strengths(len(coef))[1][: len(is_free)]
    gains = np.array(newton_gains(fresh, l2, is_free, gradients))
    gains += loss.other_gain(fresh.rows, fresh.sample.counts, full.totals)
    shares = np.fmin(gains / value, _MOST_GAIN)  # A gain of NaN counts as the most.
    root = loss.power if objective.is_norm else 1
    return Excess(*np.expm1(-np.log1p(-shares) / root).tolist())


def _excess_over_sample(
    objective: Objective, fitted: LocalSample, full: LossSums
) -> float:
    """At a huge p, no fit of all rows has a smaller norm than that of the sample."""
    costs = fitted.terms.costs
    own = lp_norm(
        fitted.per_unit(costs) if objective.takes_groups else costs, full.power
    )
    return max(full.norm / own - 1, 0.0) if own else np.inf


def _unbalanced_gradients(
    penalty: Penalty, fitted: LocalSample, full: LossSums
) -> tuple[np.ndarray, Matrix, Matrix]:
    """Return which coefficients may move, and the two negative gradients of `Excess`.

    Each has one column per class. The first gradient is that of the objective. The
    second is the difference between the loss of all rows and that of the sample. An
    exact fit balances the sample's against the penalty, and then the two are equal.
    """
    width, n_coefs = fitted.A.shape[1], len(fitted.fit.coef)
    descent = full.negative_gradient[:width].reshape(width, -1)
    coef = fitted.fit.coef[:width].reshape(width, -1)
    own = fitted.negative_gradient(fitted.sample.counts)
    difference = descent - own
    l1, l2 = (strengths[:width, None] for strengths in penalty.strengths(n_coefs))
    is_slope = np.arange(width)[:, None] < n_coefs - 1
    # An L1 penalty or a bound holds a coefficient at 0, until the gradient overcomes
    # it.
    may_hold = (l1 > 0) | (is_slope & (penalty.is_positive or not penalty.is_known))
    is_held = may_hold & (coef == 0)
    is_free = ~is_held | ((descent if penalty.is_positive else np.abs(descent)) > l1)
    if penalty.is_known and not fitted.loss.has_kinks:
        signs = np.sign(np.where(is_held, descent, coef))
        return is_free, descent - (l1 * signs + l2 * coef), difference
    # The gradient of an unknown penalty, or of the rows on a kink, is whatever balanced
    # the sample. So only the difference is unbalanced.
    is_free &= ~is_held | (np.abs(descent) > np.abs(own))
    if fitted.loss.has_kinks:
        return is_free, difference, difference
    # No penalty excuses the intercept. Its gradient shows a loss that was declared
    # wrongly.
    return is_free, np.where(is_slope, difference, descent), difference
