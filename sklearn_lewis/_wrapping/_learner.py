"""The wrapped estimator and its data, as the `Learner` that the top-ups are handed."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._input import Data, map_features
from .._linear_model import LpRegressor, linear_prediction
from .._objective import Loss, LpLoss, Objective
from .._rows import one_blas_thread
from .._sampling import LinearFit, Sample
from .._types import Values, Vector
from .._warnings import HeldWarning, holding_warnings
from ._clone import FitArguments, fit_clone
from ._linear_fit import linear_fit, objective_of
from ._losses import check_declared_loss, known_loss

# Below these rows times columns squared, BLAS's threads only slow an iterative fit
# down. With them, one of 10,000 rows and 23 columns took ten times as long.
_THREADED_WORK = 1e9


@dataclass(frozen=True)
class FittedClone:
    estimator: Any
    weights: Vector  # As it was given them.
    warnings: list[HeldWarning]  # To be shown only if this fit is kept.


@dataclass(frozen=True)
class CloneLearner:
    """Fits a new clone of the template on each sample."""

    template: Any
    loss: Loss | None  # What that minimises, if it is known or declared.
    loss_name: str
    data: Data
    surround: Callable[[Any], AbstractContextManager[Any]]  # See `fit_clone`.

    def fit(self, sample: Sample, earlier: FittedClone | None) -> FittedClone:
        data = self.data

        def copies() -> tuple[Any, np.ndarray]:
            X = sample.copy_of_features()
            if data.classes is None:
                return X, sample.y.copy()
            return X, data.classes.labels[sample.y.astype(np.intp)]

        declared = self.loss if known_loss(self.template) is None else None
        groups = None if data.group_labels is None else data.group_labels[sample.codes]
        rows = FitArguments(
            copies,
            sample.weights,
            sample.positions,
            data.n_rows,
            data.precision,
            groups,
        )
        is_small = len(sample) * data.X.shape[1] ** 2 < _THREADED_WORK
        # Our own lp solver takes BLAS's count of threads as its budget.
        has_one_thread = is_small and not isinstance(self.loss, LpLoss | None)
        with (
            holding_warnings() as held,
            one_blas_thread() if has_one_thread else nullcontext(),
        ):
            start = earlier and earlier.estimator
            estimator, weights = fit_clone(self.template, rows, self.surround, start)
            if declared is not None:
                check_declared_loss(
                    estimator, sample.copy_of_features, declared, self.loss_name
                )
        return FittedClone(estimator, weights, held)

    def predict(self, model: FittedClone) -> Values:
        return prediction(model.estimator, self.data)

    def linear_fit(self, model: FittedClone) -> LinearFit:
        return linear_fit(model.estimator, self._objective)

    @cached_property
    def _objective(self) -> Objective[Loss]:
        """That of the template, since a clone's penalty is scaled with its weights."""
        assert self.loss is not None
        return objective_of(self.template, self.loss, self.data)


def prediction(estimator: Any, data: Data) -> Values:
    """Predict for rows that have been checked."""
    if type(estimator) is LpRegressor:  # Spares a copy and a second check of X.
        return linear_prediction(estimator, data)
    return map_features(estimator.predict, data, like=np.empty(0))
