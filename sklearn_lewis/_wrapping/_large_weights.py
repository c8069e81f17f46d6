"""How solvers must be given the weights of a sample, which are far above 1.

All weights may be multiplied by one *factor*, and an ensemble may rescale them again
for its members. Each estimator's parameters are then adjusted to the factor that
reaches it, so that its objective stays the same. Where that cannot be, it warns.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import sklearn
from sklearn.base import is_classifier
from sklearn.linear_model import LogisticRegression, RidgeCV

from .._input import checked_matrix
from .._rows import as_plain_matrix
from .._types import TINY, Vector
from .._warnings import warn

SKLEARN_VERSION = tuple(map(int, re.findall(r"\d+", sklearn.__version__)[:2]))

# The caller's own weights are left to a gradient method as they are, up to this mean.
_SAFE_MEAN_WEIGHT = 2.0

_AVERAGED_GRADIENTS = ("sag", "saga")


@dataclass(frozen=True)
class Load:
    """What one estimator is about to be fitted on."""

    weights: Vector  # Before the factor.
    share: float  # Of all rows, that the sample has.
    features: Callable[[], Any]  # Returns its X, after any earlier steps.


@dataclass(frozen=True)
class WeightRule:
    """What a family needs. By default its fit does not depend on the weights' scale."""

    largest_factor: Callable[[Any, Load], float] = lambda estimator, load: 1.0
    best_factor: Callable[[Any, Load], float] = lambda estimator, load: 1.0
    adjust: Callable[[Any, float, Load], None] = lambda estimator, factor, load: None
    # For an ensemble: the factor that reaches its members, from its own and the share.
    passed_on: Callable[[Any, float, float], float] = lambda _, factor, share: factor
    # Says whether a fit ran out of the epochs that its large weights needed.
    has_stalled: Callable[[Any], bool] = lambda fitted: False


def warn_of_lost_weights(part: str, advice: str) -> None:
    warn(
        f"{part} does not get the sample's weights in the form that it needs, so the "
        f"fit can be far from that of all rows. {advice}"
    )


def _scale(name: str, estimator: Any, ratio: float) -> None:
    if not np.isclose(ratio, 1, rtol=1e-12, atol=0):
        setattr(estimator, name, getattr(estimator, name) * ratio)


def _adjust_c(estimator: Any, factor: float, load: Load) -> None:
    if getattr(estimator, "penalty", "") is not None:  # Or C must keep its default.
        _scale("C", estimator, 1 / factor)


def _adjust_unknown(estimator: Any, factor: float, load: Load) -> None:
    if factor != 1 and (getattr(estimator, "alpha", None) or hasattr(estimator, "C")):
        name = type(estimator).__name__
        warn_of_lost_weights(
            f"The penalty of {name}",
            f"Wrap {name} alone, and put the rest around that.",
        )


def _to_mean_one(estimator: Any, load: Load) -> float:
    """A stochastic method multiplies each step by the row's weight.

    Times the share, the weights have the mean of the caller's own, which is mostly 1.
    """
    if estimator.get_params().get("solver") == "lbfgs":
        return 1.0
    mean = float(load.weights.mean())
    return load.share if load.share * mean < _SAFE_MEAN_WEIGHT else 1 / mean


def _adjust_stochastic(estimator: Any, factor: float, load: Load) -> None:
    """Its objective is the mean, over the rows, of the weight times the loss."""
    if estimator.get_params().get("solver") != "lbfgs":
        _scale("alpha", estimator, factor / load.share)
    if hasattr(estimator, "eta0"):  # The step gives way where the weights cannot.
        estimator.eta0 *= _to_mean_one(estimator, load) / factor


def _adjust_ridge(estimator: Any, factor: float, load: Load) -> None:
    """``sag`` ignores the weights in its step, and other solvers do the same job."""
    _scale("alpha", estimator, factor)
    if estimator.solver in _AVERAGED_GRADIENTS and factor * load.weights.max() > 1:
        estimator.solver = "auto"


def _to_safe_step(estimator: Any, load: Load) -> float:
    """The step of ``sag`` is the longest that suits the longest row at a weight of 1.

    So no row's weight times its squared length may exceed that row's.
    """
    if estimator.solver not in _AVERAGED_GRADIENTS:
        return 1.0
    X = as_plain_matrix(checked_matrix(load.features()))
    squares = (X * X).sum(axis=1) + bool(estimator.fit_intercept) + TINY
    return float(min(squares.max() / (load.weights * squares).max(), 1.0))


def _dual_has_stalled(fitted: Any) -> bool:
    """The epochs of liblinear's dual solvers grow with ``C`` times the weights."""
    has_only_dual = getattr(fitted, "loss", "") in ("hinge", "epsilon_insensitive")
    is_dual = fitted.dual is True or has_only_dual
    return is_dual and bool(np.max(fitted.n_iter_) >= fitted.max_iter)


def _passed_on_by_bagging(bagging: Any, factor: float, share: float) -> float:
    is_count = isinstance(bagging.max_samples, Integral)
    if SKLEARN_VERSION < (1, 8):  # It draws rows evenly, and they keep their weights.
        return factor / share if is_count else factor
    # It draws by the weights: as many rows as it has, a count, or a share of their sum.
    return share if bagging.max_samples is None else 1.0 if is_count else factor


def _check_bagging(bagging: Any, factor: float, load: Load) -> None:
    if SKLEARN_VERSION >= (1, 8) and load.share < 1 and not bagging.bootstrap:
        warn_of_lost_weights(
            f"The estimator inside {type(bagging).__name__}", "Write bootstrap=True."
        )


def _adjust_stack(stack: Any, factor: float, load: Load) -> None:
    """Write out its default final estimator, whose penalty must follow the weights."""
    if stack.final_estimator is None and factor != 1:
        ridge = RidgeCV(factor * np.array(RidgeCV().alphas))
        logistic = LogisticRegression(C=1 / factor)
        stack.final_estimator = logistic if is_classifier(stack) else ridge


UNKNOWN_SOLVER = WeightRule(adjust=_adjust_unknown)
ALPHA_BESIDE_SUM = WeightRule(
    adjust=lambda own, factor, _: _scale("alpha", own, factor)
)
C_TIMES_SUM = WeightRule(adjust=_adjust_c)
RIDGE = WeightRule(adjust=_adjust_ridge)
STOCHASTIC = WeightRule(best_factor=_to_mean_one, adjust=_adjust_stochastic)
LIBLINEAR = WeightRule(adjust=_adjust_c, has_stalled=_dual_has_stalled)
LOGISTIC = WeightRule(_to_safe_step, adjust=_adjust_c, has_stalled=_dual_has_stalled)
STACKING = WeightRule(adjust=_adjust_stack)
BAGGING = WeightRule(adjust=_check_bagging, passed_on=_passed_on_by_bagging)
NORMALISING = WeightRule(passed_on=lambda _, factor, share: 1.0)  # To a sum of 1.
# It draws as many rows as it has, and gives each the weight 1.
RESAMPLING = WeightRule(passed_on=lambda _, factor, share: share)
