"""Choose the solver for a loss, and run it until its fit is proven."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from .._linalg import (
    centred_effects,
    find_dense_fit_basis,
    find_fit_basis,
    finer_precision,
    is_worth_making_dense,
)
from .._objective import LpLoss, Objective, lp_norm
from .._progress import SILENT, Progress
from .._rows import Rows, Table, borrowed_threads
from .._types import NEGLIGIBLE_GAP, ROUNDOFF, Vector
from ._condensed import CondensedGroups
from ._minimax import minimax_regression
from ._penalty_rows import penalised
from ._problem import Fit, FitProblem, Proposal
from ._start import Guess, Start
from .proof import GapProof, is_exact_fit, lost_columns, prove_gap, residual_scores
from .quantile import quantile_regression, simplex_fit, suits_simplex
from .smooth import pilot_fit, smooth_newton

EXACT_TOL = 1e-8  # The gap to prove where the user has no tol to set.

_DEFAULT_MAX_ITER = 500

# Proofs that may fail before the solver is run again in extended precision.
_MOST_REFUSALS = 6

# The least gap per row that is worth a second try in the dense basis. Each row adds
# about as much rounding to a proof there.
_LEAST_GAP_PER_ROW = 8 * ROUNDOFF

# The roundings of y that a gap may amount to and still count as converged. Rounding
# coefficients whose terms are a few times the size of y already causes as much.
_TARGET_ROUNDINGS = 16


def fit_exactly(
    table: Table,
    objectives: Sequence[Objective[LpLoss]],
    intercept: bool,
    tol: float,
    max_iter: int | None = None,
    progress: Progress = SILENT,
    guess: Guess | None = None,
) -> list[Fit]:
    """Minimise objectives that differ in their quantile alone.

    Only at p = 1 may there be a penalty, which is a `pinball_penalty`.

    ``guess`` is for the quantile nearest to the median. Only quantile fits take one.
    """
    losses, penalty = [own.loss for own in objectives], objectives[0].penalty
    p, group_loss = losses[0].p, losses[0].group_loss
    capped = np.empty(0, dtype=np.intp)
    with borrowed_threads():
        if penalty.l1:
            table, capped = penalised(table.with_max_weight_one(), penalty, intercept)
            intercept = False
        rows = table.with_max_weight_one().rows(
            p, intercept=intercept, target=True, group_loss=group_loss
        )
        fits = _fit_losses(rows, losses, tol, max_iter, progress, guess)
    for fit in fits:
        fit.coef[capped] = 0
    return fits


def _fit_losses(
    rows: Rows,
    losses: Sequence[LpLoss],
    tol: float,
    max_iter: int | None,
    progress: Progress,
    guess: Guess | None,
) -> list[Fit]:
    """Fit the last column of the rows on the others, from the median outward.

    The losses share the basis, and each starts from the fits of its neighbours. No
    row factor may exceed 1.
    """
    progress.begin()
    first, max_iter = losses[0], max_iter or _DEFAULT_MAX_ITER
    space = find_fit_basis(rows, tol, by_unit=first.p != 2)
    shared = FitProblem.of(space, first, tol)
    dense = cache(lambda: FitProblem.of(find_dense_fit_basis(rows, tol), first, tol))
    cold, fits = Start.of(shared), dict[float, Fit]()
    # A direction that no row decides would keep the guess.
    is_decided = guess is not None and shared.rank == len(guess.coef)
    if guess and is_decided and (suits_simplex(shared) or guess.may_be_the_fit):
        cold = replace(cold.at(guess.coef), share=0.0 if guess.may_be_the_fit else 1.0)
    for loss in sorted(set(losses), key=lambda x: (abs(x.quantile - 0.5), x.quantile)):
        start = cold.beside({q: fit.coef for q, fit in fits.items()}, loss.quantile)
        fit = _fit(replace(shared, loss=loss), start, 0, max_iter, progress)
        is_over = fit.converged or fit.was_cut_short
        is_over |= fit.gap < _LEAST_GAP_PER_ROW * rows.layout.n_rows
        if not is_over and is_worth_making_dense(rows, shared.basis, fit.gap):
            problem = replace(dense(), loss=loss)
            other = _fit(problem, Start.of(problem), fit.n_iter, max_iter, progress)
            is_better = other.converged or other.gap < fit.gap
            fit = other if is_better else replace(fit, n_iter=other.n_iter)
        if space.rounding.size and fit.gap and not progress.was_stopped:
            problem = replace(shared, loss=loss)
            scores = residual_scores(problem, np.append(-fit.coef, 1))
            stored = shared.rows.with_precision(rows.layout.precision)
            if (finer := finer_precision(space, stored, scores)) is not None:
                finer_rows = rows.with_precision(finer)
                return _fit_losses(finer_rows, losses, tol, max_iter, progress, None)
        precision = rows.layout.precision[: rows.layout.n_features]
        fits[loss.quantile] = replace(fit, precision=precision)
    return [fits[loss.quantile] for loss in losses]


def _fit(
    problem: FitProblem, start: Start, n_iter: int, max_iter: int, progress: Progress
) -> Fit:
    """Solve, and judge the proof against the tolerance and the whole table."""
    if start.is_exact and _stays_exact(problem, start.coef):
        beta = _unscaled(_as_returned(problem, start.coef))
        progress.end(n_iter + 1, 0.0, beta)
        return Fit(beta, problem.rank, n_iter + 1, 0.0, converged=True)
    proof, coef, n_iter, was_cut_short = _solve(
        problem, start, n_iter, max_iter, progress
    )
    gap, tol = proof.gap, problem.tol
    converged = gap <= tol or _is_rounding_of_y(problem, coef, gap)
    is_near_floor = gap <= tol + 4 * proof.floor and not was_cut_short
    is_at_floor = is_near_floor or proof.floor >= 1
    fit = Fit(
        _unscaled(coef),
        problem.rank,
        n_iter,
        gap,
        converged,
        was_cut_short,
        is_at_floor,
    )
    if gap and len(lost := lost_columns(problem, coef)):
        names = problem.rows.layout.names.describe(lost)
        return replace(fit, gap=np.inf, converged=False, lost_columns=names)
    return fit


def _is_rounding_of_y(problem: FitProblem, coef: Vector, gap: float) -> bool:
    """Say whether a gap is negligible, and no more than the last bits of y can make."""
    if gap > NEGLIGIBLE_GAP:
        return False
    only_y = np.append(np.zeros(len(coef) - 1), coef[-1])
    norm, target = (lp_norm(problem.norms(c), problem.loss.p) for c in (coef, only_y))
    return (gap - problem.tol) * norm <= _TARGET_ROUNDINGS * ROUNDOFF * target


def _solve(
    problem: FitProblem, start: Start, n_iter: int, max_iter: int, progress: Progress
) -> tuple[GapProof, Vector, int, bool]:
    """Run the solver, and again in extended precision if its fit cannot be proven.

    Returns the best proof, its coefficients, the count of iterations, and whether the
    limit on those or a callback ended the run.
    """
    coef = start.coef
    best, is_warm = (GapProof(np.inf), coef), not start.share
    while True:
        is_last_try, n_refusals = problem.basis.is_precise, 0
        for proposal in _proposals(problem, coef, start.share, is_warm, progress):
            n_iter += 1
            stop = progress.end(n_iter, proposal.estimate, _unscaled(proposal.coef))
            must_stop = stop or n_iter >= max_iter
            if not (proposal.is_ready or must_stop):
                progress.begin()
                continue
            for offer in _offers(problem, proposal):
                proof = _prove(problem, offer)
                if proof.gap <= best[0].gap:
                    best = (proof, offer.coef)
                if best[0].gap <= problem.tol or proof.rules_out(problem.tol):
                    return *best, n_iter, False
            if must_stop:
                return *best, n_iter, True
            # The floor is what rounding the coefficients can add to any gap. If it
            # explains a repeated failure in extended precision, no fit is better.
            floor = best[0].floor
            if is_last_try and best[0].gap <= problem.tol + floor and n_refusals:
                return *best, n_iter, False
            progress.begin()
            n_refusals += 1
            # If most of the gap is an allowance for rounding, only precision can help.
            is_rounding = proof.gap < 4 * (proof.rounding + floor) or floor >= 1
            if n_refusals >= _MOST_REFUSALS or (is_rounding and not is_last_try):
                break
        if is_last_try:
            return *best, n_iter, False
        problem, coef, is_warm = problem.most_precise(), best[1], True


def _offers(problem: FitProblem, proposal: Proposal) -> Iterator[Proposal]:
    """Yield the fits to try to prove: any vertices first, and then the solver's own."""
    for coef in proposal.vertices() if proposal.is_ready else ():
        if coef is not None:
            yield replace(proposal, coef=_as_returned(problem, coef))
    yield replace(proposal, coef=_as_returned(problem, proposal.coef))


