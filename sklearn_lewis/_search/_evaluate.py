"""Fit and score each candidate on each fold, by the quicker of two ways that is right.

A candidate is first brought near its fit of all rows, its *anchor*. Each fold then
refits the anchor's sample. Whatever that does not serve is left to the fold alone: it
copies and weighs its training rows once, and fits those candidates along a `FitPath`.
"""

import itertools
from time import perf_counter
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from ._job import Outcomes, SearchJob
from ._path import FitPath, weighing_key
from ._results import FoldOutcome
from ._shared import shared_tasks

# A fold on its own fits at most so many candidates in one task. Each task weighs the
# rows again, but more tasks can run side by side.
_LONGEST_PATH = 8


def evaluate(
    search: SearchJob, path: FitPath, parallel: Parallel
) -> list[list[FoldOutcome]]:
    """Return the outcomes by candidate and fold. ``path`` has all rows."""
    order, folds = _order(search, path), range(len(search.splits))
    if search.verbose:
        size = f"{len(folds)} folds for each of {len(order)} candidates"
        print(f"Fitting {size}, totalling {len(folds) * len(order)} fits", flush=True)
    found, tasks = _fit_shared(search, path, order, parallel), []
    for fold in folds:
        left = [candidate for candidate in order if (candidate, fold) not in found]
        for first in range(0, len(left), _LONGEST_PATH):
            run = left[first : first + _LONGEST_PATH]
            tasks.append(delayed(_fit_fold_alone)(search, fold, run))
    for outcomes in parallel(tasks):
        found |= outcomes
    return [[found[own, fold] for fold in folds] for own in sorted(order)]


def _order(search: SearchJob, path: FitPath) -> list[int]:
    """Keep the order of the grid, but bring candidates of the same weights together."""
    by_key: dict[Any, list[int]] = {}
    for candidate in range(len(search.candidates)):
        wrapper, key = search.wrapper(candidate), None  # A wrong name raises here.
        try:
            key = weighing_key(path.plan(wrapper)) if path.serves(wrapper) else None
        except Exception:
            if search.scorer.raises:
                raise
        by_key.setdefault(key, []).append(candidate)
    return list(itertools.chain(*by_key.values()))


def _fit_shared(
    search: SearchJob, path: FitPath, order: list[int], parallel: Parallel
) -> Outcomes:
    """Run the shared tasks, and leave the path the anchor of the likely winner."""
    tasks, n_jobs = shared_tasks(search, path, order), effective_n_jobs(parallel.n_jobs)
    found: Outcomes = {}
    best = -np.inf
    # Anchors follow each other in this process, and only a few are held at a time.
    while batch := list(itertools.islice(tasks, 1 if n_jobs == 1 else 2 * n_jobs)):
        results = parallel(delayed(task.run)() for task in batch)
        for task, outcomes in zip(batch, results, strict=True):
            found |= outcomes
            if (merit := search.merit(outcomes)) >= best:
                best = merit
                path.start_at(task.key, task.shared.anchor)
    return found


def _fit_fold_alone(search: SearchJob, fold: int, candidates: list[int]) -> Outcomes:
    start, outcomes = perf_counter(), {}
    rows = search.rows(search.splits[fold].train, search.routed.fit)
    path = FitPath(search.estimator, *rows)
    for candidate in candidates:
        model = search.wrapper(candidate)
        try:
            path.fit(model, is_scored=True)
        except Exception:
            if search.scorer.raises:
                raise
            outcome = search.failure(perf_counter() - start)
        else:
            outcome = search.outcome(model, fold, perf_counter() - start)
        outcomes[candidate, fold], start = outcome, perf_counter()
    how = f"fold {fold + 1}/{len(search.splits)}: {len(outcomes)} fits on its own rows"
    search.show(outcomes, how)
    return outcomes
