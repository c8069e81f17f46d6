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
from sklearn.linear_model import LogisticRegression

from .._input import checked_matrix
from .._rows import as_plain_matrix
from .._types import TINY, Vector
from .._warnings import warn

SKLEARN_VERSION = tuple(map(int, re.findall(r"\d+", sklearn.__version__)[:2]))

# The largest mean of the user's own weights that a stochastic method gets unscaled.
_SAFE_MEAN_WEIGHT = 2.0

_AVERAGED_GRADIENTS = ("sag", "saga")


@dataclass(frozen=True)
class Load:
    """What one estimator is about to be fitted on."""

    weights: Vector  # Before the factor.
    share: float  # The sampling fraction: the sample's rows over all rows.
    features: Callable[[], Any]  # Returns its X, after any earlier steps.


@dataclass(frozen=True)
class WeightRule:
    """What a family needs. By default its fit does not depend on the weights' scale."""

    # The largest factor that its solver can bear, and the factor that it prefers.
    largest_factor: Callable[[Any, Load], float] = lambda estimator, load: 1.0
    best_factor: Callable[[Any, Load], float] = lambda estimator, load: 1.0
    # Changes its parameters in place, to make up for the factor.
    adjust: Callable[[Any, float, Load], None] = lambda estimator, factor, load: None
    # For an ensemble: the factor that reaches its members, from its own and the share.
    passed_on: Callable[[Any, float, float], float] = lambda _, factor, share: factor
    # Says whether a fit stopped at max_iter, where smaller weights would need fewer.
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
    if getattr(estimator, "penalty", "") is not None:  # With no penalty, C is unused.
        _scale("C", estimator, 1 / factor)


def _adjust_unknown(estimator: Any, factor: float, load: Load) -> None:
    if factor != 1 and (getattr(estimator, "alpha", None) or hasattr(estimator, "C")):
        name = type(estimator).__name__
        warn_of_lost_weights(
            f"The penalty of {name}",
            f"Wrap {name} alone, and put the rest around that.",
        )


def _to_mean_one(estimator: Any, load: Load) -> float:
    """Return the factor for a stochastic method, whose steps grow with the weights.

    Times the share, the weights have the mean of the user's own, which is usually 1.
    """
    if estimator.get_params().get("solver") == "lbfgs":
        return 1.0
    mean = float(load.weights.mean())
    return load.share if load.share * mean < _SAFE_MEAN_WEIGHT else 1 / mean


def _adjust_stochastic(estimator: Any, factor: float, load: Load) -> None:
    """Rescale ``alpha``, since the objective is the mean of weight times loss."""
    if estimator.get_params().get("solver") != "lbfgs":
        _scale("alpha", estimator, factor / load.share)
    if hasattr(estimator, "eta0"):  # Shorten the steps if the weights stay large.
        estimator.eta0 *= _to_mean_one(estimator, load) / factor


def _adjust_ridge(estimator: Any, factor: float, load: Load) -> None:
    """Rescale ``alpha``, and replace ``sag``, whose step size ignores the weights."""
    _scale("alpha", estimator, factor)
    if estimator.solver in _AVERAGED_GRADIENTS and factor * load.weights.max() > 1:
        estimator.solver = "auto"


def _to_safe_step(estimator: Any, load: Load) -> float:
    """Return the largest factor at which the step size of ``sag`` is safe.

    It is set for a weight of 1, so no weight times squared row norm may exceed the
    largest squared row norm.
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
    """Set a classifier's default final estimator explicitly, to scale its penalty."""
    if stack.final_estimator is None and factor != 1:
        stack.final_estimator = LogisticRegression(C=1 / factor)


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
NORMALISING = WeightRule(passed_on=lambda _, factor, share: 1.0)  # Weights sum to 1.
# The ensemble draws as many rows as it has, by their weights, and gives each weight 1.
RESAMPLING = WeightRule(passed_on=lambda _, factor, share: share)
