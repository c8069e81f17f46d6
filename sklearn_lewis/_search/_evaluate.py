"""Fit and score each candidate on each fold, by the quickest of three ways.

Candidates of known objectives are solved on one table, whose reads all folds share.
What that leaves, or what stands after a Pipeline's steps, is solved on each fold's own
table. Any other candidate is fitted as ``GridSearchCV`` would fit it.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from .._input import Data
from ._candidates import REFUSED_ROWS, Candidate, tried
from ._fitted import FoldFit, Steps
from ._job import Arguments, Outcomes, SearchJob
from ._outcomes import SolvedRows
from ._solving import solve_folds, solve_rows

Item = TypeVar("Item")

# The candidates without steps that read one table, and that table.
Shared = list[tuple[list[Candidate], Data]]


def evaluate(
    job: SearchJob, candidates: list[Candidate], shared: Shared, parallel: Parallel
) -> Outcomes:
    folds, found, tasks = range(len(job.splits)), Outcomes(), []
    if job.verbose:
        size = f"{len(folds)} folds for each of {len(candidates)} candidates"
        print(
            f"Fitting {size}, totalling {len(folds) * len(candidates)} fits", flush=True
        )
    for own in candidates:
        if own.core is None:
            job.say(f"candidate {own.number + 1} is fitted alone, since {own.reason}")
            tasks += [delayed(_fit_alone)(job, own, fold) for fold in folds]
    for group, data in shared:
        found |= _solve_shared(job, group, data)
    solvable = [own for own in candidates if own.core is not None]
    for group in grouped(solvable, lambda own: own.steps_key):
        for fold in folds:
            if not (left := [own for own in group if (own.number, fold) not in found]):
                continue
            if group[0].steps_key is None:  # Our solvers have threads of their own.
                found |= _solve_fold(job, left, fold)
            else:
                tasks.append(delayed(_solve_fold)(job, left, fold))
    for outcomes in parallel(tasks):
        found |= outcomes
    return found


def grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _timed(batches: Iterator[Item]) -> Iterator[tuple[Item, float]]:
    start = perf_counter()
    for batch in batches:
        yield batch, perf_counter() - start
        start = perf_counter()


def _solve_shared(job: SearchJob, candidates: list[Candidate], data: Data) -> Outcomes:
    targets, found = data, Outcomes()
    if job.is_lazy:
        targets = candidates[0].read(np.zeros((job.n_rows, 1)), job.y, job.routed.fit)
    rows = SolvedRows(job, candidates, data, is_whole=True)
    trains = [split.train for split in job.splits]
    for solutions, seconds in _timed(solve_folds(candidates, data, trains, targets)):
        found |= (outcomes := rows.outcomes(solutions, seconds))
        job.show(outcomes, "fits solved with shared reads")
    return found


def _solve_fold(job: SearchJob, candidates: list[Candidate], fold: int) -> Outcomes:
    """Fit any steps once, and then solve each candidate on what they hand on."""
    start, found = perf_counter(), Outcomes()
    given = _training_rows(job, fold)
    try:
        steps = Steps.fitted(candidates[0], given)
    except Exception as error:  # Of the user's own steps.
        failure = job.failure(error, (perf_counter() - start) / len(candidates))
        return {(own.number, fold): failure for own in candidates}
    overhead = (perf_counter() - start) / len(candidates)
    for group in grouped(candidates, lambda own: own.reading):
        ready, data = ready_for(group, steps.arguments)
        for own in ready:
            if own.core is None:
                job.say(
                    f"candidate {own.number + 1} is fitted alone, since {own.reason}"
                )
                found |= _fit_alone(job, own, fold)
        if not (ready := [own for own in ready if own.core is not None]):
            continue
        assert data is not None
        rows, solved = SolvedRows(job, ready, data, job.is_lazy, steps), Outcomes()
        for by_number, seconds in _timed(solve_rows(ready, data)):
            solutions: dict[tuple[int, int], FoldFit] = {
                (number, fold): own for number, own in by_number.items()
            }
            solved |= rows.outcomes(solutions, seconds + overhead * len(solutions))
        job.show(solved, f"fits solved on fold {fold + 1}/{len(job.splits)}")
        found |= solved
    return found


def _training_rows(job: SearchJob, fold: int) -> Arguments:
    """Copy a fold's training rows. Dask rows stay whole, with weight 0 on the rest."""
    params = job.routed.fit
    if not job.is_lazy:
        return job.rows(fold, "train", params)
    counts = np.bincount(job.splits[fold].train, minlength=job.n_rows)
    weights = counts * np.asarray(params.get("sample_weight", 1.0))
    return Arguments(job.X, job.y, params | {"sample_weight": weights})


def ready_for(
    candidates: list[Candidate], given: Arguments
) -> tuple[list[Candidate], Data | None]:
    """Read the rows for candidates that read alike, and leave alone any that fail."""
    try:
        data = candidates[0].read(*given)
    except (TypeError, ValueError) as error:
        return [own.alone(REFUSED_ROWS, error) for own in candidates], None

    def checked(own: Candidate) -> Candidate:
        if not own.takes(given.params):
            return own.alone("its fit gets other arguments")
        try:
            own.check_takes(data)
        except ValueError as error:
            return own.alone(REFUSED_ROWS, error)
        return own if own.core is None else tried(own, data)

    return list(map(checked, candidates)), data


def _fit_alone(job: SearchJob, candidate: Candidate, fold: int) -> Outcomes:
    if job.is_lazy:
        assert candidate.error is not None
        return {(candidate.number, fold): job.failure(candidate.error)}
    start, model = perf_counter(), job.model(candidate.number)
    given = job.rows(fold, "train", job.routed.fit)
    try:
        fit_as_it_is(model, given)
    except Exception as error:
        outcome = job.failure(error, perf_counter() - start)
    else:
        outcome = job.outcome(model, fold, perf_counter() - start)
    outcomes = {(candidate.number, fold): outcome}
    job.show(
        outcomes, f"fit of candidate {candidate.number + 1} alone, on fold {fold + 1}"
    )
    return outcomes


def fit_as_it_is(model: Any, given: Arguments) -> Any:
    model.fit(given.X, *[given.y] * (given.y is not None), **given.params)
    return model
