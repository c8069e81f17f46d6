"""Read a fitted linear estimator: its coefficients, and the objective over all rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sklearn
from sklearn import linear_model
from sklearn.svm import LinearSVC
from sklearn.utils.class_weight import compute_class_weight

from .._input import checked_matrix
from .._linear_model import LpRegressor
from .._objective import (
    HuberLoss,
    LogLoss,
    Loss,
    LpLoss,
    MarginLoss,
    MultinomialLoss,
    Penalty,
)
from .._sampling import LinearFit, Objective
from ._known_losses import known_loss
from ._parts import pipeline_steps
from ._steps import step_error


def linear_fit(estimator: Any) -> LinearFit:
    """Return the fit of an estimator, or of a Pipeline, that has coefficients."""
    steps, last = pipeline_steps(estimator)
    slopes = np.atleast_2d(np.asarray(last.coef_, dtype=np.float64)).T
    intercepts = np.broadcast_to(np.ravel(last.intercept_), slopes.shape[1])
    coef = np.vstack([slopes, intercepts])
    has_intercept = bool(getattr(last, "fit_intercept", intercepts.any()))
    return LinearFit(
        coef[:, 0] if coef.shape[1] == 1 else coef,
        has_intercept,
        partial(_features, steps, sklearn.get_config()),
        is_transformed=bool(steps),
        step_error=step_error(steps, has_intercept),
    )


def _features(steps: list[Any], config: dict[str, Any], X: Any) -> Any:
    with sklearn.config_context(**config):  # Each thread and worker has its own.
        for step in steps:
            X = step.transform(X)
    return checked_matrix(X)


def objective_of(
    template: Any,
    fitted: Any,
    loss: Loss,
    total_weight: Callable[[], float],
    has_groups: bool,
) -> Objective:
    """Return what the template minimises, over rows of this total weight.

    ``fitted`` is its clone, whose penalty may have been scaled along with its weights.
    """
    last, penalty = pipeline_steps(template)[1], Penalty(is_known=False)
    if known_loss(template) is not None:
        is_positive = bool(getattr(last, "positive", False))
        penalty = replace(_penalty(last, total_weight), is_positive=is_positive)
    return Objective(
        fitted_loss(pipeline_steps(fitted)[1], loss),
        penalty,
        is_norm=isinstance(loss, LpLoss)
        and penalty.is_known
        and not hasattr(last, "alpha"),
        takes_groups=has_groups and isinstance(last, LpRegressor),
    )


def fitted_loss(last: Any, loss: Loss) -> Loss:
    """Complete a loss by what only a fit shows: a scale, or the classes."""
    if isinstance(loss, HuberLoss):
        return replace(loss, scale=last.scale_)
    if not isinstance(loss, MarginLoss):
        return loss
    weights = None
    if isinstance(given := getattr(last, "class_weight", None), dict):
        labels = np.asarray(last.classes_)
        weights = tuple(compute_class_weight(given, classes=labels, y=labels).tolist())
    is_joint = isinstance(loss, LogLoss) and not _uses_liblinear(last)
    if is_joint and len(last.classes_) > 2:
        return MultinomialLoss(weights)
    return replace(loss, class_weights=weights)


def _uses_liblinear(last: Any) -> bool:
    return isinstance(last, LinearSVC) or getattr(last, "solver", "") == "liblinear"


def _penalty(last: Any, total_weight: Callable[[], float]) -> Penalty:
    """Return the penalty beside a sum, and not a mean, of our form of the loss.

    It is only asked of the estimators whose loss we know, where ``alpha`` is its
    strength.
    """
    if hasattr(last, "C"):
        return _classifier_penalty(last)
    if not hasattr(last, "alpha"):
        return Penalty()
    alpha = float(np.ravel(last.alpha)[0])
    if isinstance(last, linear_model.HuberRegressor):
        return Penalty(l2=2 * alpha)
    if isinstance(last, linear_model.Ridge):
        return Penalty(l2=alpha)
    alpha *= total_weight()  # The others take the mean of their loss.
    if hasattr(last, "quantile"):  # Our loss is twice the pinball loss.
        return Penalty(l1=2 * alpha)
    l1_ratio = getattr(last, "l1_ratio", 0.0)
    return Penalty(l1=alpha * l1_ratio, l2=alpha * (1 - l1_ratio))


def _classifier_penalty(last: Any) -> Penalty:
    # From scikit-learn 1.8, ``l1_ratio`` decides unless ``penalty`` names a norm.
    kind = getattr(last, "penalty", "elasticnet")
    if kind is None:
        return Penalty()
    l1_ratio = {"l1": 1.0, "l2": 0.0}.get(kind, getattr(last, "l1_ratio", 0.0) or 0.0)
    # liblinear fits the intercept as the slope of a column of ``intercept_scaling``.
    scale = (
        1 / last.intercept_scaling
        if _uses_liblinear(last) and last.fit_intercept
        else 0.0
    )
    return Penalty(l1_ratio / last.C, (1 - l1_ratio) / last.C, intercept_scale=scale)
