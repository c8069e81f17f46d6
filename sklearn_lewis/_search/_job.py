"""The arguments of one search, and how a fit is scored on a fold."""

import traceback
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.utils import get_tags

from .._input import check_vector, take_rows
from .._rows import is_dask
from .._types import Indices, Vector
from ._offsets import offset_of, with_offset
from ._results import FoldOutcome
from ._scoring import Routed, Scorer, Scores

Outcomes = dict[tuple[int, int], FoldOutcome]  # By the numbers of candidate and fold.


class FoldRows(NamedTuple):
    train: Indices
    test: Indices


class Arguments(NamedTuple):
    """The arguments of a call of ``fit``, or of a scorer."""

    X: Any
    y: Any
    params: dict[str, Any]


@dataclass(frozen=True)
class SearchJob:
    """The arguments of one search, all checked. Only ``X`` may be lazy."""

    estimator: Any
    points: list[dict[str, Any]]  # The parameters of each candidate.
    X: Any
    y: Any
    n_rows: int
    routed: Routed
    splits: list[FoldRows]
    scorer: Scorer
    has_train_scores: bool
    verbose: int

    @property
    def is_lazy(self) -> bool:
        return is_dask(self.X)

    def model(self, candidate: int) -> Any:
        """Return a new, unfitted estimator with a candidate's parameters."""
        params = clone(self.points[candidate], safe=False)
        return clone(self.estimator).set_params(**params)

    def targets(self, positions: Indices, params: dict[str, Any]) -> Arguments:
        """Copy these rows of ``y``, and of each argument that has one per row."""
        given = {"": self.y} | params
        per_row = [name for name, own in given.items() if _length(own) == self.n_rows]
        taken = take_rows([given[name] for name in per_row], positions, self.n_rows, {})
        given |= dict(zip(per_row, taken, strict=True))
        return Arguments(None, given.pop(""), given)

    def rows(self, fold: int, part: str, params: dict[str, Any]) -> Arguments:
        """Copy ``X`` too, for the ``"train"`` or ``"test"`` rows of a fold."""
        split = self.splits[fold]
        positions = getattr(split, part)
        (X,) = take_rows([self.X], positions, self.n_rows, {})
        if get_tags(self.estimator).input_tags.pairwise:  # Its columns are rows too.
            X = X.iloc[:, split.train] if hasattr(X, "iloc") else X[:, split.train]
        return self.targets(positions, params)._replace(X=X)

    @property
    def scored_parts(self) -> tuple[str, ...]:
        return ("test", "train") if self.has_train_scores else ("test",)

    def outcome(self, model: Any, fold: int, fit_time: float) -> FoldOutcome:
        """Score a fitted estimator on all rows of a fold."""
        start = perf_counter()
        on_test = self._scores(model, fold, "test")
        score_time = perf_counter() - start
        on_train = self._scores(model, fold, "train") if self.has_train_scores else None
        return FoldOutcome(fit_time, score_time, on_test, on_train)

    def _scores(self, model: Any, fold: int, part: str) -> Scores:
        offset = self.offset(model, getattr(self.splits[fold], part))
        rows = self.rows(fold, part, self.routed.score)
        return self.scorer(with_offset(model, offset), *rows)

    def offset(self, model: Any, positions: Indices) -> Vector | None:
        """Return the offset of these rows, if the model's fit gets one."""
        offset = offset_of(model, self.routed.fit)
        return None if offset is None else check_vector(offset, "offset")[positions]

    def failure(self, error: Exception, fit_time: float = 0.0) -> FoldOutcome:
        """Return the outcome of a fit that failed, or raise its error if asked to."""
        if self.scorer.raises:
            raise error
        score = self.scorer.error_score
        on_train = score if self.has_train_scores else None
        details = "".join(traceback.format_exception(error))
        return FoldOutcome(fit_time, 0.0, score, on_train, details)

    def say(self, line: str) -> None:
        if self.verbose:
            print(f"[LewisSearchCV] {line}", flush=True)

    def show(self, outcomes: Outcomes, how: str) -> None:
        """Print a line for some fits, and with more verbosity one for each."""
        for (candidate, fold), own in outcomes.items() if self.verbose > 1 else ():
            self.say(
                f"candidate {candidate + 1}/{len(self.points)}, fold {fold + 1}/"
                f"{len(self.splits)}: {self.points[candidate]}, score {own.test}"
            )
        if outcomes:
            seconds = sum(own.fit_time + own.score_time for own in outcomes.values())
            self.say(f"{len(outcomes)} {how}, in {seconds:.2f} s")


def _length(value: Any) -> int | None:
    if isinstance(value, str | dict):
        return None
    if hasattr(value, "shape"):
        return value.shape[0] if value.shape else None
    if hasattr(value, "__len__"):
        return len(value)
    return len(np.asarray(value)) if hasattr(value, "__array__") else None


def count_rows(X: Any) -> int:
    if (n_rows := _length(X)) is None:
        raise TypeError(f"X and y must have one entry per row, got {X!r}.")
    return n_rows
