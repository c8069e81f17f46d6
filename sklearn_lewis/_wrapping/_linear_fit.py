"""Read a fitted linear estimator: its coefficients, its objective and its features."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.class_weight import compute_class_weight

from .._input import ONLY_NUMBERS, Data, checked_matrix
from .._linear_model import LpRegressor
from .._objective import (
    SQUARED_ERROR,
    ClassLoss,
    Extent,
    HuberLoss,
    LogLoss,
    Loss,
    LpLoss,
    MultinomialLoss,
    Objective,
    Penalty,
    SmoothLoss,
)
from .._rows import borrowed_threads, column_moments
from .._sampling import LinearFit
from ._adapters import adapter_of
from ._class_weights import balancing_weights, is_balanced
from ._traversal import dummy_rule

_CONSTANT_BELOW = 1e-7  # The least standard deviation by which glum scales a column.


def objective_of(
    last: Any, loss: Loss, data: Data, rows: Extent | None = None
) -> Objective[Loss]:
    """Return what an estimator of this loss minimises, over these ``rows`` or all."""
    adapter, scale = adapter_of(last), 1 / getattr(last, "intercept_scaling", 1)
    penalty = Penalty(intercept_scale=scale, is_known=False)
    if adapter.loss(last) is not None:
        own = adapter.penalty(last) if adapter.penalty else Penalty()
        penalty = own.beside_sum(rows or Extent.of(data))
        penalty = replace(penalty, is_positive=bool(getattr(last, "positive", False)))
    if adapter.scales_columns(last):
        with borrowed_threads():
            deviations = column_moments(data)[1]
        scales = np.where(deviations < _CONSTANT_BELOW, 1.0, deviations)
        penalty = replace(penalty, slope_scales=scales)
    is_norm = isinstance(loss, LpLoss) and penalty.is_known and not adapter.penalty
    return Objective(loss, penalty, is_norm, data.has_groups and adapter.takes_groups)


def smooth_objective(
    last: Any, loss: Loss, data: Data, rows: Extent | None = None
) -> Objective[SmoothLoss] | None:
    """Return `objective_of` an unfitted estimator, if it is fully known and smooth."""
    if loss == LpLoss(2.0) and not isinstance(last, LpRegressor):
        smooth: Loss = SQUARED_ERROR
    elif not isinstance(smooth := loss, SmoothLoss):
        return None
    try:
        objective = objective_of(last, loss, data, rows)
        if data.classes is not None:
            smooth = _with_classes(last, smooth, data.classes.labels)
            if is_balanced(last):
                smooth = replace(
                    smooth, class_weights=balancing_weights(last, data.classes)
                )
        strengths = [objective.penalty.l1, objective.penalty.l2]
        strengths += [
            *(getattr(smooth, "class_weights", None) or ()),
            getattr(smooth, "epsilon", 1) - 1,
        ]
        is_valid = all(0 <= own < np.inf for own in strengths)
    except (TypeError, ValueError, ZeroDivisionError):
        is_valid = False
    # A bad parameter is left to the estimator's own check.
    if not (is_valid and objective.penalty.is_known):
        return None
    assert isinstance(smooth, SmoothLoss)
    return Objective(smooth, objective.penalty, objective.is_norm)


def linear_fit(last: Any, objective: Objective[Loss]) -> LinearFit:
    """Return the fit of an estimator that has coefficients."""
    slopes = np.atleast_2d(np.asarray(last.coef_, dtype=np.float64)).T
    intercepts = np.broadcast_to(np.ravel(last.intercept_), slopes.shape[1])
    coef = np.vstack([slopes, intercepts])
    has_intercept = bool(getattr(last, "fit_intercept", intercepts.any()))
    return LinearFit(
        coef[:, 0] if coef.shape[1] == 1 else coef,
        has_intercept,
        replace(objective, loss=fitted_loss(last, objective.loss)),
        partial(checked_matrix, dummies=dummy_rule(last) or ONLY_NUMBERS),
    )


def fitted_loss(last: Any, loss: Loss) -> Loss:
    """Add to a loss what only a fit shows: Huber's scale, or the classes."""
    if isinstance(loss, HuberLoss):
        return replace(loss, scale=last.scale_)
    if not (isinstance(loss, ClassLoss) and hasattr(last, "classes_")):
        return loss
    return _with_classes(last, loss, np.asarray(last.classes_))


def _with_classes(last: Any, loss: Any, labels: np.ndarray) -> ClassLoss:
    weights = None
    if isinstance(by_label := getattr(last, "class_weight", None), dict):
        weights = tuple(
            compute_class_weight(by_label, classes=labels, y=labels).tolist()
        )
    is_one_vs_rest = adapter_of(last).is_one_vs_rest
    is_one_vs_rest |= getattr(last, "solver", "") == "liblinear"
    is_joint = isinstance(loss, LogLoss) and not is_one_vs_rest
    if is_joint and len(labels) > 2:
        return MultinomialLoss(weights, len(labels))
    return replace(loss, class_weights=weights, n_classes=len(labels))
