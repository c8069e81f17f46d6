"""Read a fitted linear estimator: its coefficients, its objective and its features."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sklearn
from sklearn.pipeline import Pipeline
from sklearn.utils.class_weight import compute_class_weight

from .._input import DummyRule, checked_matrix
from .._objective import (
    Extent,
    HuberLoss,
    LogLoss,
    Loss,
    LpLoss,
    MarginLoss,
    MultinomialLoss,
    Objective,
    Penalty,
)
from .._sampling import LinearFit, StepError
from ._adapters import adapter_of
from ._traversal import children, dummy_rule, is_frozen, pipeline_steps, tuning_parts


def objective_of(
    template: Any, loss: Loss, rows: Extent, has_groups: bool
) -> Objective[Loss]:
    """Return what an estimator of this loss minimises, over these rows."""
    last = pipeline_steps(template)[1]
    adapter, scale = adapter_of(last), 1 / getattr(last, "intercept_scaling", 1)
    penalty = Penalty(intercept_scale=scale, is_known=False)
    if adapter.loss(last) is not None:
        own = adapter.penalty(last).beside_sum(rows) if adapter.penalty else Penalty()
        penalty = replace(own, is_positive=bool(getattr(last, "positive", False)))
    is_norm = isinstance(loss, LpLoss) and penalty.is_known and not adapter.penalty
    return Objective(loss, penalty, is_norm, has_groups and adapter.takes_groups)


def linear_fit(estimator: Any, objective: Objective[Loss]) -> LinearFit:
    """Return the fit of an estimator, or of a Pipeline, that has coefficients."""
    steps, last = pipeline_steps(estimator)
    slopes = np.atleast_2d(np.asarray(last.coef_, dtype=np.float64)).T
    intercepts = np.broadcast_to(np.ravel(last.intercept_), slopes.shape[1])
    coef = np.vstack([slopes, intercepts])
    has_intercept = bool(getattr(last, "fit_intercept", intercepts.any()))
    return LinearFit(
        coef[:, 0] if coef.shape[1] == 1 else coef,
        has_intercept,
        replace(objective, loss=fitted_loss(last, objective.loss)),
        partial(_features, steps, dummy_rule(last), sklearn.get_config()),
        is_transformed=bool(steps),
        step_error=error_of_steps(steps, has_intercept),
        is_tuned=bool(tuning_parts(estimator)),
    )


def fitted_loss(last: Any, loss: Loss) -> Loss:
    """Complete a loss by what only a fit shows: a scale, or the classes."""
    if isinstance(loss, HuberLoss):
        return replace(loss, scale=last.scale_)
    if not isinstance(loss, MarginLoss):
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
        return MultinomialLoss(weights)
    return replace(loss, class_weights=weights)


def _features(
    steps: list[Any], dummies: DummyRule | None, config: dict[str, Any], X: Any
) -> Any:
    with sklearn.config_context(**config):  # Each thread and worker has its own.
        for step in steps:
            X = step.transform(X)
    return checked_matrix(X, dummies)


def error_of_steps(steps: Sequence[Any], has_intercept: bool) -> StepError:
    """Return the worst error of steps that run one after the other."""
    worst = StepError.NONE
    for step in steps:
        if worst != StepError.NONE and not adapter_of(step).keeps_span(step):
            # Its features depend on how an earlier step scaled the columns.
            return StepError.UNKNOWN
        worst = max(worst, _error_of(step, has_intercept))
    return worst


def _error_of(step: Any, has_intercept: bool) -> StepError:
    if is_frozen(step):
        return StepError.NONE
    if isinstance(step, Pipeline):
        return error_of_steps(
            [own for _, own in step.steps if hasattr(own, "fit")], has_intercept
        )
    adapter, inner = adapter_of(step), children(step)
    if adapter.shifts(step) and not has_intercept:
        return StepError.UNKNOWN
    return max(
        [adapter.step_error(step), *(_error_of(one, has_intercept) for one in inner)]
    )
