"""The ``fit`` that `LewisRegressor` and `LewisClassifier` share."""

from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from ._callbacks import CallbackMixin, FitProgress, fit_progress
from ._input import (
    Data,
    check_flag,
    check_max_excess,
    check_n_samples,
    check_solver_options,
    copy_for_estimator,
    describe_features,
    join,
    make_generator,
)
from ._meta_estimator import SampleMetaEstimator, prediction
from ._objective import Loss, LpLoss
from ._rows import one_blas_thread
from ._sampling import (
    Handling,
    Learner,
    LinearFit,
    Objective,
    Sample,
    SampleOptions,
    fit_on_sample,
    sampling_p,
)
from ._state import LazyStateMixin, sample_attributes, store_fit
from ._types import Vector
from ._warnings import warn_unconverged
from ._wrapping import (
    HeldWarning,
    WeightedSample,
    check_declared_loss,
    final_step,
    fit_clone,
    holding_warnings,
    known_loss,
    linear_fit,
    objective_of,
    release_warnings,
)

# Below these rows times columns squared, BLAS's threads only slow an iterative fit
# down. With them, one of 10,000 rows and 23 columns took ten times as long.
_THREADED_WORK = 1e9


@dataclass(frozen=True)
class FitRequest:
    """What is to be fitted, and how, with every parameter checked."""

    template: Any  # A clone of the estimator, which is cloned again for each sample.
    loss: Loss | None  # What that minimises, if it is known or declared.
    loss_name: str
    weighed_for: LpLoss
    intercept: bool
    options: SampleOptions


@dataclass(frozen=True)
class _FittedClone:
    estimator: Any
    weights: Vector  # As it was given them.
    warnings: list[HeldWarning]


class SampledFitMixin(LazyStateMixin, CallbackMixin, SampleMetaEstimator):
    """An estimator that weighs all rows, and fits another on samples of them."""

    loss: str
    n_samples: int | float | str
    max_excess_loss: float | None
    tol: float
    solver: str
    max_iter: int | None
    random_state: Any

    def _request(
        self,
        template: Any,
        loss: Loss | None,
        weighed_for: LpLoss,
        n_top_ups: int | None,
    ) -> FitRequest:
        """Check the remaining parameters, before any data is read."""
        p = sampling_p(weighed_for.p)
        options = SampleOptions(
            p,
            check_n_samples(self.n_samples),
            check_solver_options(p, self.tol, self.solver, self.max_iter),
            make_generator(self.random_state),
            n_top_ups,
            check_max_excess(self.max_excess_loss),
        )
        if options.max_excess is not None and loss is None:
            raise ValueError(
                f"max_excess_loss needs a known loss, and that of {template!r} is not. "
                "Set n_samples instead, or for a linear model declare its loss with "
                f"loss=. The docstring of {type(self).__name__} lists the known ones."
            )
        intercept = check_flag(self.fit_intercept, "fit_intercept")
        return FitRequest(template, loss, self.loss, weighed_for, intercept, options)

    def _fit_on_samples(
        self, request: FitRequest, data: Data, given: tuple[Any, Any, Any, Any]
    ) -> None:
        """Fit, and store the result. ``given`` holds the arguments of ``fit``."""
        with fit_progress(self, *given) as progress:
            best, weighed = fit_on_sample(
                data,
                request.weighed_for,
                request.intercept,
                request.options,
                _learner(request, data, progress),
                progress,
                data.classes,
            )
            release_warnings(best.model.warnings)
            if not progress.was_stopped:
                _warn_if_above_limit(best.excess, request)
            found = sample_attributes(weighed, best.positions, best.model.weights, data)
            own = {"estimator_": best.model.estimator, "excess_loss_": best.excess}
            if data.classes is not None:
                own["classes_"] = data.classes.labels
            store_fit(self, describe_features(given[0], data), found, own)


def _learner(
    request: FitRequest, data: Data, progress: FitProgress
) -> Learner[_FittedClone]:
    total_weight = cache(partial(data.total_weight, "sum"))

    def describe(model: _FittedClone) -> tuple[LinearFit, Objective]:
        assert request.loss is not None
        fitted, has_groups = model.estimator, data.labels is not None
        return linear_fit(fitted), objective_of(
            request.template, fitted, request.loss, total_weight, has_groups
        )

    return Learner(
        partial(_fit_clone, request, data, progress),
        lambda model: prediction(model.estimator, data),
        describe,
        request.loss,
        data.container,
        Handling(copy_for_estimator, join),
    )


def _fit_clone(
    request: FitRequest,
    data: Data,
    progress: FitProgress,
    sample: Sample,
    earlier: _FittedClone | None,
) -> _FittedClone:
    rows = sample.rows

    def copies() -> tuple[Any, np.ndarray]:
        X = copy_for_estimator(rows.X, np.arange(len(rows)))
        if data.classes is None:
            return X, rows.y.copy()
        return X, data.classes.labels[rows.y.astype(np.intp)]

    declared = request.loss if known_loss(request.template) is None else None
    weights = sample.weights
    if declared is not None:
        weights = _in_type_of_features(weights, data)
    groups = None if data.labels is None else data.labels[rows.codes]
    weighted = WeightedSample(copies, weights, rows.positions, data.n_rows, groups)
    is_small = len(rows) * data.X.shape[1] ** 2 < _THREADED_WORK
    # Our own lp solver takes BLAS's count of threads as its budget.
    has_one_thread = is_small and not isinstance(request.loss, LpLoss | None)
    with (
        holding_warnings() as held,
        one_blas_thread() if has_one_thread else nullcontext(),
    ):
        estimator, weights = fit_clone(
            request.template,
            weighted,
            progress.wrapped_fit,
            earlier and earlier.estimator,
        )
        if declared is not None:
            check_declared_loss(
                estimator, lambda: copies()[0], declared, request.loss_name
            )
    return _FittedClone(estimator, weights, held)


def _in_type_of_features(weights: Vector, data: Data) -> Vector:
    """Give float32 features float32 weights, since glum's compiled code needs that."""
    limits = np.finfo(np.float32)
    is_in_range = (
        float(limits.tiny) < weights.min() <= weights.sum() < float(limits.max)
    )
    is_single = np.all(data.precision == limits.eps)
    return weights.astype(np.float32) if is_single and is_in_range else weights


def _warn_if_above_limit(excess: float, request: FitRequest) -> None:
    limit = request.options.max_excess
    if limit is not None and excess > limit:
        name = type(final_step(request.template)).__name__
        warn_unconverged(
            f"The estimated excess loss is {excess:.1e}, above "
            f"max_excess_loss={limit:g}. More rows would not lower it, because {name} "
            "stops short of the best fit of its sample. Lower its tol, raise its "
            "max_iter, or scale the features."
        )
