"""Fit many objectives on the training rows of many folds, with shared reads.

Each candidate is first fitted roughly to all rows. That *anchor* is only where its
folds start: each then converges on its own rows, with a Hessian of its own rows.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from .._objective import Objective, SmoothLoss
from .._rows import Table, borrowed_threads
from .._types import Values, Vector
from ._curvature import Curvature, Reading
from ._newton import SmoothFit
from ._passes import Query
from ._solve import SmoothSolver, minimise
from ._step import Accuracy, QuadraticModel

Item = TypeVar("Item")

_TOL, _ANCHOR_TOL, _MAX_ITER = 1e-10, 1e-3, 100

# A fold's tol per row of the table, and its bounds. A score errs by the fit's error
# times the noise of the test rows' gradient, which falls as they grow.
_TOL_PER_ROW, _FOLD_TOLS = 1.6e-15, (1e-11, 5e-10)

_MAX_SHARED_ITER = 25  # A fold that needs more is better off on its own.

_MOST_ANCHORS = 8  # In one read.

# The squared error, in recovering a random move from a fold's Hessian, above which the
# fold has lost rank. Each coordinate of the move has a size of about 1.
_LOST = 1e-7

ByFold = dict[int, Objective[SmoothLoss]]  # The objectives of one candidate.


class TrainingCounts(NamedTuple):
    by_row: Values  # How often each fold trains on each row, with a column per fold.
    shares: Vector  # Of the total weight, that each fold has.


def kind_of(objective: Objective[SmoothLoss]) -> tuple[object, ...]:
    """Return what objectives must have in common to share a solver."""
    loss, penalty = objective.loss, objective.penalty
    is_kinked = bool(penalty.l1 or penalty.is_positive)
    has_ridge = bool(penalty.l2) and not is_kinked
    return loss.link == "softmax", is_kinked, has_ridge, penalty.intercept_scale


def fit_path(
    table: Table, objectives: Sequence[Objective[SmoothLoss]], intercept: bool
) -> Iterator[dict[int, SmoothFit]]:
    """Yield the fits of all rows by the places of their objectives, a few at a time."""
    return (fits for _, fits in _path(table, objectives, intercept, _TOL))


def fit_folds(
    table: Table, candidates: Sequence[ByFold], intercept: bool, folds: TrainingCounts
) -> Iterator[dict[tuple[int, int], SmoothFit]]:
    """Yield fits by candidate and fold, a few at a time.

    A fold is left out if it is not sure that its rows alone have decided its fit.
    """
    # For each row, an anchor's penalty is as strong as that of a fold.
    firsts = (next(iter(by_fold.items())) for by_fold in candidates)
    of_all_rows = [
        replace(own, penalty=own.penalty.times(1 / folds.shares[fold]))
        for fold, own in firsts
    ]
    for solver, anchors in _path(table, of_all_rows, intercept, _ANCHOR_TOL, folds):
        if solver.leaves_out_rounding:  # Whether it may do so depends on the targets.
            return
        pairs = [(own, fold) for own in anchors for fold in candidates[own]]
        for batch in _batches(pairs, solver.fits_at_once):
            with borrowed_threads():
                fits = solver.run(
                    [
                        _fit_fold(solver, candidates[own][fold], fold, anchors[own])
                        for own, fold in batch
                    ]
                )
            yield {pair: fit for pair, fit in zip(batch, fits, strict=True) if fit}


def _path(
    table: Table,
    objectives: Sequence[Objective[SmoothLoss]],
    intercept: bool,
    tol: float,
    folds: TrainingCounts | None = None,
) -> Iterator[tuple[SmoothSolver, dict[int, SmoothFit]]]:
    """Go from the strongest penalty, whose fit is the easiest, to the weakest."""
    strengths = [own.penalty.l1 + own.penalty.l2 for own in objectives]
    order = np.argsort(np.negative(strengths), kind="stable").tolist()
    weakest, counts = objectives[order[-1]], folds and folds.by_row
    with borrowed_threads():
        solver = SmoothSolver(
            table, weakest.loss, weakest.penalty, intercept, folds=counts
        )
    near = None
    for batch in _batches(order, min(solver.fits_at_once, _MOST_ANCHORS)):
        with borrowed_threads():
            problems = [
                solver.problem(
                    objectives[own].loss, objectives[own].penalty, tol, _MAX_ITER
                )
                for own in batch
            ]
            near = near or solver.pilot_fit(problems[len(batch) // 2])
            fits = solver.run([solver.fit_from(own, near) for own in problems])
        near = fits[-1] if fits[-1].converged else near
        yield solver, dict(zip(batch, fits, strict=True))


def _batches(items: list[Item], size: int) -> Iterator[list[Item]]:
    return (items[first : first + size] for first in range(0, len(items), size))


def _fit_fold(
    solver: SmoothSolver, objective: Objective[SmoothLoss], fold: int, anchor: SmoothFit
) -> Generator[Query, Reading, SmoothFit | None]:
    loss, penalty = objective.loss, objective.penalty
    tol = float(np.clip(_TOL_PER_ROW * solver.passes.rows.layout.n_rows, *_FOLD_TOLS))
    problem = replace(solver.problem(loss, penalty, tol, _MAX_SHARED_ITER), fold=fold)
    problem, at = yield from solver.start(problem, anchor)
    if not (penalty.l1 or penalty.l2) and _may_lose_a_direction(
        at.curvature, anchor.curvature, loss.link == "softmax"
    ):
        return None
    fit = yield from minimise(problem, at)
    return fit if fit.converged and not fit.is_separated else None


def _may_lose_a_direction(own: Curvature, whole: Curvature, is_centred: bool) -> bool:
    """Say whether a move may change the predictions of other rows, but not the fold's.

    Along it the fit would stay at the anchor, which has seen the test rows.
    """
    if not own.is_factored:
        return True
    diagonal = whole.diagonal
    move = np.random.default_rng(0).standard_normal(diagonal.shape)
    move = np.where(diagonal > 0, move / np.sqrt(diagonal), 0)
    model = QuadraticModel.of(own, np.zeros(1), is_centred)
    missed = move - model.solve(own.times(move), Accuracy(1.0, 0.0)).move
    return not np.vdot(missed, whole.times(missed)) <= _LOST
