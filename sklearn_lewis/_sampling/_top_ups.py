"""The loop of the sampled fit: fit a sample, read all rows, and fit a better sample.

Each refit is a *top-up*. Where the loss is known, its sample has the gradient of all
rows at the last fit. So it moves the fit as a Newton step on all rows would, but for
the error of its curvature.
"""

import math
from typing import Protocol

import numpy as np

from .._objective import Loss
from .._progress import Progress
from .._rows import borrowed_threads
from .._types import Indices, Values
from ._calibrate import calibrated
from ._draw import sample_of, with_large_residuals
from ._excess import Excess, estimate_excess, objective_value
from ._sample import Population, Sample
from ._sample_at_fit import LinearFit, SampleAtFit
from ._schedule import Model, SampledFit, Schedule
from ._size import count_eligible, warn_of_no_top_ups
from ._weigh import Importance, SampleOptions


class Learner(Protocol[Model]):
    """What the loop needs of an estimator and its data."""

    def fit(self, sample: Sample, earlier: Model | None) -> Model:
        """Fit a new model, which may start from an earlier one."""

    def fit_all(self) -> tuple[Model, Indices]:
        """Fit a model on all rows. Return the positions of positive weight too."""

    def predict(self, model: Model) -> Values:
        """Return its predictions for all rows."""

    def linear_fit(self, model: Model) -> LinearFit:
        """Return its coefficients and its objective, if the loss is known."""


def fit_with_top_ups(
    importance: Importance,
    learner: Learner[Model],
    loss: Loss,
    options: SampleOptions,
    progress: Progress,
) -> SampledFit[Model]:
    """Judge each fit on all rows and refit it, and in the end return the best."""
    with borrowed_threads():
        schedule = Schedule(importance, Population.of(importance, loss), loss, options)
        sample = schedule.first_sample()
    model, best = learner.fit(sample, None), None  # It runs with BLAS's own threads.
    while not schedule.samples_all_rows:
        with borrowed_threads():
            fit = learner.linear_fit(model)
            fitted = SampleAtFit.fitted(sample, fit, schedule.n_passes)
            full, fresh = schedule.read(fitted)
            excess = estimate_excess(fitted, full, fresh)
            progress.report_fit(len(sample), excess.total)

            value = objective_value(fitted, full)
            latest = SampledFit(model, sample.positions, excess, value)
            before, best = best, _better(latest, best, fit)
            is_done = schedule.should_stop(excess, best, before, fresh.bulk_share())
            if is_done or progress.was_stopped:
                return best
            if schedule.gives_up_sampling:
                break
            del sample, fitted  # They hold copies of the sample, as the next does.
            sample = (
                schedule.first_sample()
                if schedule.is_plain
                else calibrated(fresh, full)
            )
            del fresh
        model = learner.fit(sample, model)
    else:
        progress.report_fit(len(sample), 0.0)
        return SampledFit(model, sample.positions, Excess(0.0, 0.0), has_all_rows=True)
    return fit_all_rows(learner, progress)


def fit_all_rows(learner: Learner[Model], progress: Progress) -> SampledFit[Model]:
    """Draw no sample. The result has no excess, by definition."""
    model, positions = learner.fit_all()
    progress.report_fit(len(positions), 0.0)
    return SampledFit(model, positions, Excess(0.0, 0.0), has_all_rows=True)


def _better(
    latest: SampledFit[Model], best: SampledFit[Model] | None, fit: LinearFit
) -> SampledFit[Model]:
    if best is None:
        return latest
    if fit.objective.penalty.is_known:
        return latest if latest.value <= best.value or np.isnan(best.value) else best
    return latest if latest.excess.of_fit <= best.excess.of_fit else best


def fit_by_residuals(
    importance: Importance,
    learner: Learner[Model],
    options: SampleOptions,
    progress: Progress,
) -> SampledFit[Model]:
    """Fit a learner whose loss is not known, and return the last fit.

    Any top-ups fill the second half of its sample, favouring large residuals.
    """
    data, size, first = importance.data, importance.size, importance.size
    is_whole = size >= count_eligible(data)
    if options.n_top_ups and not is_whole:
        first = min(max(size // 2, 2 * importance.rank, 1), size)
        if first == size:
            warn_of_no_top_ups(options.n_top_ups, 2 * importance.rank + 1)
    n_left = (options.n_top_ups or 0) * (first < size)
    excess = 0.0 if is_whole else np.nan
    with borrowed_threads():
        population = Population.of(importance, options.weighed_for)
        units = importance.draw(first, options.rng)
    while True:
        model = learner.fit(sample := sample_of(units, population), None)
        progress.report_fit(len(sample), excess)
        if not n_left or progress.was_stopped:
            return SampledFit(
                model, sample.positions, Excess(excess, excess), has_all_rows=is_whole
            )
        with borrowed_threads():
            count = math.ceil((size - len(units.positions)) / n_left)
            units = with_large_residuals(
                units, count, data, learner.predict(model), options
            )
        n_left -= 1
