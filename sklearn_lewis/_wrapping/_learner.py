"""The wrapped estimator and its data, as the `Learner` that `_sampling` fits."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone

from .._input import Data, checked_matrix, copy_for_estimator, give_levels, map_features
from .._linear_model import LpRegressor, linear_prediction
from .._objective import Loss, LpLoss, Objective
from .._rows import one_blas_thread
from .._sampling import LinearFit, Sample
from .._types import Indices, Values, Vector
from .._warnings import HeldWarning, holding_warnings
from ._adapters import adapter_of, starting_at
from ._class_weights import fix_class_weights, is_balanced, label_keys
from ._clone import FitArguments, fit_clone
from ._linear_fit import linear_fit, objective_of, smooth_objective
from ._losses import check_declared_loss, known_loss
from ._routing import fit_weighted
from ._traversal import dummy_rule

# The least rows * columns**2 at which BLAS's threads are of use to an iterative fit.
# With them, a fit of 10,000 rows and 23 columns took ten times as long.
_THREADED_WORK = 1e9

# The weight of a placeholder row for a class of zero weight, over the least weight.
# Without one, the class would lose its column, or in liblinear shift the others'.
_NEGLIGIBLE_WEIGHT = 1e-12


@dataclass(frozen=True)
class FittedClone:
    estimator: Any
    weights: Vector  # The sample weights that its ``fit`` received.
    warnings: list[HeldWarning]  # To be shown only if this fit is kept.


@dataclass(frozen=True)
class CloneLearner:
    """Fits a new clone of the template on each sample."""

    template: Any  # A Pipeline's last step, or the whole estimator.
    loss: Loss | None  # What that minimises, if it is known or declared.
    loss_name: str
    data: Data
    # Returns a context manager to enter while a clone is fitted.
    surround: Callable[[Any], AbstractContextManager[Any]] = nullcontext

    def fit(self, sample: Sample, earlier: FittedClone | None) -> FittedClone:
        if earlier is None or earlier.warnings or self.loss is None:
            return self._fit(clone(self._for_samples), sample)
        return self.fit_from(sample, self.linear_fit(earlier))[0]

    def fit_from(self, sample: Sample, start: LinearFit) -> tuple[FittedClone, bool]:
        estimator = clone(self._for_samples)
        with starting_at(estimator, start, sample.X) as is_warm:
            found = self._fit(estimator, sample)
        if not (is_warm and found.warnings):
            return found, is_warm
        # The warm start may have caused the warning, so refit from a cold start.
        return self._fit(clone(self._for_samples), sample), False

    def blank_fit(self) -> LinearFit | None:
        """Return a fit with no coefficients yet, if `_glm` can solve the objective."""
        assert self.loss is not None
        objective = smooth_objective(self.template, self.loss, self.data)
        if objective is None:
            return None
        features = partial(checked_matrix, dummies=self.data.dummies)
        return LinearFit(
            np.empty(0), bool(self.template.fit_intercept), objective, features
        )

    def fit_all(self) -> tuple[FittedClone, Indices]:
        """Fit a clone as it would be fitted with no wrapper."""
        data, adapter = self.data, adapter_of(self.template)
        estimator, y, weights = clone(self.template), data.targets(), data.sample_weight
        X = data.container if adapter.is_ours else copy_for_estimator(data.container)
        if len(self._weightless_classes) and not adapter.is_ours:
            assert weights is not None and data.classes is not None
            fix_class_weights(estimator, data.classes)
            rows = [np.argmax(data.y == one) for one in self._weightless_classes]
            weights = weights.copy()
            weights[rows] = _NEGLIGIBLE_WEIGHT * weights[weights > 0].min()
        groups = data.codes if adapter.takes_groups else data.groups()
        with holding_warnings() as held, self.surround(estimator):
            fit_weighted(estimator, X, y, weights, groups)
            self._check_declared_loss(
                estimator, partial(copy_for_estimator, data.container)
            )
        positions, used = data.rows_of_weight()
        return FittedClone(estimator, used, held), positions

    def finished(self, model: FittedClone) -> Any:
        """Return the estimator of the fit that is kept, with the caller's labels."""
        classes = self.data.classes
        if classes is not None and self._numbers_classes:
            model.estimator.classes_ = classes.labels
            model.estimator.class_weight = self.template.class_weight
        return model.estimator

    @cached_property
    def _for_samples(self) -> Any:
        """The template, with class weights and column scales set from all rows."""
        template, classes = clone(self.template), self.data.classes
        if classes is not None:
            fix_class_weights(template, replace(classes, labels=self._labels))
        if (adapter := adapter_of(template)).scales_columns(template) and self.loss:
            adapter.set_scales(template, self._objective.penalty.slope_scales)
        return template

    @cached_property
    def _numbers_classes(self) -> bool:
        """Whether to fit on class indices, as the labels cannot key class_weight."""
        assert self.data.classes is not None
        needs_keys = self.loss is not None and is_balanced(self.template)
        return needs_keys and label_keys(self.data.classes.labels) is None

    @property
    def _labels(self) -> np.ndarray:
        assert self.data.classes is not None
        labels = self.data.classes.labels
        return np.arange(len(labels)) if self._numbers_classes else labels

    @property
    def _weightless_classes(self) -> Indices:
        classes = self.data.classes
        return np.flatnonzero([] if classes is None else classes.totals == 0)

    def _fit(self, estimator: Any, sample: Sample) -> FittedClone:
        data, added = self.data, self._weightless_classes
        if adapter_of(estimator).is_ours:  # A sample may lack some levels.
            give_levels(estimator, data.dummies)
        index = np.append(np.arange(len(sample)), np.zeros_like(added))
        negligible = _NEGLIGIBLE_WEIGHT * sample.weights.min()
        weights = np.append(sample.weights, np.full(len(added), negligible))

        def copies() -> tuple[Any, np.ndarray]:
            X, y = copy_for_estimator(sample.X, index), np.append(sample.y, added)
            return X, y if data.classes is None else self._labels[y.astype(np.intp)]

        groups = None if sample.codes is None else sample.codes[index]
        rows = FitArguments(copies, weights, data.n_rows, data.precision, groups)
        n_columns = data.X.shape[1]
        # With sparse rows, BLAS sees at most a matrix of columns by columns.
        seen = sample.X if dummy_rule(self.template) is None else data.X
        n_dense_rows = n_columns if sparse.issparse(seen) else len(sample)
        is_small = n_dense_rows * n_columns**2 < _THREADED_WORK
        # Our own lp solver uses as many threads as BLAS may, so do not limit those.
        has_one_thread = is_small and not isinstance(self.loss, LpLoss | None)
        with (
            holding_warnings() as held,
            one_blas_thread() if has_one_thread else nullcontext(),
        ):
            estimator, weights = fit_clone(estimator, rows, self.surround)
            self._check_declared_loss(estimator, sample.copy_of_features)
        return FittedClone(estimator, weights[: len(sample)], held)

    def _check_declared_loss(self, fitted: Any, copy_rows: Callable[[], Any]) -> None:
        if self.loss is not None and known_loss(self.template) is None:
            check_declared_loss(fitted, copy_rows, self.loss, self.loss_name)

    def predict(self, model: FittedClone) -> Values:
        return prediction(model.estimator, self.data)

    def linear_fit(self, model: FittedClone) -> LinearFit:
        return linear_fit(model.estimator, self._objective)

    @cached_property
    def _objective(self) -> Objective[Loss]:
        """The template's objective. A clone's penalty is scaled with its weights."""
        assert self.loss is not None
        return objective_of(self.template, self.loss, self.data)


def prediction(estimator: Any, data: Data) -> Values:
    """Predict for rows that have been checked."""
    if type(estimator) is LpRegressor:  # Spares a copy and a second check of X.
        return linear_prediction(estimator, data)
    return apply_method(estimator, "predict", data, like=np.empty(0))


def apply_method(estimator: Any, method: str, data: Data, like: Any = None) -> Any:
    """Call a method on checked rows. A known linear model needs no copy of them."""
    only_reads = adapter_of(estimator).loss(estimator) is not None
    return map_features(getattr(estimator, method), data, like, only_reads=only_reads)
