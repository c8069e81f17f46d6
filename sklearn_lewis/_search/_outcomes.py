"""Score the solutions of one table on the rows of their folds."""

from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from .._input import Data, checked_matrix
from .._types import Indices
from ._candidates import Candidate
from ._fitted import FoldFit, Steps, fitted_core
from ._job import Arguments, Outcomes, SearchJob
from ._predicted import Predicted, Truth, predict_rows
from ._results import FoldOutcome
from ._scoring import Scores

FoldFits = dict[tuple[int, int], FoldFit]  # By the numbers of candidate and fold.


@dataclass
class SolvedRows:
    """The table that some candidates were solved on: the whole, or that of one fold."""

    job: SearchJob
    candidates: list[Candidate]
    data: Data
    is_whole: bool
    steps: Steps = field(default_factory=lambda: Steps(Arguments(None, None, {})))
    _features: dict[str, Any] = field(default_factory=dict)  # Of that fold's parts.

    def __post_init__(self) -> None:
        self._by_number = {own.number: own for own in self.candidates}

    def outcomes(self, solutions: FoldFits, seconds: float) -> Outcomes:
        """Score the solutions, which together took ``seconds`` to find."""
        job, fit_time = self.job, seconds / max(len(solutions), 1)
        folds = sorted({fold for _, fold in solutions})
        reads_predictions = job.scorer.reads_only_predictions(job.routed.score)
        if not (
            folds and reads_predictions and (self.is_whole or self._transform(folds[0]))
        ):
            return {
                key: job.outcome(self.model(key[0], own), key[1], fit_time)
                for key, own in solutions.items()
            }
        start = perf_counter()
        tests = self._scores(solutions, folds, "test")
        score_time = (perf_counter() - start) / len(solutions)
        trains = self._scores(solutions, folds, "train") if job.has_train_scores else {}
        return {
            key: FoldOutcome(fit_time, score_time, scores, trains.get(key))
            for key, scores in tests.items()
        }

    def model(self, number: int, solution: FoldFit) -> Any:
        """Return a fitted estimator of the candidate's class."""
        candidate = self._by_number[number]
        core = fitted_core(candidate, self.data, solution)
        return self.steps.around(candidate, core, self.data, solution.excess)

    def _transform(self, fold: int) -> bool:
        """Make the features of the rows to score, and say whether that has worked."""
        try:
            for part in set(self.job.scored_parts) - set(self._features):
                rows = self.steps.transform(self.job.rows(fold, part, {}).X)
                self._features[part] = checked_matrix(rows, self.data.dummies)
        except Exception:  # The scorer will meet it too, and follow error_score.
            return False
        return True

    def _scores(
        self, solutions: FoldFits, folds: list[int], part: str
    ) -> dict[tuple[int, int], Scores]:
        job, found = self.job, {}
        keys = [[key for key in solutions if key[1] == fold] for fold in folds]
        coefs = [np.concatenate([solutions[key].coef for key in own]) for own in keys]
        rows: list[Indices] = [getattr(job.splits[fold], part) for fold in folds]
        if self.is_whole:
            rows = list(map(np.sort, rows))
            predictions = predict_rows(self.data.X, list(zip(rows, coefs, strict=True)))
        else:
            wanted = np.arange(len(rows[0])), coefs[0]
            predictions = predict_rows(self._features[part], [wanted])
        for positions, own, stacked in zip(rows, keys, predictions, strict=True):
            _, y, params = job.targets(positions, job.routed.score)
            truth = Truth(y, self.data.labels)
            if (offset := job.offset(self.candidates[0].model, positions)) is not None:
                stacked += offset
            for key, linear in zip(own, np.split(stacked, len(own)), strict=True):
                core, loss = self._by_number[key[0]].core, solutions[key].loss
                linear = linear[0] if len(linear) == 1 else linear.T
                found[key] = job.scorer(
                    Predicted.of(core, loss, linear, truth), None, y, params
                )
        return found
