"""Read a fitted linear estimator: its coefficients, its objective and its features."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.class_weight import compute_class_weight

from .._input import Data, checked_matrix
from .._objective import (
    ClassLoss,
    Extent,
    HuberLoss,
    LogLoss,
    Loss,
    LpLoss,
    MultinomialLoss,
    Objective,
    Penalty,
)
from .._rows import borrowed_threads, column_moments
from .._sampling import LinearFit
from ._adapters import adapter_of
from ._traversal import dummy_rule

_CONSTANT_BELOW = 1e-7  # glum leaves a column of a smaller deviation as it is.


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
        partial(checked_matrix, dummies=dummy_rule(last)),
    )


def fitted_loss(last: Any, loss: Loss) -> Loss:
    """Complete a loss by what only a fit shows: a scale, or the classes."""
    if isinstance(loss, HuberLoss):
        return replace(loss, scale=last.scale_)
    if not (isinstance(loss, ClassLoss) and hasattr(last, "classes_")):
        return loss
    weights = None
    if isinstance(by_label := getattr(last, "class_weight", None), dict):
        labels = np.asarray(last.classes_)
        weights = tuple(
            compute_class_weight(by_label, classes=labels, y=labels).tolist()
        )
    is_one_vs_rest = adapter_of(last).is_one_vs_rest
    is_one_vs_rest |= getattr(last, "solver", "") == "liblinear"
    is_joint = isinstance(loss, LogLoss) and not is_one_vs_rest
    if is_joint and len(last.classes_) > 2:
        return MultinomialLoss(weights, len(last.classes_))
    return replace(loss, class_weights=weights, n_classes=len(last.classes_))
