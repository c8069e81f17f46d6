"""Fit wrappers one after another on the same rows, each starting from the last."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._input import Data, check_verbose, describe_features
from .._objective import LpLoss
from .._progress import SILENT, Progress
from .._sampled_fit import FitPlan, SampledFitMixin, WeighedTable, fit_best
from .._sampling import (
    Anchor,
    SampleOptions,
    count_coefficients,
    excess_for_scores,
)
from .._wrapping import FittedClone, adapter_of, has_steps

# Up to this p, the weights of one p are a good enough start for another.
_LARGEST_SHARED_P = 2.0


class WeighingKey(NamedTuple):
    """All that the weights, and the scores of a sample's rows, depend on."""

    loss: LpLoss  # That the weights are for.
    kind: tuple[type, bool]  # Of the loss that is fitted, and whether that is smooth.
    rest: tuple[Any, ...]


class FitPath:
    """Checks some rows once, and keeps the last weights and the last anchor."""

    def __init__(
        self, reader: SampledFitMixin, X: Any, y: Any, params: dict[str, Any]
    ) -> None:
        self._reader, self._X, self._y, self._params = reader, X, y, params
        self._weighed: tuple[WeighingKey, WeighedTable] | None = None
        self._anchor: tuple[WeighingKey | None, Anchor[FittedClone] | None] = None, None

    @cached_property
    def data(self) -> Data:
        weights, groups = map(self._params.get, ("sample_weight", "groups"))
        return self._reader._checked_data(self._X, self._y, weights, groups)

    def serves(self, wrapper: SampledFitMixin) -> bool:
        """Say whether a wrapper fits in the usual way, and reads the same columns."""
        if has_steps(wrapper.estimator) or has_steps(self._reader.estimator):
            return False
        return (
            not has_own_fit(wrapper) and wrapper._dummies() == self._reader._dummies()
        )

    def plan(self, wrapper: SampledFitMixin) -> FitPlan:
        """Check a wrapper's parameters, and that it takes these rows."""
        plan = wrapper._plan(self._params.get("groups"))
        wrapper._check_takes(plan, self.data)
        return plan

    def weighed(self, plan: FitPlan, progress: Progress = SILENT) -> WeighedTable:
        """Return the weights that this plan asks for."""
        key = weighing_key(plan)
        if self._weighed is None or self._weighed[0] != key:
            self._weighed = None  # Before the next takes as much memory.
            table = WeighedTable.of(self.data, plan.options, progress)
            table.attributes.update(describe_features(self._X, self.data))
            self._weighed = key, table
        return self._weighed[1]

    def roughly_weighed(self, plan: FitPlan) -> WeighedTable:
        """Return the last weights if they differ only in a small ``p``.

        They serve to begin with, and top-ups then draw by the plan's own loss.
        """
        if self._weighed is not None:
            (last, table), key = self._weighed, weighing_key(plan)
            are_small = max(last.loss.p, key.loss.p) <= _LARGEST_SHARED_P
            if are_small and last.rest == key.rest:
                return table
        return self.weighed(plan)

    def fit(self, wrapper: SampledFitMixin, *, is_scored: bool = False) -> None:
        """Do what the wrapper's ``fit`` does, or for a score get nearer to the best."""
        if not self.serves(wrapper):
            wrapper.fit(self._X, self._y, **self._params)
            return
        plan = self.plan(wrapper)
        is_verbose = check_verbose(wrapper.verbose)
        progress = Progress(type(wrapper).__name__ if is_verbose else None)
        table, options = self.weighed(plan, progress), plan.options
        key, start = weighing_key(plan), None
        if aims_at_best_fit(plan):
            start = self._anchor[1] if self._anchor[0] == key else None
            options = _for_scores(options, table) if is_scored else options
        learner = plan.learner(self.data)
        stricter = replace(plan, options=options)
        best, anchor = fit_best(table, stricter, learner, progress, start)
        self.start_at(key, anchor)
        wrapper._store(best, plan, learner, table.attributes)

    def start_at(self, key: WeighingKey, anchor: Anchor[FittedClone] | None) -> None:
        """Offer a start to the next fit that has this key."""
        self._anchor = key, anchor


def weighing_key(plan: FitPlan) -> WeighingKey:
    own = plan.options
    size = type(own.n_samples), own.n_samples  # 1 is a count, and 1.0 is all rows.
    rest = own.intercept, own.solver, size
    return WeighingKey(own.weighed_for, (type(plan.loss), own.is_lean), rest)


def has_own_fit(wrapper: SampledFitMixin) -> bool:
    """Say whether it is of a subclass that fits in some other way."""
    return type(wrapper).fit is not SampledFitMixin.fit


def aims_at_best_fit(plan: FitPlan) -> bool:
    """Say whether top-ups lead it to one objective's minimum, whatever the sample."""
    if plan.loss is None or plan.options.n_top_ups == 0 or plan.doubt():
        return False
    return not adapter_of(plan.template).scales_columns(plan.template)


def _for_scores(options: SampleOptions, table: WeighedTable) -> SampleOptions:
    """Ask for less excess. The sample may grow for that, if its size is "auto"."""
    if (importance := table.importance) is None:
        return options
    goal = excess_for_scores(count_coefficients(importance.rank, importance.data))
    if options.n_samples is None and options.n_top_ups is None:
        return replace(options, max_excess=min(2 * goal, options.max_excess or np.inf))
    return replace(options, good_enough=min(goal, options.good_enough))
