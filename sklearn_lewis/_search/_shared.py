"""The quick way: all folds of a candidate refit one sample.

Any error here only leaves a fit undone. Its fold then tries it on its own rows, and
reports the error if that recurs.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from .._input import Classes, Data, Tally
from .._objective import Extent
from .._rows import one_blas_thread
from .._sampled_fit import FitPlan, SampledFitMixin, WeighedTable
from .._sampling import (
    FOLDS_AT_ONCE,
    SharedSample,
    anchor_size,
    share_sample,
    top_up_folds,
)
from .._types import Indices
from .._wrapping import FittedClone
from ._job import Outcomes, SearchJob
from ._path import FitPath, WeighingKey, aims_at_best_fit, weighing_key


@dataclass(frozen=True)
class _SharedFold:
    """A mask of a fold's training rows, and what a fit must know of them."""

    number: int
    is_training: np.ndarray
    extent: Extent
    classes: Classes | None

    @classmethod
    def of(cls, number: int, train: Indices, data: Data) -> "_SharedFold | None":
        """Return None if it repeats a row, or has no weight in some class."""
        is_training = np.zeros(data.n_rows, dtype=bool)
        is_training[train] = True
        weights = None if data.sample_weight is None else data.sample_weight[train]
        extent = Extent(len(train), len(train) if weights is None else weights.sum())
        if is_training.sum() < len(train) or not extent.total_weight:
            return None
        if data.classes is None:
            return cls(number, is_training, extent, None)
        assert data.y is not None
        tally = Tally.of(len(data.classes), 0, data.y[train], weights)
        classes = replace(data.classes, counts=tally.counts, totals=tally.totals)
        return cls(number, is_training, extent, classes) if tally.totals.all() else None


@dataclass(frozen=True)
class SharedTask:
    """The folds of one candidate, once its anchor has been found."""

    search: SearchJob
    candidate: int
    key: WeighingKey
    table: WeighedTable
    shared: SharedSample[FittedClone]
    folds: list[_SharedFold]
    anchor_time: float

    def run(self) -> Outcomes:
        """Return the outcomes of the folds whose fits the shared sample leads to."""
        search, outcomes = self.search, {}
        served = self.shared.served
        for first in range(0, len(served), FOLDS_AT_ONCE):
            start, batch = perf_counter(), served[first : first + FOLDS_AT_ONCE]
            try:
                models = self._fit(batch)
            except Exception as error:
                search.show_error(self.candidate, error)
                continue
            seconds = (perf_counter() - start) / len(batch)
            seconds += self.anchor_time / len(served)
            with one_blas_thread():  # Waking more takes longer than a prediction.
                for fold, model in models.items():
                    outcomes[self.candidate, fold] = search.outcome(
                        model, fold, seconds
                    )
        name = f"candidate {self.candidate + 1}/{len(search.candidates)}"
        search.show(outcomes, f"{name}: {len(outcomes)} folds from one sample")
        return outcomes

    def _fit(self, batch: list[int]) -> dict[int, SampledFitMixin]:
        """Fit the folds at these positions in `folds`. Return them by their numbers."""
        data, models, plans, learners = self.shared.importance.data, {}, {}, {}
        for index in batch:
            fold, model = self.folds[index], self.search.wrapper(self.candidate)
            plan = model._plan(groups=None)
            model._check_takes(plan, data)
            models[index], plans[index] = model, plan
            learners[index] = plan.learner(
                replace(data, classes=fold.classes), fold=fold.extent
            )
        loss, options = plans[batch[0]].loss, plans[batch[0]].options
        assert loss is not None
        fits = top_up_folds(self.shared, learners, loss, options)
        for index, best in fits.items():
            models[index]._store(
                best, plans[index], learners[index], self.table.attributes
            )
        return {self.folds[index].number: models[index] for index in fits}


def shared_tasks(
    search: SearchJob, path: FitPath, order: list[int]
) -> Iterator[SharedTask]:
    """Find the anchor of each candidate that can have one, each from the last."""
    data, key, shared = path.data, None, None
    found = (_SharedFold.of(n, own.train, data) for n, own in enumerate(search.splits))
    folds = [] if data.has_groups else [fold for fold in found if fold is not None]
    for candidate in order if folds else ():
        start, wrapper = perf_counter(), search.wrapper(candidate)
        try:
            if not (
                path.serves(wrapper) and aims_at_best_fit(plan := path.plan(wrapper))
            ):
                continue
            if (table := path.roughly_weighed(plan)).importance is None:
                continue
            if key != weighing_key(plan):
                key, shared = weighing_key(plan), None
            is_futile = shared is not None and not shared.served
            if is_futile or anchor_size(table.importance, plan.options) is None:
                continue
            shared = _share_sample(plan, table, folds, shared)
        except Exception as error:
            search.show_error(candidate, error)
            continue
        if shared is not None:
            seconds = perf_counter() - start
            yield SharedTask(
                search, candidate, weighing_key(plan), table, shared, folds, seconds
            )


def _share_sample(
    plan: FitPlan,
    table: WeighedTable,
    folds: list[_SharedFold],
    last: SharedSample[FittedClone] | None,
) -> SharedSample[FittedClone] | None:
    """All rows weigh as much as a fold's, so that a penalty is as strong as there."""
    assert table.importance is not None
    data, masks = table.importance.data, [fold.is_training for fold in folds]
    n_rows, weight = np.mean([fold.extent for fold in folds], axis=0)
    factor = weight / Extent.of(data).total_weight
    learner = plan.learner(data, fold=Extent(int(n_rows), weight), weight_factor=factor)
    assert plan.loss is not None
    return share_sample(table.importance, masks, learner, plan.loss, plan.options, last)
