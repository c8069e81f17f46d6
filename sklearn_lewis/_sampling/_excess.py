"""Estimate how far a fit is from the best one on all rows.

A Newton step gains ``g' C^-1 g / 2``. The gradient ``g`` is that of all rows, and the
curvature ``C`` comes from a sample that was drawn for this fit.
"""

from typing import Any

import numpy as np
from scipy import sparse

from .._regression import factor_of, gram_of, lp_norm
from .._sparse import join_rows
from .._types import Vector
from ._local import LocalSample, Span
from ._survey import Survey

# Below p = 2, the curvature is smoothed over the nearest rows, this many per column.
_ROWS_PER_COLUMN = 5

_MOST_GAIN = 0.99


def objective_value(local: LocalSample, found: Survey) -> float:
    """Return what the excess is measured in: the objective, or else the norm."""
    fit = local.fit
    if not fit.is_penalised:
        return found.norm * fit.unit
    return found.norm**fit.power / fit.power + fit.penalty()


def estimate_excess(fitted: LocalSample, local: LocalSample, found: Survey) -> float:
    """Estimate it for the fit on a sample, from the survey and the next sample."""
    fit = local.fit
    if found.largest <= fit.noise:
        return 0.0
    if not fit.is_smooth:  # The rows that were fitted allow no better norm than theirs.
        sizes = fitted.per_unit(fitted.sizes) if fit.takes_groups else fitted.sizes
        own = lp_norm(fit.costs(sizes, 1.0), fit.power)
        return max(found.norm / own - 1, 0.0) if own else np.inf
    counts = local.sample.counts
    gain = _newton_gain(local, *_unbalanced_pull(fitted, found))
    gain += fit.other_gain(found.totals, local.x, local.factors, counts)
    loss = found.norm**fit.power / fit.power
    share = min(gain / (loss + fit.penalty()), _MOST_GAIN)
    return float(np.expm1(-np.log1p(-share) / (1 if fit.is_penalised else fit.power)))


def _unbalanced_pull(fitted: LocalSample, found: Survey) -> tuple[Vector, np.ndarray]:
    """Return minus the objective's gradient, and which coefficients may move."""
    fit, width = fitted.fit, fitted.A.shape[1]
    pull, coef = found.pull[:width], fit.coef[:width]
    is_slope = np.arange(width) < len(fit.coef) - 1
    is_held = is_slope & (coef == 0) & (fit.l1 > 0 or fit.is_positive)
    is_free = ~is_held | ((pull if fit.is_positive else np.abs(pull)) > fit.l1)
    if fit.loss.p < 2:
        # At the kinks the gradient is a set. The sample's own was balanced.
        own = (fitted.sample.counts * fitted.pulls) @ fitted.A
        is_free &= ~is_held | (np.abs(pull) > np.abs(own))
        return pull - own, is_free
    signs = np.sign(np.where(is_held, pull, coef))
    return pull - is_slope * (fit.l1 * signs + fit.l2 * coef), is_free


def _newton_gain(local: LocalSample, pull: Vector, is_free: np.ndarray) -> float:
    if not is_free.any():
        return 0.0
    fit, counts, lengths = local.fit, local.sample.counts, local.sample.rows.lengths
    distances = np.sort(local.distances[np.isfinite(local.distances)])
    nearest = min(_ROWS_PER_COLUMN * len(pull), len(distances) // 4)
    widths = np.maximum(distances[nearest : nearest + 1].sum() * lengths, fit.blur)
    if fit.takes_groups:  # Along a group's residual it differs, which is added below.
        curvature = fit.stiffness(local.sizes, local.factors)
    else:
        curvature = fit.curvature(local.x, local.factors, widths)
    weights: Vector = counts * local.factors**2 * curvature
    if is_free.all() and not fit.l2:
        span = local.span
    else:
        span, weights = _penalised_span(local, is_free, weights)
    gram = gram_of(span.Y, weights)
    if fit.takes_groups and fit.loss.p > 2:
        along = local.by_unit(span.Y * (local.x * local.factors)[:, None])
        strengths = counts * curvature / (local.sizes**2 + fit.blur**2)
        gram = gram + gram_of(along, (fit.loss.p - 2) * local.per_unit(strengths))
    moment = span.moment(pull[is_free])
    return float(abs(moment @ factor_of(gram).solve(moment))) / 2


def _penalised_span(
    local: LocalSample, is_free: np.ndarray, weights: Vector
) -> tuple[Span, Vector]:
    """Keep the free columns, and add one row per slope for a quadratic penalty."""
    A: Any = local.A[:, np.flatnonzero(is_free)]
    if local.fit.l2:
        n_slopes = np.count_nonzero(is_free[: len(local.fit.coef) - 1])
        extra = sparse.eye_array(n_slopes, A.shape[1], format="csr")
        A = join_rows([A, extra if sparse.issparse(A) else extra.toarray()])
        weights = np.append(weights, np.full(n_slopes, local.fit.l2))
    return Span.of(A), weights
