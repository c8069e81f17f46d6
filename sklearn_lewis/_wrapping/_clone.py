"""Fit a clone of the wrapped estimator on a sample, with weights that it can take."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier

from .._objective import HingeLoss, LogLoss, SquaredHingeLoss
from .._types import Vector
from .._warnings import holding_warnings
from ._adapters import adapter_of
from ._large_weights import Load
from ._linear_fit import fitted_loss
from ._routing import fit_weighted
from ._traversal import (
    Part,
    children,
    is_foreign,
    predicts,
    walk,
)

# While liblinear stops at max_iter, it is refitted with smaller weights.
_SHRINKAGE = 0.2  # The factor on the weights at each refit.
_LEAST_MEAN_WEIGHT = 1e-3  # The mean weight at which the refits end.


@dataclass(frozen=True)
class FitArguments:
    """The sampled rows, in the type of container that the user passed."""

    # Returns X and y anew each time, since an estimator may work in place.
    copies: Callable[[], tuple[Any, np.ndarray]]
    weights: Vector
    n_rows: int  # Of the whole table.
    precision: Vector  # The machine epsilon of each column.
    groups: np.ndarray | None = None  # The label of each sampled row's group.

    @property
    def share(self) -> float:
        return len(self.weights) / self.n_rows


def fit_clone(
    estimator: Any,
    rows: FitArguments,
    surround: Callable[[Any], AbstractContextManager[Any]] = nullcontext,
) -> tuple[Any, Vector]:
    """Fit an unfitted clone. Return it or a better refit, with the weights it got.

    ``surround(clone)`` is a context manager that is entered for the fit.
    """

    def fit(estimator: Any, weights: Vector) -> Any:
        fit_weighted(
            estimator, *rows.copies(), weights, rows.groups, warns=rows.share < 1
        )
        return estimator

    with surround(estimator):
        weights = rows.weights * _suit_to_weights(estimator, rows)
        weights = _in_type_of_features(weights, estimator, rows)
        fits = [(fit(estimator, weights), weights)]
        # A fit that stops at max_iter is nearly random. Smaller weights converge
        # sooner. They mean a stronger penalty, but on tall data that matters far less.
        while rows.share < 1 and _needs_smaller_weights(*fits[-1]):
            smaller = _SHRINKAGE * fits[-1][1]
            with holding_warnings():  # Drop them, since the first fit has warned.
                fits.append((fit(clone(estimator), smaller), smaller))
    if len(fits) == 1:
        return fits[0]
    return min(
        fits, key=lambda own: _liblinear_objective(own[0], *rows.copies(), weights)
    )


def _suit_to_weights(estimator: Any, rows: FitArguments) -> float:
    """Return the factor on the weights, and adjust each part of a clone to that.

    The factor is at most what any solver requires, such as ``saga``. It is smaller only
    if all solvers prefer that: two ``SGD`` estimators in a vote get small weights, but
    one beside a ``Ridge`` gets a small learning rate instead.
    """
    loads = [(part, _load_of(part, rows)) for part in walk(estimator)]
    largest, liked = 1.0, []
    for part, load in loads:
        is_solver = predicts(part.estimator) and not children(part.estimator)
        if is_solver and not _is_rescaled(part, rows):
            rule = part.adapter.large_weights
            largest = min(largest, rule.largest_factor(part.estimator, load))
            liked.append(rule.best_factor(part.estimator, load))
    factor = min(largest, max(liked, default=1.0))
    for part, load in loads:
        own = _factor_at(part, factor, rows.share)
        part.adapter.large_weights.adjust(part.estimator, own, load)
    return factor


def _factor_at(part: Part, factor: float, share: float) -> float:
    """Return the factor on a part's weights, after the ensembles around it rescale."""
    for outer in part.around:
        factor = adapter_of(outer).large_weights.passed_on(outer, factor, share)
    return factor


def _is_rescaled(part: Part, rows: FitArguments) -> bool:
    """Say whether an ensemble rescales a part's weights, so our factor is lost."""
    return _factor_at(part, 1.0, rows.share) == _factor_at(part, 0.5, rows.share)


def _load_of(part: Part, rows: FitArguments) -> Load:
    weights = np.ones(1) if _is_rescaled(part, rows) else rows.weights
    return Load(weights, rows.share, partial(_features_of, part, rows))


def _in_type_of_features(weights: Vector, estimator: Any, rows: FitArguments) -> Vector:
    """Give float32 features float32 weights, since glum's compiled code needs that."""
    limits = np.finfo(np.float32)
    is_in_range = (
        float(limits.tiny) < weights.min() <= weights.sum() < float(limits.max)
    )
    if not (is_in_range and np.all(rows.precision == limits.eps)):
        return weights
    for part in walk(estimator):
        if is_foreign(part.estimator) and predicts(part.estimator):
            X = _features_of(part, rows)  # glum reads any frame as float64.
            if getattr(X, "dtype", None) == np.float32:
                return weights.astype(np.float32)
    return weights


def _features_of(part: Part, rows: FitArguments) -> Any:
    X, y = rows.copies()
    for step in part.steps:
        X = fit_weighted(clone(step), X, y, rows.weights, None, "fit_transform")
    return X


def _needs_smaller_weights(estimator: Any, weights: Vector) -> bool:
    adapter = adapter_of(estimator)
    is_stalled = adapter.is_for(estimator) and adapter.large_weights.has_stalled(
        estimator
    )
    return is_stalled and weights.mean() > _LEAST_MEAN_WEIGHT


def _liblinear_objective(last: Any, X: Any, y: np.ndarray, weights: Vector) -> float:
    if not is_classifier(last):
        errors = np.maximum(np.abs(y - last.predict(X)) - last.epsilon, 0)
        losses = errors if last.loss == "epsilon_insensitive" else errors**2
    else:
        by_name = {"hinge": HingeLoss(), "squared_hinge": SquaredHingeLoss()}
        loss = fitted_loss(last, by_name.get(getattr(last, "loss", ""), LogLoss()))
        numbers = np.searchsorted(last.classes_, y).astype(np.float64)
        losses = loss.value(numbers, last.decision_function(X))
    coef = np.append(last.coef_, last.intercept_ / last.intercept_scaling)
    return float(last.C * weights @ losses + coef @ coef / 2)
