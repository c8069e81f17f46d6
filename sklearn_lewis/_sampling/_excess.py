"""Estimate how far a fit is from the best one on all rows.

The estimate is the gain of one Newton step. The gradient is that of all rows, and the
curvature comes from the next sample, which was drawn for that purpose.
"""

from typing import NamedTuple

import numpy as np

from .._objective import Penalty, lp_norm
from .._types import Matrix
from ._gradient_pass import LossSums
from ._local_sample import LocalSample
from ._newton_gain import newton_gains
from ._objective import Objective, StepError
from ._step_error import penalty_errors

# The gain counts as at most this share of the objective, which cannot fall below 0.
_MOST_GAIN = 0.99


class Excess(NamedTuple):
    """Estimates of ``objective / best objective - 1``, or of that for a norm."""

    of_fit: float  # For the features as they are.
    from_sampling: float  # What that would be if the sample had been fitted exactly.
    # What that estimate cannot see: the error of earlier steps, and of tied rows. It is
    # NaN if nothing can be said of it.
    unseen: float = 0.0

    @property
    def total(self) -> float:
        return self.of_fit + self.unseen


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
    value = objective_value(objective, fitted, full)
    if full.largest_cost <= loss.noise or value == 0:
        return Excess(0.0, 0.0)
    is_blind = fitted.fit.step_error == StepError.UNKNOWN
    is_blind |= loss.is_clumped(fresh.rows, fresh.sample)
    unseen = np.nan if is_blind else 0.0
    if not loss.has_gradient:
        over_sample = _excess_over_sample(objective, fitted, full)
        return Excess(over_sample, over_sample, unseen)
    if not value < np.inf:
        return Excess(np.inf, np.inf)
    found = _gradients(penalty, fitted, full)
    gradients = [
        found.unbalanced,
        found.difference,
        *penalty_errors(fitted, found.of_penalty),
    ]
    l2 = penalty.strengths(len(coef))[1][: len(found.is_free)]
    gains = np.array(newton_gains(fresh, l2, found.is_free, gradients))
    gains[:2] += loss.other_gain(fresh.rows, fresh.sample.counts, full.totals)
    # A gain of NaN counts as the most.
    shares = np.fmin(gains / (full.loss + penalty.value(coef)), _MOST_GAIN)
    root = loss.power if objective.is_norm else 1
    of_fit, from_sampling, *from_steps = np.expm1(-np.log1p(-shares) / root).tolist()
    return Excess(of_fit, from_sampling, unseen + max(from_steps, default=0.0))


def _excess_over_sample(
    objective: Objective, fitted: LocalSample, full: LossSums
) -> float:
    """At a huge p, no fit of all rows has a smaller norm than that of the sample."""
    costs = fitted.terms.costs
    own = lp_norm(
        fitted.per_unit(costs) if objective.takes_groups else costs, full.power
    )
    return max(full.norm / own - 1, 0.0) if own else np.inf


class _Gradients(NamedTuple):
    """Gradients by the coefficients, with one column per class."""

    is_free: np.ndarray  # Which coefficients may move.
    unbalanced: Matrix  # Minus that of the objective.
    # Minus that of the loss of all rows, less that of the sample. An exact fit balances
    # the sample's against the penalty, and this is then the same as `unbalanced`.
    difference: Matrix
    of_penalty: Matrix


def _gradients(penalty: Penalty, fitted: LocalSample, full: LossSums) -> _Gradients:
    width, n_coefs = fitted.A.shape[1], len(fitted.fit.coef)
    descent = full.negative_gradient_by_class(width)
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
    of_penalty: Matrix = l1 * np.sign(np.where(is_held, descent, coef)) + l2 * coef
    if penalty.is_known and not fitted.loss.has_kinks:
        return _Gradients(is_free, descent - of_penalty, difference, of_penalty)
    # The gradient of an unknown penalty, or of the rows on a kink, is whatever balanced
    # the sample. So only the difference is unbalanced.
    is_free &= ~is_held | (np.abs(descent) > np.abs(own))
    of_penalty = of_penalty if penalty.is_known else own * is_slope
    if fitted.loss.has_kinks:
        return _Gradients(is_free, difference, difference, of_penalty)
    # No penalty excuses the intercept. Its gradient shows a wrongly declared loss.
    unbalanced = np.where(is_slope, difference, descent)
    return _Gradients(is_free, unbalanced, difference, of_penalty)
