"""Keep gradient methods from diverging on the large weights of a sample."""

from collections.abc import Callable
from typing import Any

from sklearn.base import clone
from sklearn.linear_model import (
    LogisticRegression,
    Perceptron,
    Ridge,
    RidgeClassifier,
    SGDClassifier,
    SGDRegressor,
)
from sklearn.neural_network import MLPClassifier, MLPRegressor

from .._input import checked_matrix
from .._rows import as_plain_matrix
from .._types import TINY, Vector
from ._parts import children, parts_of, pipeline_steps, predicts
from ._routing import fit_weighted

# Given weights up to this mean are left to a gradient method as they are.
_SAFE_MEAN_WEIGHT = 2.0

_SGD = Perceptron, SGDClassifier, SGDRegressor


def _is_stochastic(estimator: Any) -> bool:
    """Say whether its objective is the mean over rows of the weight times the loss."""
    is_network = isinstance(estimator, MLPClassifier | MLPRegressor)
    return (is_network and estimator.solver != "lbfgs") or isinstance(estimator, _SGD)


def suit_gradient_methods(estimator: Any, weights: Vector, share: float) -> Vector:
    """Return weights that a clone can take, and adjust it so that its objective stays.

    The sample is this ``share`` of all rows. A stochastic method multiplies each step
    by the row's weight, so it needs weights near 1, not near ``1 / share``.
    """
    parts = list(parts_of(estimator))
    for part in parts:  # These solvers choose their step without regard to weights.
        is_sag = isinstance(part, Ridge | RidgeClassifier) and part.solver in (
            "sag",
            "saga",
        )
        if is_sag and weights.max() > 1:
            part.solver = "auto"
    predictors = [part for part in parts if predicts(part) and not children(part)]
    stochastic = list(filter(_is_stochastic, predictors))
    step = share if share * weights.mean() < _SAFE_MEAN_WEIGHT else 1 / weights.mean()
    # Beside a method that needs the weights as they are, the step size gives way.
    factor = step if stochastic and len(stochastic) == len(predictors) else 1.0
    for part in stochastic:
        part.alpha *= factor / share
        if isinstance(part, _SGD):
            part.eta0 *= step / factor
    return weights * factor


def suit_averaged_gradients(
    estimator: Any, copies: Callable[[], tuple[Any, Any]], weights: Vector
) -> Vector:
    """Scale the weights down, and ``C`` up, for a logistic fit by ``sag`` or ``saga``.

    Their step is the longest that suits the longest row at a weight of 1. So no row's
    weight times its squared length may exceed that row's. ``copies`` returns the
    sample's ``X`` and ``y``.
    """
    steps, last = pipeline_steps(estimator)
    if not (isinstance(last, LogisticRegression) and last.solver in ("sag", "saga")):
        return weights
    X, y = copies()
    for step in steps:
        X = fit_weighted(clone(step), X, y, weights, None, "fit_transform")
    X = as_plain_matrix(checked_matrix(X))
    squares = (X * X).sum(axis=1) + bool(last.fit_intercept) + TINY
    factor = min(squares.max() / (weights * squares).max(), 1.0)
    # Without a penalty, C must keep its default.
    if getattr(last, "penalty", "") is not None:
        last.C /= factor
    return weights * factor
