"""Choose the solver for a loss, and run it until its fit is proven."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._progress import SILENT, Progress
from .._rows import Chunk, Rows
from .._sparse import SparseBasis, is_worth_making_dense
from .._types import Vector
from ._duality import GapProof, prove_gap
from ._histogram import Histogram
from ._loss import Loss
from ._minimax import minimax_regression
from ._pilot import pilot_fit
from ._problem import (
    FitProblem,
    Proposal,
    make_dense_problem,
    make_sparse_problem,
    no_dual,
)
from ._quantile import quantile_regression
from ._smooth import smooth_newton

_DEFAULT_MAX_ITER = 500

# Proofs that may fail before the solver is run again with extra bits.
_MOST_REFUSALS = 6

_TALL_ROWS = 50_000


@dataclass(frozen=True)
class Fit:
    coef: Vector  # For the columns of [X, 1].
    rank: int
    n_iter: int
    gap: float
    converged: bool
    was_cut_short: bool = False


def fit_lp(
    rows: Rows,
    loss: Loss,
    tol: float,
    max_iter: int | None = None,
    progress: Progress = SILENT,
) -> Fit:
    """Fit the last column of the rows on the others. No row factor may exceed 1."""
    progress.begin()
    max_iter = max_iter or _DEFAULT_MAX_ITER
    if (problem := make_sparse_problem(rows, loss, tol)) is None:
        return _fit(make_dense_problem(rows, loss, tol), 0, max_iter, progress)
    fit = _fit(problem, 0, max_iter, progress)
    if fit.converged or fit.was_cut_short or not is_worth_making_dense(rows, fit.gap):
        return fit
    dense = _fit(make_dense_problem(rows, loss, tol), fit.n_iter, max_iter, progress)
    is_better = dense.converged or dense.gap < fit.gap
    return dense if is_better else replace(fit, n_iter=dense.n_iter)


def _fit(problem: FitProblem, n_iter: int, max_iter: int, progress: Progress) -> Fit:
    """Run the solver, and again with extra bits if its fit cannot be proven."""
    origin, rank = np.zeros(problem.rows.layout.n_columns), problem.rank
    origin[-1] = _target_scale(problem.rows)
    coef, is_exact = _least_squares(problem, origin) if rank else (origin, True)
    if is_exact:
        progress.end(n_iter + 1, 0.0, _unscaled(coef))
        return Fit(_unscaled(coef), rank, n_iter + 1, 0.0, converged=True)
    if problem.loss.p == 1 and problem.rows.layout.group_sizes is None:
        coef = _robust_start(problem, origin, coef)

    best, is_warm = (GapProof(np.inf), coef), False
    while True:
        is_last_try, n_refusals = problem.basis.is_precise, 0
        for proposal in _proposals(problem, coef, is_warm=is_warm):
            n_iter += 1
            stop = progress.end(n_iter, proposal.estimate, _unscaled(proposal.coef))
            must_stop = stop or n_iter >= max_iter
            if not (proposal.is_ready or must_stop):
                progress.begin()
                continue
            proof = _prove(problem, proposal)
            if proof.gap <= best[0].gap:
                best = (proof, proposal.coef)
            gap, floor = best[0].gap, best[0].floor
            converged = gap <= problem.tol + floor * is_last_try
            if converged or must_stop:
                found = _unscaled(best[1])
                return Fit(found, rank, n_iter, gap, converged, not converged)
            progress.begin()
            n_refusals += 1
            is_rounding = proof.gap < 4 * (proof.rounding + floor)
            if n_refusals >= _MOST_REFUSALS or (is_rounding and not is_last_try):
                break
        if is_last_try:
            return Fit(_unscaled(best[1]), rank, n_iter, best[0].gap, converged=False)
        problem, coef, is_warm = problem.precise(), best[1], True


def _robust_start(problem: FitProblem, origin: Vector, fitted: Vector) -> Vector:
    """Avoid least squares where it could carry the size of an outlier into the fit."""
    is_tall = problem.rows.layout.n_rows > _TALL_ROWS
    if is_tall and not isinstance(problem.basis, SparseBasis):
        return origin  # The fit of a sample comes first, from any start.
    return min(origin, fitted, key=lambda c: Histogram.of(problem.norms(c)).typical())


def _prove(problem: FitProblem, proposal: Proposal) -> GapProof:
    """Certify, again with extra bits if the allowance for rounding is in the way."""
    proof = prove_gap(problem, proposal)
    is_in_the_way = problem.tol < proof.gap < 4 * proof.rounding
    if is_in_the_way and not problem.basis.is_precise:
        return prove_gap(problem.precise(), proposal)
    return proof


def _proposals(
    problem: FitProblem, coef: Vector, *, is_warm: bool
) -> Iterator[Proposal]:
    loss = problem.loss
    if loss.p == np.inf:
        return minimax_regression(problem, coef)
    if loss.p == 1 and problem.rows.layout.group_sizes is None:
        return quantile_regression(problem, coef)
    is_sparse = isinstance(problem.basis, SparseBasis)  # A pass is as cheap as a pilot.
    if not (is_warm or is_sparse or (loss.p, loss.quantile) == (2, 0.5)):
        pilot = pilot_fit(problem, coef)
        if pilot is not None:
            coef, is_warm = pilot, True
    return smooth_newton(problem, coef, is_warm=is_warm)


def _unscaled(coef: Vector) -> Vector:
    return 0.0 - coef[:-1] / coef[-1]


def _target_scale(rows: Rows) -> float:
    """Return the power of two that brings the target below 1, so it can be squared."""

    def on_chunk(chunk: Chunk) -> float:
        assert chunk.y is not None
        return float(chunk.scaled(np.abs(chunk.y)).max())

    largest = rows.reduce(on_chunk, combine=max, chunk_rows=rows.layout.task_rows)
    return float(np.ldexp(1.0, -np.clip(np.frexp(largest)[1], -1000, 1000)))


def _least_squares(problem: FitProblem, coef: Vector) -> tuple[Vector, bool]:
    """Return about the least squares fit, and whether it is exact within rounding."""
    rows, basis = problem.rows, problem.basis

    def on_chunk(chunk: Chunk, coef: Vector) -> tuple[Vector, float]:
        r = basis.residual(chunk, coef)
        return basis.weighted_sum(chunk, r), float(r @ r)

    history = []
    for _ in range(8):  # Refine for as long as the fit explains nearly everything.
        at_coef = functools.partial(on_chunk, coef=coef)
        moment, squares = rows.reduce(at_coef, chunk_rows=rows.layout.task_rows)
        step = basis.fitting(moment)
        coef = basis.moved(coef, step)
        history.append(squares)
        if not step @ moment > 0.99 * squares:
            break
    if history[-1] > 1e-16 * history[0]:
        return coef, False
    return coef, prove_gap(problem, Proposal(coef, no_dual, 0.0, True)).gap == 0
