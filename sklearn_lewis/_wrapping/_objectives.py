"""Read the objective of a fitted estimator whose loss is known."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sklearn
from sklearn import linear_model
from sklearn.pipeline import Pipeline

from .._input import checked_matrix
from .._linear_model import LpRegressor
from .._losses import HuberLoss, Loss, LpLoss, Penalty
from .._quantile import QuantileRegressor
from .._sampling import LinearFit, Objective

# A subclass may minimise something else.
_KNOWN = (
    LpRegressor,
    QuantileRegressor,
    linear_model.QuantileRegressor,
    linear_model.LinearRegression,
    linear_model.Ridge,
    linear_model.Lasso,
    linear_model.ElasticNet,
    linear_model.HuberRegressor,
)


def _split(estimator: Any) -> tuple[list[Any], Any]:
    """Return the steps that transform, and the last."""
    if not isinstance(estimator, Pipeline):
        return [], estimator
    *earlier, last = (step for _, step in estimator.steps)
    inner, last = _split(last)
    return [step for step in earlier if hasattr(step, "transform")] + inner, last


def known_loss(estimator: Any) -> Loss | None:
    """Return the loss that an estimator minimises, if it is known."""
    last = _split(estimator)[1]
    if type(last) not in _KNOWN:
        return None
    if isinstance(last, LpRegressor):
        return LpLoss(float(last.p), last.quantile, last.group_loss)
    if isinstance(last, linear_model.HuberRegressor):
        return HuberLoss(last.epsilon, getattr(last, "scale_", 1.0))
    return LpLoss(1.0, last.quantile) if hasattr(last, "quantile") else LpLoss(2.0)


def _features(steps: list[Any], config: dict[str, Any], X: Any) -> Any:
    with sklearn.config_context(**config):  # Each thread and worker has its own.
        for step in steps:
            X = step.transform(X)
    return checked_matrix(X)


def describe_fit(
    estimator: Any, total_weight: Callable[[], float], has_groups: bool
) -> tuple[LinearFit, Objective]:
    """Return an estimator's fit, and its objective over rows of this total weight."""
    (steps, last), loss = _split(estimator), known_loss(estimator)
    assert loss is not None
    fit = LinearFit(
        np.append(last.coef_, last.intercept_).astype(np.float64),
        bool(last.fit_intercept),
        partial(_features, steps, sklearn.get_config()),
        is_transformed=bool(steps),
    )
    penalty = _penalty(last, total_weight)
    penalty = replace(penalty, is_positive=bool(getattr(last, "positive", False)))
    takes_groups = has_groups and isinstance(last, LpRegressor)
    return fit, Objective(loss, penalty, not hasattr(last, "alpha"), takes_groups)


def _penalty(last: Any, total_weight: Callable[[], float]) -> Penalty:
    """Return the penalty beside a sum, and not a mean, of our form of the loss."""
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
    return Penalty(l1=alpha * last.l1_ratio, l2=alpha * (1 - last.l1_ratio))
