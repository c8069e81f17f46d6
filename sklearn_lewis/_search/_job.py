"""The arguments of one search, and how a fit is scored on a fold."""

import traceback
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._input import take_rows
from .._sampled_fit import SampledFitMixin
from .._types import Indices
from ._results import FoldOutcome
from ._scoring import Routed, Scorer

Outcomes = dict[tuple[int, int], FoldOutcome]  # By the numbers of candidate and fold.


class FoldRows(NamedTuple):
    train: Indices
    test: Indices


@dataclass(frozen=True)
class SearchJob:
    """The arguments of one search, all checked."""

    estimator: SampledFitMixin
    candidates: list[dict[str, Any]]
    X: Any
    y: Any
    n_rows: int
    routed: Routed
    splits: list[FoldRows]
    scorer: Scorer
    decisive: str  # The name of the score that chooses, if there are several.
    has_train_scores: bool
    keeps_test_rows: bool
    verbose: int
    _kept: dict[int, tuple[Any, Any, Any]] = field(default_factory=dict, init=False)

    def wrapper(self, candidate: int) -> SampledFitMixin:
        """Return a new, unfitted wrapper with a candidate's parameters."""
        params = clone(self.candidates[candidate], safe=False)
        return clone(self.estimator).set_params(**params)

    def rows(self, positions: Indices, params: dict[str, Any]) -> tuple[Any, Any, Any]:
        """Copy these rows of ``X``, ``y``, and each argument that has one per row."""
        n_rows = self.n_rows
        per_row = [name for name, own in params.items() if _length(own) == n_rows]
        arrays = self.X, self.y, *(params[name] for name in per_row)
        X, y, *taken = take_rows(arrays, positions, n_rows, {})
        return X, y, params | dict(zip(per_row, taken, strict=True))

    def outcome(
        self, model: SampledFitMixin, fold: int, fit_time: float
    ) -> FoldOutcome:
        """Score a fitted wrapper on all rows of a fold."""

        start, on_train = perf_counter(), None
        on_test = self.scorer(model, *self._test_rows(fold))
        score_time = perf_counter() - start
        if self.has_train_scores:
            rows = self.rows(self.splits[fold].train, self.routed.score)
            on_train = self.scorer(model, *rows)
        return FoldOutcome(fit_time, score_time, on_test, on_train)

    def _test_rows(self, fold: int) -> tuple[Any, Any, Any]:
        """Copy them, or reuse a copy. At most as many are kept as the table has."""
        if fold in self._kept:
            return self._kept[fold]
        rows = self.rows(self.splits[fold].test, self.routed.score)
        n_kept = sum(len(self.splits[own].test) for own in (fold, *self._kept))
        if self.keeps_test_rows and n_kept <= self.n_rows:
            self._kept[fold] = rows
        return rows

    def failure(self, fit_time: float) -> FoldOutcome:
        """Return the outcome of a fit whose error is being handled."""
        score = self.scorer.error_score
        on_train = score if self.has_train_scores else None
        return FoldOutcome(fit_time, 0.0, score, on_train, traceback.format_exc())

    def merit(self, outcomes: Outcomes) -> float:
        """Return the mean of the test scores that decide, or -inf if none does."""
        tests = (own.test for own in outcomes.values())
        scores = [
            own.get(self.decisive, -np.inf) if isinstance(own, dict) else own
            for own in tests
        ]
        return sum(scores) / len(scores) if scores else -np.inf

    def show_error(self, candidate: int, error: Exception) -> None:
        """Say why a candidate's folds are left to themselves."""
        if self.verbose > 1:
            name = f"candidate {candidate + 1}/{len(self.candidates)}"
            print(f"[LewisSearchCV] {name} is not shared: {error!r}", flush=True)

    def show(self, outcomes: Outcomes, how: str) -> None:
        """Print a line for a task, and with more verbosity one for each of its fits."""
        if not (self.verbose and outcomes):
            return
        lines = [
            f"candidate {candidate + 1}/{len(self.candidates)}, fold {fold + 1}/"
            f"{len(self.splits)}: {self.candidates[candidate]}, score {own.test}"
            for (candidate, fold), own in outcomes.items()
            if self.verbose > 1
        ]
        seconds = sum(own.fit_time + own.score_time for own in outcomes.values())
        for line in *lines, f"{how}, in {seconds:.2f} s":
            print(f"[LewisSearchCV] {line}", flush=True)


def _length(value: Any) -> int | None:
    if hasattr(value, "shape"):
        return value.shape[0] if value.shape else None
    return len(value) if isinstance(value, list | tuple) else None
