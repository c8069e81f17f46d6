"""Step 4: estimate how far a fit is from the best one on all rows.

The estimate is the gain of one Newton step. The gradient is that of all rows, and the
curvature comes from the next sample, which favours the rows that contribute most to it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from .._objective import Penalty, lp_norm
from .._types import Matrix
from ._gradient_pass import LossSums
from ._newton_gain import newton_gains
from ._sample_at_fit import SampleAtFit

# The cap on the gain, as a share of the objective, which cannot fall below 0.
_MOST_GAIN = 0.99

# The share of the gradient that a penalty inferred from a fit may leave unexplained.
_UNEXPLAINED = 0.1

# The share of the excess that sampling must cause, for a better sample to be of use.
# The rest is the solver's own inexactness.
_MINOR_SHARE = 0.1


class Excess(NamedTuple):
    """Estimates of ``objective / best objective - 1``, or the same for an lp norm."""

    of_fit: float
    from_sampling: float  # The excess if the sample had been fitted exactly.
    is_safe: bool = True  # False if many residuals near 0 may hide a far larger one.

    @property
    def total(self) -> float:
        return self.of_fit if self.is_safe else np.nan

    @property
    def is_due_to_solver(self) -> bool:
        return self.from_sampling < _MINOR_SHARE * self.total


def objective_value(fitted: SampleAtFit, full: LossSums) -> float:
    """Return what the excess is measured in: the objective, or else the norm."""
    objective = fitted.fit.objective
    if objective.is_norm:
        return full.norm * fitted.loss.scale
    return full.loss + objective.penalty.value(fitted.fit.coef)


def estimate_excess(fitted: SampleAtFit, full: LossSums, fresh: SampleAtFit) -> Excess:
    """Estimate it from the fitted sample, the sums over all rows and a fresh sample."""
    loss, objective, coef = fitted.loss, fitted.fit.objective, fitted.fit.coef
    value, penalty = objective_value(fitted, full), objective.penalty
    if full.largest_cost <= loss.noise or value == 0:
        return Excess(0.0, 0.0)
    is_safe = not loss.is_clumped(fresh.rows, fresh.sample)
    if not loss.has_gradient:
        over_sample = _excess_over_sample(fitted, full)
        return Excess(over_sample, over_sample, is_safe)
    if not value < np.inf:  # It overflows, or a prediction is out of the loss's range.
        return Excess(np.inf, np.inf)
    found = _gradients(penalty, fitted, full)
    gradients = found.unbalanced, found.difference
    l2 = penalty.strengths(len(coef))[1][: len(found.is_free)]
    gains = np.array(newton_gains(fresh, l2, found.is_free, gradients))
    gains += loss.other_gain(fresh.rows, fresh.sample.counts, full.totals)
    # fmin gives a gain of NaN the cap.
    shares = np.fmin(gains / (full.loss + penalty.value(coef)), _MOST_GAIN)
    root = loss.power if objective.is_norm else 1
    of_fit, from_sampling = np.expm1(-np.log1p(-shares) / root).tolist()
    return Excess(of_fit, from_sampling, is_safe)


def _excess_over_sample(fitted: SampleAtFit, full: LossSums) -> float:
    """Bound the excess at a huge p, where the sample's least norm is a lower bound."""
    costs = fitted.terms.costs
    own = lp_norm(
        fitted.units.common(costs) if fitted.fit.objective.takes_groups else costs,
        full.power,
    )
    return max(full.norm / own - 1, 0.0) if own else np.inf


class _Gradients(NamedTuple):
    """Gradients by the coefficients, with one column per class."""

    is_free: np.ndarray  # Which coefficients may move.
    unbalanced: Matrix  # The negative gradient of the objective over all rows.
    # The part that is due to sampling: the negative gradient of the loss of all rows,
    # minus the sample's estimate of it. The rest is due to the solver.
    difference: Matrix


def _gradients(penalty: Penalty, fitted: SampleAtFit, full: LossSums) -> _Gradients:
    width, n_coefs = fitted.A.shape[1], len(fitted.fit.coef)
    descent = full.negative_gradient_by_class(width)
    coef = fitted.fit.coef[:width].reshape(width, -1)
    own = fitted.negative_gradient(fitted.sample.counts)
    difference = descent - own
    l1, l2 = (strengths[:width, None] for strengths in penalty.strengths(n_coefs))
    is_slope = np.arange(width)[:, None] < n_coefs - 1
    # An L1 penalty or a bound holds a coefficient at 0, until the gradient beats it.
    may_hold = (l1 > 0) | (is_slope & (penalty.is_positive or not penalty.is_known))
    is_held = may_hold & (coef == 0)
    is_free = ~is_held | ((descent if penalty.is_positive else np.abs(descent)) > l1)
    of_penalty: Matrix = l1 * np.sign(np.where(is_held, descent, coef)) + l2 * coef
    if penalty.is_known and not fitted.loss.has_kinks:
        return _Gradients(is_free, descent - of_penalty, difference)
    # The gradient of an unknown penalty, or the subgradient at a kink, is taken to be
    # what made the fit stationary on its sample. So only the difference is unbalanced.
    is_free &= ~is_held | (np.abs(descent) > np.abs(own))
    if fitted.loss.has_kinks:
        return _Gradients(is_free, difference, difference)
    # What no penalty explains of the intercept's gradient shows a wrongly declared
    # loss, or a poor solver.
    unbalanced = difference.copy()
    if width == n_coefs and not _penalises_intercept(own, coef, penalty):
        unbalanced[-1] = descent[-1]
    return _Gradients(is_free, unbalanced, difference)


def _penalises_intercept(pulls: Matrix, coef: Matrix, penalty: Penalty) -> bool:
    """Say whether one elastic net on slopes and intercept explains ``pulls``.

    Those are the negative gradient of the sample's loss, which the penalty balances.
    """
    l1, l2 = replace(penalty, l1=1.0, l2=1.0).strengths(len(coef))
    terms = np.stack([np.sign(coef) * l1[:, None], coef * l2[:, None]], axis=-1)
    is_used = coef != 0
    if not (is_used[-1].any() and np.isfinite(pulls).all()):
        return not is_used[-1].any()  # An L1 penalty may hold an intercept at 0.
    left = (pulls - terms @ nnls(terms[is_used], pulls[is_used])[0]) * is_used
    return all(
        np.linalg.norm(left[own])
        <= _UNEXPLAINED * np.linalg.norm((pulls * is_used)[own])
        for own in (slice(None), -1)
    )
