"""The top-ups of a fold, from a sample that was drawn for the fit of all rows.

A fold drops its other rows from that sample, and calibrates what is left to the
gradient of its own. It starts from a fit that has seen its test rows, so a fit that
stops short would flatter it. Each refit is therefore checked on all its training rows,
and one that is found wanting is topped up on new samples of those.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._objective import Loss
from .._progress import SILENT
from .._rows import borrowed_threads
from ._anchor import SharedSample
from ._coverage import Coverage
from ._excess import Excess
from ._gradient_pass import LossSums, sums_within
from ._sample_at_fit import SampleAtFit
from ._schedule import Model, SampledFit, Schedule
from ._top_ups import Learner, Refit, top_up
from ._weigh import SampleOptions

# The excess of a fold's fit may be this share of what its move from the anchor gained.
# A test score is then off by a few percent of its gap to the training score.
_SHARE_OF_GAIN = 0.1

# The relative error of a test loss is about 10 sqrt(gain * excess / coefficients), for
# five folds. This limit on what stands under the root holds that near 2e-4.
_SQUARED_ERROR = 4e-10
_LARGE_GAIN = 0.1  # As when the rows drift, or the test rows have other levels.

_NEGLIGIBLE = 1e-12  # An excess that may be rounding.

_MOST_PASSES = 6  # Of a fold, before it is left to weigh its own rows.


def excess_for_scores(n_coefs: int, gain: float = _LARGE_GAIN) -> float:
    """Return an excess that leaves a test score as it is at the best fit.

    ``gain`` is the excess of the fit of all rows over that fit.
    """
    if not gain > 0:
        return _NEGLIGIBLE
    return max(min(_SHARE_OF_GAIN * gain, _SQUARED_ERROR * n_coefs / gain), _NEGLIGIBLE)


def top_up_folds(
    shared: SharedSample[Model],
    learners: Mapping[int, Learner[Model]],
    loss: Loss,
    options: SampleOptions,
) -> dict[int, SampledFit[Model]]:
    """Return the fits that the top-ups reach, under the numbers of the folds' masks."""
    starts, refits, checks = {}, {}, []
    for fold, learner in learners.items():
        starts[fold], sample = shared.part(fold)
        features = starts[fold].features
        model = learner.fit(sample, shared.anchor.model)
        refits[fold] = Refit(model, sample, features)
        with borrowed_threads():
            fitted = SampleAtFit.fitted(sample, learner.linear_fit(model), 0, features)
        checks.append((fitted, shared.masks[fold]))
    with borrowed_threads():
        all_sums = sums_within(shared.population, checks)
    found = {}
    for (fold, learner), sums in zip(learners.items(), all_sums, strict=True):
        schedule = _FoldSchedule(shared, fold, loss, options, starts[fold], sums)
        best, _ = top_up(refits[fold], learner, schedule, SILENT)
        if schedule.is_good:
            found[fold] = best
    return found


class _FoldSchedule(Schedule):
    """Its first pass was made for all folds at once, and drew no sample."""

    def __init__(
        self,
        shared: SharedSample[Any],
        fold: int,
        loss: Loss,
        options: SampleOptions,
        start: SampleAtFit,
        first_sums: LossSums,
    ) -> None:
        population = replace(shared.population, is_training=shared.masks[fold])
        fixed_size = replace(options, max_excess=None, may_fit_all=False)
        super().__init__(shared.importance, population, loss, fixed_size)
        self.is_good = False
        self._start, self._first_sums = start, first_sums
        self._goal, self._limit = 0.0, options.max_excess or np.inf
        if shared.coverages[fold] == Coverage.FAR_TEST_ROWS:
            self._limit = min(self._limit, excess_for_scores(start.fit.coef.size))
        self._has_foreign_start = True

    def read(self, fitted: SampleAtFit) -> tuple[LossSums, SampleAtFit]:
        gain = self._start.excess_over(fitted.fit)
        self._goal = min(excess_for_scores(fitted.fit.coef.size, gain), self._limit)
        self._has_foreign_start = fitted.fit.has_foreign_start
        if self.n_passes:
            return super().read(fitted)
        self.n_passes = 1
        return self._first_sums, replace(fitted, sample=self._start.sample)

    def next_sample(self, fresh: SampleAtFit) -> SampleAtFit:
        if self.n_passes == 1:  # The shared pass drew none, so this takes another.
            _, fresh = super().read(fresh)
        return fresh

    def should_stop(
        self,
        latest: Excess,
        best: SampledFit[Any],
        before: SampledFit[Any] | None,
        bulk: float,
    ) -> bool:
        # The rows that a fit passes through can look like ties in its own sample. The
        # anchor's has shown that they are not.
        if np.isnan(latest.total) and self.n_passes > 1:
            return True
        # A solver that began at zero would stop as short on all the training rows. One
        # that began at the anchor would keep a trace of the test rows.
        left = latest.of_fit if self._has_foreign_start else latest.from_sampling
        self.is_good = left <= self._goal * bulk
        self.is_good |= latest.is_due_to_solver and not self._has_foreign_start
        return self.is_good or self.n_passes >= _MOST_PASSES
