"""A candidate's fit of all rows, from which the top-ups of all its folds start."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Generic

import numpy as np

from .._objective import Loss
from .._progress import SILENT
from .._rows import borrowed_threads
from ._calibrate import calibrated
from ._coverage import Coverage, coverages
from ._gradient_pass import LossSums, sums_within
from ._sample import Population, Sample
from ._sample_at_fit import SampleAtFit
from ._schedule import FEWEST_BY_WEIGHT, Model, Schedule
from ._size import count_coefficients, count_eligible
from ._top_ups import Anchor, Learner, refit, top_up
from ._weigh import P_FOR_INFINITY, Importance, SampleOptions

# With n_samples="auto", the shared sample has this many rows per coefficient, for a
# smooth loss and for any other. If rows are scarce, half as many will do.
_SMOOTH_ROWS, _OTHER_ROWS = 70, 300
# With few coefficients it is larger, since its fit then costs little beside a pass.
_FEWEST_ROWS, _LEAST_SHARE = 6000, 1 / 50
_MOST_SHARE = 1 / 3  # Of all rows. A larger sample would save next to nothing.

# An anchor should be about as near to the fit of all rows as a fold's fit is, since its
# error does not average out over the folds. That is this times coefficients / rows.
_FOLD_EXCESS = 0.15

# A sample is kept while the fit moves by less than this excess.
_SMALL_MOVE = 1e-2

# Further steps gain little, and a fold that would have needed them is topped up.
_CALIBRATION_STEPS = 2

FOLDS_AT_ONCE = 10  # Each holds several copies of the sample.


@dataclass(frozen=True)
class SharedSample(Generic[Model]):
    """An anchor, with all that the folds need in order to start from it."""

    anchor: Anchor[Model]
    importance: Importance  # With the size of the anchor's sample.
    population: Population
    masks: Sequence[np.ndarray]  # Of the training rows of each fold.
    coverages: Sequence[Coverage]
    sums: Sequence[LossSums]  # Over those, at the anchor.
    _parts: dict[int, tuple[SampleAtFit, Sample]] = field(default_factory=dict)

    @property
    def served(self) -> list[int]:
        """The folds that may use the sample, by their positions among the masks."""
        return [
            fold
            for fold, own in enumerate(self.coverages)
            if own != Coverage.NEGLECTED_ROWS
        ]

    def part(self, fold: int) -> tuple[SampleAtFit, Sample]:
        """Return a fold's rows of the sample, as drawn and as calibrated for it."""
        if fold in self._parts:
            return self._parts[fold]
        whole = self.anchor.fresh
        index = np.flatnonzero(self.masks[fold][whole.sample.positions])
        with borrowed_threads():
            own = whole.with_sample(whole.sample[index], whole.features[index])
            part = own, calibrated(own, self.sums[fold], _CALIBRATION_STEPS)
        if len(self._parts) < FOLDS_AT_ONCE:  # For later candidates with this anchor.
            self._parts[fold] = part
        return part


def anchor_size(importance: Importance, options: SampleOptions) -> int | None:
    """Return the size of the sample that folds share, or None if they cannot."""
    data, size = importance.data, importance.size
    n_coefs = count_coefficients(importance.rank, data)
    fewest, most = FEWEST_BY_WEIGHT * n_coefs, count_eligible(data) - 1
    if options.n_samples is None:
        most = int(_MOST_SHARE * most)
        ample = (_SMOOTH_ROWS if options.is_lean else _OTHER_ROWS) * n_coefs
        cheap = min(size, max(_FEWEST_ROWS, int(_LEAST_SHARE * data.n_rows)))
        size, fewest = min(max(ample, cheap), most), max(ample, cheap) // 2
    is_worst_case = options.target and options.weighed_for.p > P_FOR_INFINITY
    return size if fewest <= size <= most and not is_worst_case else None


def share_sample(
    importance: Importance,
    masks: Sequence[np.ndarray],
    learner: Learner[Model],
    loss: Loss,
    options: SampleOptions,
    last: SharedSample[Model] | None,
) -> SharedSample[Model] | None:
    """Get about as near to the fit of all rows as a fold's fit is.

    ``last`` is that of another candidate, with the same weights and masks. It is
    returned if it is near enough to this one too. None means that no check can be made.
    """
    size, data = anchor_size(importance, options), importance.data
    assert size is not None
    importance = replace(importance, size=size)
    n_coefs = count_coefficients(importance.rank, data)
    near = _FOLD_EXCESS * n_coefs / data.n_rows
    options = replace(
        options,
        n_samples=size,
        n_top_ups=None,
        max_excess=None,
        good_enough=near,
        may_fit_all=False,
    )
    with borrowed_threads():
        population = last.population if last else Population.of(importance, loss)
    start = last.anchor if last else None
    schedule = _AnchorSchedule(importance, population, loss, options, masks, start)
    first = refit(start, learner, schedule)
    with borrowed_threads():
        fit = learner.linear_fit(first.model)
        is_same_loss = start and fit.objective.loss == start.fresh.fit.objective.loss
        if last and is_same_loss and last.anchor.fresh.excess_over(fit) <= near:
            return last
    best, anchor = top_up(first, learner, schedule, SILENT)
    if anchor is None or np.isnan(best.excess.total):
        return None
    with borrowed_threads():
        local = anchor.fresh
        sums = schedule.sums or sums_within(population, [(local, m) for m in masks])
        found = last.coverages if last else coverages(importance, local, masks)
    return SharedSample(anchor, importance, population, masks, found, sums)


class _AnchorSchedule(Schedule):
    """After a small move, a pass adds up over the folds and draws no new sample."""

    def __init__(
        self,
        importance: Importance,
        population: Population,
        loss: Loss,
        options: SampleOptions,
        masks: Sequence[np.ndarray],
        start: Anchor[Model] | None,
    ) -> None:
        super().__init__(importance, population, loss, options)
        # Near a kink, or at a large p, the rows that matter change with each move.
        plan = self._plan
        self.may_keep_sample = not (plan.needs_confirming or plan.kept_per_column)
        # The folds confirm the fit, and a pass costs more than a fit of this size.
        self._plan = replace(plan, needs_confirming=False, first_share=1.0)
        self.sums: Sequence[LossSums] = ()  # Of the folds, if the last pass has them.
        self._masks, self._drawn = masks, start.fresh if start else None

    def read(self, fitted: SampleAtFit) -> tuple[LossSums, SampleAtFit]:
        was_kept = bool(self.sums)  # It has then failed, and may lack rows that matter.
        drawn = self._drawn if self.may_keep_sample and not was_kept else None
        if drawn and drawn.excess_over(fitted.fit) <= _SMALL_MOVE:
            self.n_passes += 1
            checks = [(fitted, mask) for mask in (None, *self._masks)]
            full, *self.sums = sums_within(self.population, checks)
            return full, replace(fitted, sample=drawn.sample)
        full, self._drawn = super().read(fitted)
        self.sums = ()
        return full, self._drawn
