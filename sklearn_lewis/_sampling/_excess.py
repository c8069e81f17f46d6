"""Estimate how far a fit is from the best one on all rows.

A Newton step gains ``g' C^-1 g / 2``. The gradient ``g`` is that of all rows, and the
curvature ``C`` comes from the next sample, which was drawn for that purpose.
"""

import numpy as np
from scipy import sparse

from .._losses import Penalty, lp_norm
from .._rows import with_rows
from .._types import Vector
from ._gradient_pass import LossSums
from ._local_sample import LocalSample, Span
from ._objective import Objective

# The gain counts as at most this share of the objective, which cannot fall below 0.
_MOST_GAIN = 0.99


def objective_value(objective: Objective, fitted: LocalSample, full: LossSums) -> float:
    """Return what the excess is measured in: the objective, or else the norm."""
    if objective.is_norm:
        return full.norm * fitted.loss.unit
    return full.loss + objective.penalty.value(fitted.fit.slopes)


def estimate_excess(
    objective: Objective, fitted: LocalSample, full: LossSums, fresh: LocalSample
) -> float:
    """Estimate it from the fitted sample, the sums over all rows and a fresh sample."""
    loss, penalty = fitted.loss, objective.penalty
    if full.largest_cost <= loss.noise:
        return 0.0
    if not loss.has_gradient:
        return _excess_over_sample(objective, fitted, full)
    gain = _newton_gain(fresh, penalty, *_unbalanced_gradient(penalty, fitted, full))
    gain += loss.other_gain(fresh.rows, fresh.sample.counts, full.totals)
    share = min(gain / (full.loss + penalty.value(fitted.fit.slopes)), _MOST_GAIN)
    return float(np.expm1(-np.log1p(-share) / (loss.power if objective.is_norm else 1)))


def _excess_over_sample(
    objective: Objective, fitted: LocalSample, full: LossSums
) -> float:
    """At a huge p, no fit of all rows has a smaller norm than that of the sample."""
    costs = fitted.terms.costs
    own = lp_norm(
        fitted.per_unit(costs) if objective.takes_groups else costs, full.power
    )
    return max(full.norm / own - 1, 0.0) if own else np.inf


def _unbalanced_gradient(
    penalty: Penalty, fitted: LocalSample, full: LossSums
) -> tuple[Vector, np.ndarray]:
    """Return minus the objective's gradient, and which coefficients may move."""
    width = fitted.A.shape[1]
    descent, coef = full.negative_gradient[:width], fitted.fit.coef[:width]
    is_slope = np.arange(width) < len(fitted.fit.slopes)
    # An L1 penalty or a bound holds a slope at 0, until the gradient overcomes it.
    is_held = is_slope & (coef == 0) & (penalty.l1 > 0 or penalty.is_positive)
    is_free = ~is_held | (
        (descent if penalty.is_positive else np.abs(descent)) > penalty.l1
    )
    if fitted.loss.has_kinks:
        # Rows on the fit have a range of gradients, and took those that balanced the
        # sample. So what is unbalanced is the difference from the sample's gradient.
        own = (fitted.sample.counts * fitted.negative_gradients) @ fitted.A
        is_free &= ~is_held | (np.abs(descent) > np.abs(own))
        return descent - own, is_free
    signs = np.sign(np.where(is_held, descent, coef))
    return descent - is_slope * (penalty.l1 * signs + penalty.l2 * coef), is_free


def _newton_gain(
    local: LocalSample, penalty: Penalty, descent: Vector, is_free: np.ndarray
) -> float:
    if not is_free.any():
        return 0.0
    rows, counts = local.rows, local.sample.counts
    curvature = local.loss.curvature(rows, local.sample.rows.lengths, len(descent))
    weights: Vector = counts * rows.factors**2 * curvature
    if is_free.all() and not penalty.l2:
        span = local.span
    else:
        span, weights = _penalised_span(local, penalty, is_free, weights)
    gram = span.Y.gram(weights)
    if (along := local.loss.along_groups(rows)) is not None:
        residuals, strengths = along
        sums = local.unit_rows(span.Y.scaled(residuals * rows.factors))
        gram = gram + sums.gram(local.per_unit(counts * strengths))
    moment = span.basis.gradient_in_basis(descent[is_free])
    return float(abs(moment @ gram.factor().solve(moment))) / 2


def _penalised_span(
    local: LocalSample, penalty: Penalty, is_free: np.ndarray, weights: Vector
) -> tuple[Span, Vector]:
    """Keep the free columns, and add one row per slope for a quadratic penalty."""
    A = local.A[:, np.flatnonzero(is_free)]
    if penalty.l2:
        n_slopes = np.count_nonzero(is_free[: len(local.fit.slopes)])
        A = with_rows(A, sparse.eye_array(n_slopes, A.shape[1], format="csr"))
        weights = np.append(weights, np.full(n_slopes, penalty.l2))
    return Span.of(A), weights
