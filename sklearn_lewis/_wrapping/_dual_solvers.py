"""Refit with smaller weights when one of liblinear's dual solvers has stalled.

The epochs that they need grow with ``C`` times the weights, and a sample's weights are
large. A fit that is cut short is nearly random. Smaller weights mean a stronger
penalty, but on tall data that matters far less. The true objective then decides between
the fits.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC, LinearSVR

from .._objective import HingeLoss, LogLoss, SquaredHingeLoss
from .._types import Vector
from ._held_warnings import holding_warnings
from ._objectives import fitted_loss
from ._parts import pipeline_steps

# The weights shrink by this factor at a time, down to a mean of this.
_SHRINKAGE = 0.2
_LEAST_MEAN_WEIGHT = 1e-3


def has_stalled(estimator: Any) -> bool:
    """Say whether a fitted estimator ends in a dual solver that ran out of epochs."""
    last = pipeline_steps(estimator)[1]
    if type(last) not in (LinearSVC, LinearSVR, LogisticRegression):
        return False
    has_only_dual = getattr(last, "loss", "") in ("hinge", "epsilon_insensitive")
    return (last.dual is True or has_only_dual) and np.max(
        last.n_iter_
    ) >= last.max_iter


def best_of_smaller_weights(
    stalled: Any,
    weights: Vector,
    refit: Callable[[Vector], Any],
    copies: Callable[[], tuple[Any, np.ndarray]],
) -> tuple[Any, Vector]:
    """Return the fit of least objective at the true weights, with its own weights."""
    fits = [(stalled, weights)]
    while has_stalled(fits[-1][0]) and fits[-1][1].mean() > _LEAST_MEAN_WEIGHT:
        smaller = _SHRINKAGE * fits[-1][1]
        with holding_warnings():  # That of the first fit has said what there is to say.
            fits.append((refit(smaller), smaller))
    return min(fits, key=lambda fit: _objective(fit[0], *copies(), weights))


def _objective(estimator: Any, X: Any, y: np.ndarray, weights: Vector) -> float:
    last = pipeline_steps(estimator)[1]
    if isinstance(last, LinearSVR):
        errors = np.maximum(np.abs(y - estimator.predict(X)) - last.epsilon, 0)
        losses = errors if last.loss == "epsilon_insensitive" else errors**2
    else:
        by_name = {"hinge": HingeLoss(), "squared_hinge": SquaredHingeLoss()}
        loss = fitted_loss(last, by_name.get(getattr(last, "loss", ""), LogLoss()))
        numbers = np.searchsorted(last.classes_, y).astype(np.float64)
        losses = loss.value(numbers, estimator.decision_function(X))
    coef = np.append(last.coef_, last.intercept_ / last.intercept_scaling)
    return float(last.C * weights @ losses + coef @ coef / 2)
