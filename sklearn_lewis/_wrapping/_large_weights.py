"""How solvers must be given the weights of a sample, which are far above 1.

All weights may be multiplied by one *factor*. Each estimator's parameters are then
adjusted so that its objective stays the same.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import TINY, Vector

# The caller's own weights are left to a gradient method as they are, up to this mean.
_SAFE_MEAN_WEIGHT = 2.0


@dataclass(frozen=True)
class Load:
    """What one estimator is about to be fitted on."""

    weights: Vector
    share: float  # Of all rows, that the sample has.
    features: Callable[[], Any]  # Returns its columns, as an array or as CSR.


@dataclass(frozen=True)
class WeightRule:
    """What a family of solvers needs. By default it takes any weights as they are."""

    factor: Callable[[Any, Load], float] = lambda estimator, load: 1.0
    is_optional: bool = True  # Whether `adjust` can make up for a larger factor.
    adjust: Callable[[Any, float, Load], None] = lambda estimator, factor, load: None
    # Says whether a fit ran out of the epochs that its large weights needed.
    has_stalled: Callable[[Any], bool] = lambda fitted: False


def _to_mean_one(estimator: Any, load: Load) -> float:
    """A stochastic method multiplies each step by the row's weight."""
    if estimator.get_params().get("solver") == "lbfgs":
        return 1.0
    mean = float(load.weights.mean())
    return load.share if load.share * mean < _SAFE_MEAN_WEIGHT else 1 / mean


def _adjust_stochastic(estimator: Any, factor: float, load: Load) -> None:
    """Its objective is the mean, over the rows, of the weight times the loss."""
    if estimator.get_params().get("solver") != "lbfgs":
        estimator.alpha *= factor / load.share
    if hasattr(estimator, "eta0"):  # The step gives way where the weights cannot.
        estimator.eta0 *= _to_mean_one(estimator, load) / factor


def _uses_averaged_gradients(estimator: Any) -> bool:
    return estimator.solver in ("sag", "saga")


def _adjust_ridge(estimator: Any, factor: float, load: Load) -> None:
    """Those solvers ignore the weights in their step, and others do the same job."""
    if _uses_averaged_gradients(estimator) and factor * load.weights.max() > 1:
        estimator.solver = "auto"


def _to_safe_step(estimator: Any, load: Load) -> float:
    """The step of ``sag`` is the longest that suits the longest row at a weight of 1.

    So no row's weight times its squared length may exceed that row's.
    """
    if not _uses_averaged_gradients(estimator):
        return 1.0
    X = load.features()
    squares = (X * X).sum(axis=1) + bool(estimator.fit_intercept) + TINY
    return float(min(squares.max() / (load.weights * squares).max(), 1.0))


def _adjust_logistic(estimator: Any, factor: float, load: Load) -> None:
    # Without a penalty, C must keep its default.
    if factor != 1 and getattr(estimator, "penalty", "") is not None:
        estimator.C /= factor


def _dual_has_stalled(fitted: Any) -> bool:
    """The epochs of liblinear's dual solvers grow with ``C`` times the weights."""
    has_only_dual = getattr(fitted, "loss", "") in ("hinge", "epsilon_insensitive")
    is_dual = fitted.dual is True or has_only_dual
    return is_dual and bool(np.max(fitted.n_iter_) >= fitted.max_iter)


STOCHASTIC = WeightRule(_to_mean_one, adjust=_adjust_stochastic)
RIDGE = WeightRule(adjust=_adjust_ridge)
LIBLINEAR = WeightRule(has_stalled=_dual_has_stalled)
LOGISTIC = WeightRule(_to_safe_step, False, _adjust_logistic, _dual_has_stalled)
