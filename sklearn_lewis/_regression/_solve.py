"""Choose the solver for a loss, and run it until its fit is proven."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._progress import SILENT, Progress
from .._rows import Chunk, Rows
from .._types import Vector
from ._duality import GapProof, prove_gap
from ._loss import Loss
from ._minimax import minimax_regression
from ._pilot import pilot_fit
from ._problem import FitProblem, Proposal, make_problem, no_dual
from ._quantile import quantile_regression
from ._smooth import smooth_newton

_DEFAULT_MAX_ITER = 500

# Proofs that may fail before the solver is run again with extra bits.
_MOST_REFUSALS = 6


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
    problem = make_problem(rows, loss, tol)
    origin, rank = np.zeros(rows.layout.n_columns), problem.rank
    origin[-1] = _target_scale(rows)
    problem = replace(problem, basis=problem.basis.rounding_below(tol))
    coef, is_exact = _least_squares(problem, origin) if problem.rank else (origin, True)
    if is_exact:
        progress.end(1, 0.0, _unscaled(coef))
        return Fit(_unscaled(coef), rank, 1, 0.0, converged=True)
    if loss.p == 1 and rows.layout.group_sizes is None:
        coef = origin  # Least squares would carry the size of an outlier into the fit.

    n_iter, max_iter = 0, max_iter or _DEFAULT_MAX_ITER
    best = (GapProof(np.inf), coef)
    while True:
        is_last_try, n_refusals = problem.basis.is_precise, 0
        for proposal in _proposals(problem, coef, is_warm=n_iter > 0):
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
            converged = gap <= tol + floor * is_last_try
            if converged or must_stop:
                return Fit(
                    _unscaled(best[1]), rank, n_iter, gap, converged, not converged
                )
            progress.begin()
            n_refusals += 1
            is_rounding = proof.gap < 4 * (proof.rounding + floor)
            if n_refusals >= _MOST_REFUSALS or (is_rounding and not is_last_try):
                break
        if is_last_try:
            return Fit(_unscaled(best[1]), rank, n_iter, best[0].gap, converged=False)
        problem, coef = problem.precise(), best[1]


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
    if not is_warm and (loss.p, loss.quantile) != (2, 0.5):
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
    basis = problem.basis

    def on_chunk(chunk: Chunk, coef: Vector) -> tuple[Vector, float]:
        r = basis.residual(chunk, coef)
        if basis.is_precise:
            return r @ basis.rows(chunk), float(r @ r)
        moment = chunk.weighted_sum(chunk.scaled(r.copy()))
        return moment @ basis.head, float(r @ r)

    history = []
    for _ in range(8):  # Refine for as long as the fit explains nearly everything.
        step, squares = problem.rows.reduce(functools.partial(on_chunk, coef=coef))
        coef = basis.moved(coef, step)
        history.append(squares)
        if not step @ step > 0.99 * squares:
            break
    if history[-1] > 1e-16 * history[0]:
        return coef, False
    return coef, prove_gap(problem, Proposal(coef, no_dual, 0.0, True)).gap == 0
