"""Read the objective of a fitted estimator whose loss is known."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import sklearn
from sklearn import linear_model
from sklearn.pipeline import Pipeline

from .._input import checked_matrix
from .._linear_model import LpRegressor
from .._quantile import QuantileRegressor
from .._regression import Loss
from .._sampling import HuberObjective, Objective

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
    """Return the lp loss whose row factors the estimator's loss has, if it is known."""
    last = _split(estimator)[1]
    if type(last) not in _KNOWN:
        return None
    if isinstance(last, LpRegressor):
        return Loss(float(last.p), last.quantile, last.group_loss)
    return Loss(1.0, last.quantile) if hasattr(last, "quantile") else Loss(2.0)


def _features(steps: list[Any], config: dict[str, Any], X: Any) -> Any:
    with sklearn.config_context(**config):  # Each thread and worker has its own.
        for step in steps:
            X = step.transform(X)
    return checked_matrix(X)


def objective_of(
    estimator: Any, total_weight: Callable[[], float], has_groups: bool
) -> Objective:
    """Return the objective over rows of this total weight, at the estimator's fit."""
    (steps, last), loss = _split(estimator), known_loss(estimator)
    assert loss is not None
    shared: dict[str, Any] = {
        "loss": loss,
        "coef": np.append(last.coef_, last.intercept_).astype(np.float64),
        "has_intercept": bool(last.fit_intercept),
        "features": partial(_features, steps, sklearn.get_config()),
        "is_transformed": bool(steps),
        "is_positive": bool(getattr(last, "positive", False)),
    }
    if not hasattr(last, "alpha"):
        takes_groups = has_groups and isinstance(last, LpRegressor)
        return Objective(**shared, takes_groups=takes_groups)
    alpha, shared["is_penalised"] = float(np.ravel(last.alpha)[0]), True
    if isinstance(last, linear_model.HuberRegressor):
        shape = {"epsilon": last.epsilon, "scale": last.scale_}
        return HuberObjective(**shared, **shape, l2=2 * alpha)
    if isinstance(last, linear_model.Ridge):
        return Objective(**shared, l2=alpha)
    alpha *= total_weight()  # The others take the mean of their loss.
    if loss.p == 1:  # Our loss is twice the pinball loss.
        return Objective(**shared, l1=2 * alpha)
    return Objective(**shared, l1=alpha * last.l1_ratio, l2=alpha * (1 - last.l1_ratio))
