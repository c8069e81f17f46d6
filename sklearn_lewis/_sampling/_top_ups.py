"""Fit an estimator whose loss is known, and refit on samples calibrated to all rows.

Each refit is a *top-up*. Its sample has the gradient of all rows at the last fit, so it
moves the fit as a Newton step on all rows would, but for the error of its curvature.

The top-ups end when a sample has all rows, or when only the learner's own inexactness
is left. They also end once the planned ones are made, or with "auto" once the estimate
is small. With `max_excess`, these last two count only if that is met. Until it is, each
sample is larger than the last, so that one has all rows in the end.
"""

from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from .._draw import PriorityDraw
from .._objective import Loss, Penalty
from .._progress import Progress
from .._rows import borrowed_threads
from .._types import Indices
from ._calibration import calibrated
from ._draws import first_sample
from ._excess import Excess, estimate_excess, objective_value
from ._gradient_pass import LossSums, gradient_pass
from ._learner import Learner
from ._lewis_sample import SampleOptions, Weighed
from ._local_sample import LocalSample
from ._objective import LinearFit, Objective
from ._plan import FEWEST_FOR_TOP_UPS, TopUpPlan, plan_for
from ._sample import Model, Population, Sample, SampledFit, sample_of
from ._size import count_eligible

# With "auto", the top-ups end at this estimate of the excess, outliers aside.
_GOOD_ENOUGH = 5e-6

# Where an estimate needs confirming, a refit must have gained less than this.
_SMALL_GAIN = 5e-4

# If sampling causes less than this share of the excess, the rest is the learner's own
# inexactness. A better sample would not lower that.
_MINOR_SHARE = 0.1

# An excess below this may be rounding, and says nothing of the learner.
_ROUNDING = 1e-12

# To meet `max_excess`, an estimate must be this share of it, and come from a sample of
# so many units per coefficient. Until then the sample grows by the third.
_MARGIN = 0.5
_FEWEST_TO_TRUST = 20
_GROWTH = 2


def fit_with_top_ups(
    population: Population,
    weighed: Weighed,
    loss: Loss,
    options: SampleOptions,
    learner: Learner[Model],
    progress: Progress,
) -> SampledFit[Model]:
    """Return the best of the fits. The learner runs with BLAS's own threads."""
    top_ups = _TopUps[Model](population, weighed, plan_for(loss), options)
    with borrowed_threads():
        sample = top_ups.first_sample()
    model: Model | None = None
    while True:
        model = learner.fit(sample, model)
        if top_ups.samples_all_rows:
            progress.report_fit(len(sample.rows), 0.0)
            return SampledFit(model, sample.rows.positions, 0.0)
        with borrowed_threads():
            review = top_ups.review(sample, *learner.describe(model))
            progress.report_fit(len(sample.rows), review.excess.total)
            best = top_ups.keep_best(model, sample, review)
            if top_ups.is_finished or progress.was_stopped:
                return best
            sample = top_ups.next_sample(review)
        del review  # It holds copies of the sample.


@dataclass(frozen=True)
class _Review:
    """What one gradient pass shows of the fit to a sample."""

    objective: Objective
    full: LossSums  # Over all rows.
    fresh: LocalSample  # The next sample, before calibration.
    excess: Excess
    value: float  # Of the objective.
    is_trusted: bool  # Whether the fitted sample was large enough for `max_excess`.


@dataclass(frozen=True)
class _Best(Generic[Model]):
    model: Model
    positions: Indices
    excess: Excess
    value: float  # Of the objective.


