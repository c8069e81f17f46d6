"""Fit a clone of the wrapped estimator on a weighted sample."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from .._linear_model import LpRegressor, start_next_fit_at
from .._types import Indices, Vector
from ._dual_solvers import best_of_smaller_weights, has_stalled
from ._folds import fit_folds_to_sample
from ._gradient_methods import suit_averaged_gradients, suit_gradient_methods
from ._parts import final_step
from ._routing import fit_weighted


@dataclass(frozen=True)
class WeightedSample:
    """Some of the caller's rows, in the caller's own form."""

    # Returns X and y anew each time, since an estimator may work in place.
    copies: Callable[[], tuple[Any, np.ndarray]]
    weights: Vector
    positions: Indices  # Sorted.
    n_rows: int  # Of the whole table.
    groups: np.ndarray | None = None  # The label of each sampled row's group.


def fit_clone(
    template: Any,
    sample: WeightedSample,
    surround: Callable[[Any], AbstractContextManager[Any]] = nullcontext,
    earlier: Any = None,
) -> tuple[Any, Vector]:
    """Return the fitted clone, and the weights as it was given them.

    ``surround(clone)`` is entered for the fit. ``earlier`` is a clone that was fitted
    on another sample, and may serve as a start.
    """
    estimator, share = clone(template), len(sample.positions) / sample.n_rows
    if type(earlier) is LpRegressor:  # A subclass may fit other columns.
        start_next_fit_at(estimator, earlier)
    needs_groups = fit_folds_to_sample(
        estimator, sample.copies, sample.positions, sample.n_rows, sample.groups
    )
    needs_groups |= isinstance(final_step(estimator), LpRegressor)
    groups = sample.groups if needs_groups else None

    def fit(estimator: Any, weights: Vector) -> Any:
        fit_weighted(estimator, *sample.copies(), weights, groups)
        return estimator

    weights = suit_gradient_methods(estimator, sample.weights, share)
    with surround(estimator):
        weights = suit_averaged_gradients(estimator, sample.copies, weights)
        if not (has_stalled(fit(estimator, weights)) and share < 1):
            return estimator, weights
        return best_of_smaller_weights(
            estimator,
            weights,
            lambda smaller: fit(clone(estimator), smaller),
            sample.copies,
        )
