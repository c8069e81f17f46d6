"""Choose the solver for a loss, and run it until its fit is proven."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._progress import SILENT, Progress
from .._rows import Basis, Rows
from .._sparse import SparseBasis, is_worth_making_dense
from .._types import ROUNDOFF, Vector
from ._duality import GapProof, prove_gap
from ._loss import Loss
from ._minimax import minimax_regression
from ._pilot import pilot_fit
from ._problem import (
    FitProblem,
    Proposal,
    make_dense_problem,
    make_sparse_problem,
)
from ._quantile import quantile_regression
from ._smooth import smooth_newton
from ._start import Start

_DEFAULT_MAX_ITER = 500

# Proofs that may fail before the solver is run again with extra bits.
_MOST_REFUSALS = 6

# Dense rows would prove little more than this, as each row adds to the rounding.
_LEAST_GAP_PER_ROW = 8 * ROUNDOFF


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
    return fit_losses(rows, [loss], tol, max_iter, progress)[0]


def fit_losses(
    rows: Rows,
    losses: Sequence[Loss],
    tol: float,
    max_iter: int | None = None,
    progress: Progress = SILENT,
) -> list[Fit]:
    """Fit losses that differ in their quantile alone. They share the basis.

    Each starts from the fits of its neighbours.
    """
    progress.begin()
    max_iter = max_iter or _DEFAULT_MAX_ITER
    dense = functools.cache(lambda: make_dense_problem(rows, losses[0], tol))
    shared = make_sparse_problem(rows, losses[0], tol) or dense()
    cold, fits = Start.of(shared), dict[float, Fit]()
    for loss in sorted(set(losses), key=lambda x: (abs(x.quantile - 0.5), x.quantile)):
        start = cold.beside({q: fit.coef for q, fit in fits.items()}, loss.quantile)
        fit = _fit(replace(shared, loss=loss), start, 0, max_iter, progress)
        is_over = fit.converged or fit.was_cut_short or isinstance(shared.basis, Basis)
        is_over |= fit.gap < _LEAST_GAP_PER_ROW * rows.layout.n_rows
        if not is_over and is_worth_making_dense(rows, fit.gap):
            problem = replace(dense(), loss=loss)
            other = _fit(problem, Start.of(problem), fit.n_iter, max_iter, progress)
            is_better = other.converged or other.gap < fit.gap
            fit = other if is_better else replace(fit, n_iter=other.n_iter)
        fits[loss.quantile] = fit
    return [fits[loss.quantile] for loss in losses]


def _fit(
    problem: FitProblem, start: Start, n_iter: int, max_iter: int, progress: Progress
) -> Fit:
    """Run the solver, and again with extra bits if its fit cannot be proven."""
    rank, coef = problem.rank, start.coef
    if start.is_exact:
        progress.end(n_iter + 1, 0.0, _unscaled(coef))
        return Fit(_unscaled(coef), rank, n_iter + 1, 0.0, converged=True)

    best, is_warm = (GapProof(np.inf), coef), False
    while True:
        is_last_try, n_refusals = problem.basis.is_precise, 0
        for proposal in _proposals(problem, coef, start.share, is_warm=is_warm):
            n_iter += 1
            stop = progress.end(n_iter, proposal.estimate, _unscaled(proposal.coef))
            must_stop = stop or n_iter >= max_iter
            if not (proposal.is_ready or must_stop):
                progress.begin()
                continue
            for offer in _offers(proposal):
                proof = _prove(problem, offer)
                if proof.gap <= best[0].gap:
                    best = (proof, offer.coef)
                gap, floor = best[0].gap, best[0].floor
                converged = gap <= problem.tol + floor * is_last_try
                if converged or proof.rules_out(problem.tol):
                    return Fit(_unscaled(best[1]), rank, n_iter, gap, converged)
            if must_stop:
                return Fit(_unscaled(best[1]), rank, n_iter, gap, False, True)
            progress.begin()
            n_refusals += 1
            is_rounding = proof.gap < 4 * (proof.rounding + floor)
            if n_refusals >= _MOST_REFUSALS or (is_rounding and not is_last_try):
                break
        if is_last_try:
            return Fit(_unscaled(best[1]), rank, n_iter, best[0].gap, converged=False)
        problem, coef, is_warm = problem.precise(), best[1], True


def _offers(proposal: Proposal) -> Iterator[Proposal]:
    for coef in proposal.vertices() if proposal.is_ready else ():
        if coef is not None:
            yield replace(proposal, coef=coef)
    yield proposal


def _prove(problem: FitProblem, proposal: Proposal) -> GapProof:
    """Certify, again with extra bits if the allowance for rounding is in the way."""
    proof = prove_gap(problem, proposal)
    is_in_the_way = problem.tol < proof.gap < 4 * proof.rounding
    if is_in_the_way and not problem.basis.is_precise:
        return prove_gap(problem.precise(), proposal)
    return proof


def _proposals(
    problem: FitProblem, coef: Vector, share: float, *, is_warm: bool
) -> Iterator[Proposal]:
    loss = problem.loss
    if loss.p == np.inf:
        return minimax_regression(problem, coef)
    if problem.is_quantile:
        return quantile_regression(problem, coef, share)
    is_sparse = isinstance(problem.basis, SparseBasis)  # A pass is as cheap as a pilot.
    if not (is_warm or is_sparse or (loss.p, loss.quantile) == (2, 0.5)):
        pilot = pilot_fit(problem, coef)
        if pilot is not None:
            coef, is_warm = pilot, True
    return smooth_newton(problem, coef, is_warm=is_warm)


def _unscaled(coef: Vector) -> Vector:
    return 0.0 - coef[:-1] / coef[-1]