class _TopUps(Generic[Model]):
    """The size of the samples, the best fit so far, and whether to go on."""

    def __init__(
        self,
        population: Population,
        weighed: Weighed,
        plan: TopUpPlan,
        options: SampleOptions,
    ) -> None:
        self._population, self._weighed = population, weighed
        self._plan, self._options = plan, options
        self._size, self._n_parameters = weighed.size, weighed.n_parameters
        self._n_eligible = count_eligible(population.table)
        self._n_planned = (
            0 if self._is_plain else options.n_top_ups or plan.most_top_ups
        )
        self._n_reviews = 0
        self._n_met = 0  # The reviews in a row after which `max_excess` was met.
        self._is_good_enough = False
        self._is_inexact = False  # Whether the learner's own error is all that is left.
        self._best: _Best[Model] | None = None

    @property
    def samples_all_rows(self) -> bool:
        return self._size >= self._n_eligible

    @property
    def is_finished(self) -> bool:
        if self._is_inexact:
            return True
        if not self._has_made_planned:
            return False
        if self._options.max_excess is None:
            return True
        must_confirm = self._plan.needs_confirming and self._options.n_top_ups != 0
        return self._n_met >= (2 if must_confirm else 1)

    def first_sample(self) -> Sample:
        if self._is_plain:
            return self._plain_sample()
        size = self._plan.first_size(self._size, self._n_parameters, self._n_eligible)
        return first_sample(self._population, self._new_draw([size]))

    def review(self, sample: Sample, fit: LinearFit, objective: Objective) -> _Review:
        """Make the gradient pass. It draws the next sample, in case that is needed."""
        is_trusted = self._size >= _FEWEST_TO_TRUST * self._n_parameters
        self._grow_if_due()
        fitted = LocalSample.fitted(sample, fit, objective, self._n_reviews)
        self._n_reviews += 1
        draw = self._new_draw(self._plan.draw_sizes(self._size, self._n_parameters))
        if n_kept := self._plan.n_kept(draw.counts[0], len(fit.coef)):
            draw = replace(draw, certain=fitted.worst_units(n_kept))
        full, drawn = gradient_pass(self._population, fit, fitted.loss, draw)
        fresh = LocalSample.at(drawn, fit, fitted.loss)
        return _Review(
            objective,
            full,
            fresh,
            estimate_excess(objective, fitted, full, fresh),
            objective_value(objective, fitted, full),
            is_trusted,
        )

    def keep_best(
        self, model: Model, sample: Sample, review: _Review
    ) -> SampledFit[Model]:
        """Return the best fit so far, and judge it against the goals."""
        before = best = self._best
        if best is None or _improves_on(review, best):
            best = _Best(model, sample.rows.positions, review.excess, review.value)
        self._best = best
        self._is_good_enough = self._meets_auto_goal(best, before, review)
        self._is_inexact = self._has_only_inexactness(review)
        if (limit := self._options.max_excess) is not None:
            is_met = review.is_trusted and best.excess.total <= _MARGIN * limit
            self._n_met = self._n_met + 1 if is_met else 0
            if np.isnan(best.excess.total) and self._has_made_planned:
                # Without an estimate, only all rows can show that the limit is met.
                self._size = self._n_eligible
        return SampledFit(best.model, best.positions, best.excess.total)

    def _grow_if_due(self) -> None:
        """Once the planned top-ups are made, draw larger samples for `max_excess`."""
        is_unmet = self._options.max_excess is not None and not self._n_met
        if is_unmet and self._n_reviews >= self._n_planned:
            self._size *= _GROWTH

    def _meets_auto_goal(
        self, best: _Best[Model], before: _Best[Model] | None, review: _Review
    ) -> bool:
        bulk, excess = review.fresh.bulk_share(), best.excess.of_fit
        if self._options.n_top_ups is not None or not excess <= _GOOD_ENOUGH * bulk:
            return False
        if not (self._plan.needs_confirming and excess):
            return True
        nearly_best = best.value * (1 + _SMALL_GAIN * bulk)
        return before is not None and before.value <= nearly_best

    def _has_only_inexactness(self, review: _Review) -> bool:
        """Say whether the learner's own error is nearly all that is left."""
        excess, options = review.excess, self._options
        if options.max_excess is None and options.n_top_ups is not None:
            return False
        # The learner may fail on the first sample alone, where classes are separable.
        is_telling = review.is_trusted and self._n_reviews > 1
        if not (is_telling and excess.of_fit > _ROUNDING):
            return False
        return excess.from_sampling + excess.unseen < _MINOR_SHARE * excess.of_fit

    @property
    def _has_made_planned(self) -> bool:
        return self._is_good_enough or self._n_reviews > self._n_planned

    def next_sample(self, review: _Review) -> Sample:
        if self._is_plain:
            return self._plain_sample()
        return calibrated(review.fresh, review.full, review.objective)

    @property
    def _is_plain(self) -> bool:
        """Whether a sample is one draw by Lewis weights, with no calibration."""
        fewest = FEWEST_FOR_TOP_UPS * self._n_parameters
        has_room = fewest <= self._size < self._n_eligible
        return self._options.n_top_ups == 0 or not has_room

    def _plain_sample(self) -> Sample:
        units = self._weighed.draw(self._size, self._options.rng)
        return sample_of(units, self._population)

    def _new_draw(self, sizes: list[int]) -> PriorityDraw:
        return PriorityDraw(sizes, int(self._options.rng.integers(2**62)))


def _has_comparable_value(fit: LinearFit, penalty: Penalty) -> bool:
    """Say whether the objective's value means the same for this fit as for others."""
    # A penalty changes its meaning when the steps of a Pipeline are refitted.
    return penalty.is_known and not (fit.is_transformed and penalty.value(fit.coef))


def _improves_on(review: _Review, best: _Best[Model]) -> bool:
    if _has_comparable_value(review.fresh.fit, review.objective.penalty):
        return review.value <= best.value or np.isnan(best.value)
    return review.excess.of_fit <= best.excess.of_fit