def _as_returned(problem: FitProblem, coef: Vector) -> Vector:
    """Centre any categories, and lose the bits that underflow in the user's units."""
    beta, layout = _unscaled(coef), problem.rows.layout
    if layout.categories and layout.has_intercept and problem.dropped:
        is_seen = problem.dropped.norms > 0
        beta = centred_effects(beta, layout.categories, is_seen, is_seen)
    returned = np.append(-beta, 1) * coef[-1]
    return returned if np.isfinite(returned).all() else coef


def _stays_exact(problem: FitProblem, coef: Vector) -> bool:
    """Say whether an exact fit is still exact in the form that the user gets."""
    if np.array_equal(returned := _as_returned(problem, coef), coef):
        return True
    return is_exact_fit(problem.rows, returned, problem.basis.n_terms)


def _prove(problem: FitProblem, proposal: Proposal) -> GapProof:
    """Prove the gap, again in extended precision if it is mostly rounding."""
    proof = prove_gap(problem, proposal)
    is_in_the_way = problem.tol < proof.gap < 4 * proof.rounding
    if is_in_the_way and not problem.basis.is_precise:
        return prove_gap(problem.precise(), proposal)
    return proof


def _proposals(
    problem: FitProblem, coef: Vector, share: float, is_warm: bool, progress: Progress
) -> Iterator[Proposal]:
    """Try a quick solver if one suits, and the general one if its fit is refused."""
    if groups := CondensedGroups.of(problem.rows, problem.basis, coef, problem.loss.p):
        condensed = replace(problem, condensed=groups)
        for proposal in _solver(condensed, coef, share, is_warm, progress):
            if proposal.is_ready:
                yield replace(proposal, is_ready=groups.resolves(proposal.coef))
                break
            yield proposal
        coef, is_warm = proposal.coef, True
        del groups, condensed, proposal
    elif suits_simplex(problem) and (found := simplex_fit(problem, coef)):
        progress.start_solver("the simplex method")
        yield found
    yield from _solver(problem, coef, share, is_warm, progress)


def _solver(
    problem: FitProblem, coef: Vector, share: float, is_warm: bool, progress: Progress
) -> Iterator[Proposal]:
    """Start the solver that suits the loss."""
    loss, on_groups = problem.loss, " on condensed groups" if problem.condensed else ""
    if loss.p == np.inf:
        progress.start_solver(f"a working set{on_groups}")
        return minimax_regression(problem, coef)
    if problem.is_quantile:
        progress.start_solver("an interior point method on a band of rows")
        return quantile_regression(problem, coef, share)
    progress.start_solver(f"Newton's method{on_groups}")
    if not (is_warm or (loss.p, loss.quantile) == (2, 0.5)):
        pilot = pilot_fit(problem, coef)
        if pilot is not None:
            coef, is_warm = pilot, True
    return smooth_newton(problem, coef, is_warm=is_warm)


def _unscaled(coef: Vector) -> Vector:
    """Return ``beta`` from a multiple of ``[-beta, 1]``, with no negative zeros."""
    return 0.0 - coef[:-1] / coef[-1]
