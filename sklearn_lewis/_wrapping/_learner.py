"""The wrapped estimator and its data, as the `Learner` that the top-ups are handed."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone

from .._input import Data, map_features
from .._linear_model import LpRegressor, linear_prediction
from .._objective import Extent, Loss, LpLoss, Objective
from .._rows import one_blas_thread
from .._sampling import LinearFit, Sample
from .._types import Values, Vector
from .._warnings import HeldWarning, holding_warnings
from ._adapters import adapter_of
from ._clone import FitArguments, fit_clone
from ._linear_fit import linear_fit, objective_of
from ._losses import check_declared_loss, known_loss
from ._traversal import dummy_rule

# Below these rows times columns squared, BLAS's threads only slow an iterative fit
# down. With them, one of 10,000 rows and 23 columns took ten times as long.
_THREADED_WORK = 1e9


@dataclass(frozen=True)
class FittedClone:
    estimator: Any
    weights: Vector  # As it was given them.
    warnings: list[HeldWarning]  # To be shown only if this fit is kept.
    template: Any  # Each candidate and each fold of a search has its own.
    has_foreign_start: bool = False  # Whether it goes back to another template's fit.


@dataclass(frozen=True)
class CloneLearner:
    """Fits a new clone of the template on each sample."""

    template: Any
    loss: Loss | None  # What that minimises, if it is known or declared.
    loss_name: str
    data: Data
    # See `fit_clone`.
    surround: Callable[[Any], AbstractContextManager[Any]] = nullcontext
    fold: Extent | None = None  # Of the rows that a sample stands for, if not of all.
    weight_factor: float = 1.0  # The estimator gets the sample's weights times this.

    def fit(self, sample: Sample, earlier: FittedClone | None) -> FittedClone:
        if earlier is not None and (estimator := self._started_at(earlier)) is not None:
            found = self._fit(estimator, sample)
            if hasattr(estimator, "warm_start"):
                estimator.warm_start = self.template.warm_start
            if not found.warnings:  # Or the start may be to blame.
                is_foreign = (
                    earlier.has_foreign_start or earlier.template is not self.template
                )
                return replace(found, has_foreign_start=is_foreign)
        return self._fit(clone(self.template), sample)

    def _started_at(self, earlier: FittedClone) -> Any:
        """Return a clone that starts at an earlier fit, or None if it must not.

        A fit of another candidate, or of other rows, must leave no trace in this one.
        """
        template, adapter = self.template, adapter_of(self.template)
        may_start = earlier.template is template or (
            type(earlier.template) is type(template)
            and adapter.forgets_start(template)
            and all(
                getattr(template, name, None) == getattr(earlier.template, name, None)
                for name in ("fit_intercept", "link", "tol", "max_iter")
            )
        )
        if earlier.warnings or not may_start:
            return None
        estimator = clone(template)
        return estimator if adapter.warm_start(estimator, earlier.estimator) else None

    def _fit(self, estimator: Any, sample: Sample) -> FittedClone:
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
            sample.weights * self.weight_factor,
            sample.positions,
            self.fold.n_rows if self.fold else data.n_rows,
            data.precision,
            groups,
        )
        n_columns = data.X.shape[1]
        # Of sparse rows, BLAS sees at most the square of the columns.
        seen = sample.X if dummy_rule(self.template) is None else data.X
        n_dense_rows = n_columns if sparse.issparse(seen) else len(sample)
        is_small = n_dense_rows * n_columns**2 < _THREADED_WORK
        # Our own lp solver takes BLAS's count of threads as its budget.
        has_one_thread = is_small and not isinstance(self.loss, LpLoss | None)
        with (
            holding_warnings() as held,
            one_blas_thread() if has_one_thread else nullcontext(),
        ):
            estimator, weights = fit_clone(estimator, rows, self.surround)
            if declared is not None:
                check_declared_loss(
                    estimator, sample.copy_of_features, declared, self.loss_name
                )
        return FittedClone(estimator, weights, held, self.template)

    def predict(self, model: FittedClone) -> Values:
        return prediction(model.estimator, self.data)

    def linear_fit(self, model: FittedClone) -> LinearFit:
        fit = linear_fit(model.estimator, self._objective)
        return replace(fit, has_foreign_start=model.has_foreign_start)

    @cached_property
    def _objective(self) -> Objective[Loss]:
        """That of the template, since a clone's penalty is scaled with its weights."""
        assert self.loss is not None
        rows = self.fold or Extent.of(self.data)
        found = objective_of(self.template, self.loss, rows, self.data.has_groups)
        return replace(found, penalty=found.penalty.times(1 / self.weight_factor))


def prediction(estimator: Any, data: Data) -> Values:
    """Predict for rows that have been checked."""
    if type(estimator) is LpRegressor:  # Spares a copy and a second check of X.
        return linear_prediction(estimator, data)
    return apply_method(estimator, "predict", data, like=np.empty(0))


def apply_method(estimator: Any, method: str, data: Data, like: Any = None) -> Any:
    """Call it on rows that have been checked. A known linear model only reads them."""
    only_reads = adapter_of(estimator).loss(estimator) is not None
    return map_features(getattr(estimator, method), data, like, only_reads=only_reads)
