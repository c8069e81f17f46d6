"""Minimise a smooth objective on all rows, and then fit the estimator on a sample.

The sample's weights are calibrated to the gradient of all rows at that best fit, so it
is the sample's best fit too. An estimator that starts there has nothing left to do.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from .._glm import SmoothFit, fit_smooth, objective_values
from .._objective import Loss, Objective, SmoothLoss
from .._progress import Progress
from .._rows import Table, borrowed_threads
from .._types import ROUNDOFF, Matrix
from ._calibrate import calibrated, calibration_error
from ._draw import priority_sample
from ._excess import Excess
from ._gradient_pass import LossSums
from ._sample import Population, Sample
from ._sample_at_fit import LinearFit, SampleAtFit, SampleFeatures
from ._schedule import Model, SampledFit, Schedule
from ._top_ups import Learner, fit_all_rows
from ._weigh import Importance, SampleOptions

# The solver's tolerance: the predicted gain of its last Newton step, over the
# objective. Far less than that is left after the step.
_TOL = 1e-8

_ROUNDING = 1e-12  # The largest relative excess loss that may be mere rounding.


class SmoothLearner(Learner[Model], Protocol[Model]):
    def fit_from(self, sample: Sample, start: LinearFit) -> tuple[Model, bool]:
        """Fit a new model, and say whether it began at those coefficients."""


def fit_at_best(
    importance: Importance,
    learner: SmoothLearner[Model],
    blank: LinearFit,
    options: SampleOptions,
    progress: Progress,
) -> SampledFit[Model] | None:
    """Return None if the sample is too small to calibrate, or there is no best fit.

    ``blank`` has the objective and the features, and no coefficients yet.
    """
    data, objective = importance.data, blank.objective
    assert isinstance(objective.loss, SmoothLoss)
    with borrowed_threads():
        population = Population.of(importance, objective.loss)
        schedule = Schedule(importance, population, objective.loss, options)
        if schedule.is_plain:
            return None
        sample = priority_sample(population, schedule.new_draw([schedule.size]))
        features = SampleFeatures.of(sample, blank)
        rows = Table(features.X, data.precision, sample.y, sample.weights)
        best = fit_smooth(
            data,
            objective.loss,
            objective.penalty,
            blank.has_intercept,
            min(_TOL, options.max_excess or _TOL),
            sample=rows,
        )
        if not best.converged or best.is_separated or not best.objective > 0:
            return None
        blank = replace(blank, objective=replace(objective, loss=best.loss))
        # The gradient of all rows is known one small step before the best fit.
        coef, gradient = best.last_read
        local = SampleAtFit.fitted(sample, _at(blank, coef), 0, features)
        full = _sums(data, local, gradient)
        sample = calibrated(local, full)
        # If calibration fails, draw again by gradient too, which Lewis weights ignore.
        must_draw = calibration_error(local, full, sample) > _TOL * best.objective
    found: list[SampledFit[Model]] = []
    while True:
        if must_draw:
            with borrowed_threads():
                full, local = schedule.read(local)
                sample = calibrated(local, full)
        model, is_warm = learner.fit_from(sample, _at(blank, best.coef))
        with borrowed_threads():
            rows = Table(local.features.X, data.precision, sample.y, sample.weights)
            fit = learner.linear_fit(model)
            excess = _excess(data, rows, best, fit, objective, is_warm)
        progress.report_fit(len(sample), excess.total)
        found.append(SampledFit(model, sample.positions, excess))
        if progress.was_stopped or not schedule.tries_again(excess, len(found)):
            return min(found, key=lambda own: own.excess.total)
        if schedule.gives_up_sampling or schedule.samples_all_rows:
            return fit_all_rows(learner, progress) if options.may_fit_all else None
        must_draw = True


def _at(blank: LinearFit, coef: Matrix) -> LinearFit:
    """Fill in the solver's coefficients, which have a row for each class."""
    return replace(blank, coef=coef[0] if len(coef) == 1 else coef.T)


def _sums(data: Table, local: SampleAtFit, gradient: Matrix) -> LossSums:
    """Return the sums to calibrate to. The gradient by Huber's scale is taken as 0."""
    totals = np.zeros(local.terms.totals.shape[1])
    totals[0] = data.total_weight("sum")
    descent = -gradient[0] if len(gradient) == 1 else -gradient.T
    return LossSums(1.0, (0.0, 1.0), descent, np.zeros(0), totals)


def _excess(
    data: Table,
    sample: Table,
    best: SmoothFit,
    fit: LinearFit,
    objective: Objective[Loss],
    is_warm: bool,
) -> Excess:
    """Measure the excess loss on all rows, unless a warm fit has stayed at the best."""
    own = fit.objective.loss  # Huber's has a scale of its own.
    loss = own if isinstance(own, SmoothLoss) else best.loss
    both = [(best.loss, best.coef), (loss, np.atleast_2d(fit.coef.T))]
    (of_solver,) = (
        np.diff(objective_values(sample, both, objective.penalty)) / best.objective
    )
    share = max(abs(of_solver), best.excess)
    if not (is_warm and share <= _TOL):
        least, value = objective_values(data, both, objective.penalty)
        share = max(value / least - 1, ROUNDOFF)
    from_sampling = max(share - of_solver * (of_solver > _ROUNDING), 0)
    root = 2 if objective.is_norm else 1
    return Excess(*np.expm1(np.log1p([share, from_sampling]) / root).tolist())
