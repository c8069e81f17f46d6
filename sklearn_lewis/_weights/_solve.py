"""Run a solver until its weights are certified, or until it can do no better."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from .._linalg import (
    DenseBasis,
    dense_ridge_basis,
    find_basis,
    find_dense_basis,
    is_worth_making_dense,
)
from .._progress import SILENT, Progress
from .._rows import Rows
from .._types import SolverOptions, Values
from .._warnings import warn_unconverged
from ._cohen_peng import cohen_peng
from ._condensed import condensed_newton
from ._fixed_point import fixed_point
from ._newton import sampled_newton
from ._pass import Iterate, Weighing, WeightsProblem
from ._ridge import Balance
from ._sketch import sketch_weights
from ._sparse_solver import sparse_iterates
from ._wide import wide_anderson

Found = TypeVar("Found", bound=Weighing, covariant=True)

# The paper's algorithm has a limit of its own, and Cohen-Peng is slow near p = 4.
_DEFAULT_MAX_ITER = {
    "auto": 200,
    "newton": 200,
    "fixed_point": None,
    "cohen_peng": 10_000,
}
_SPARSE_MAX_ITER = 1000

# The largest size of the groups' Gram matrices, over their rows', worth condensing to.
_MOST_CONDENSED_SHARE = 0.75

# Rows are wide from _WIDE_RANK on, if n_rows <= _WIDE_ROWS_PER_ENTRY * rank**2. Above
# _LARGEST_WIDE_P they would take too many passes without sampled Newton steps.
_WIDE_RANK, _WIDE_ROWS_PER_ENTRY, _LARGEST_WIDE_P = 100, 5, 20

# The passes at the floor that rounding sets after which the solver gives up.
_STALLED_PASSES = 4


def _iterates(
    solver: str, problem: WeightsProblem, basis: DenseBasis, progress: Progress
) -> Iterator[Iterate]:
    """Run the named solver, or the form of Newton's method that suits the rows.

    The solvers for condensed groups and wide rows hand their best basis to the general
    one once they can gain no more.
    """
    if solver == "fixed_point":
        progress.start_solver("the fixed-point iteration")
        yield from fixed_point(problem, basis)
    elif solver == "cohen_peng":
        progress.start_solver("the iteration of Cohen and Peng")
        yield from cohen_peng(problem, basis)
    else:
        if problem.rows.layout.condensed_share <= _MOST_CONDENSED_SHARE:
            progress.start_solver("Newton's method on condensed groups")
            basis = yield from condensed_newton(problem, basis)
        elif _is_wide(problem, basis.rank):
            progress.start_solver("Anderson acceleration on wide rows")
            basis = yield from wide_anderson(problem, basis)
            problem = replace(problem, is_warm=True)
        progress.start_solver("Newton's method on samples")
        yield from sampled_newton(problem, basis)


def _is_wide(problem: WeightsProblem, rank: int) -> bool:
    """Say whether surrogate problems would cost more than the passes that they save."""
    rows, p = problem.rows, problem.p
    if rows.is_lazy or rows.layout.group_sizes is not None or problem.is_warm or p == 2:
        return False
    is_short = rows.layout.n_rows <= _WIDE_ROWS_PER_ENTRY * rank**2
    return rank >= _WIDE_RANK and is_short and p <= _LARGEST_WIDE_P


@dataclass(frozen=True)
class Solution(Generic[Found]):
    """The best iterate of a run, and how the run ended."""

    iterate: Found
    n_iter: int
    converged: bool
    rank: int  # Of the rows. The basis of a ridge has more columns.
    hit_rounding: bool = False

    def shortfall(self, tol: float) -> str:
        """Say what was reached and what to change, for a run that did not converge."""
        reached, floor = self.iterate.error_bound, self.iterate.rounding_floor
        if not self.hit_rounding:
            advice = 'Raise max_iter or tol, or use solver="auto".'
        elif np.isfinite(reached):
            advice = f"Rounding allows no better than {floor:.1e} here: raise tol."
        else:
            advice = (
                "Rounding is the limit: use a p nearer to 2, or drop columns that "
                "nearly repeat others."
            )
        return (
            f"The Lewis weights at p={self.iterate.p:g} reached an error bound of "
            f"{reached:.1e} after {self.n_iter} passes, above tol={tol:g}. {advice}"
        )


def solve(
    problem: WeightsProblem,
    solver: str = "auto",
    max_iter: int | None = None,
    *,
    basis: DenseBasis | None = None,
    progress: Progress = SILENT,
    n_done: int = 0,
) -> Solution[Iterate]:
    """Compute Lewis weights in a dense basis, from ``basis`` if a good one is known.

    ``n_done`` passes, of another solver, count towards a given ``max_iter``.
    """
    progress.begin()
    basis = basis or find_dense_basis(problem.rows, warns=not problem.alpha)
    if not (rank := basis.rank):
        log_q = problem.rows.unit_sums(lambda chunk: np.zeros(len(chunk))) - np.inf
        progress.end(1, 0.0)
        zero = Iterate(
            problem.p, basis, log_q, Balance(0.0), 0.0, 0.0, 0.0, np.empty((0, 0))
        )
        return Solution(zero, 1, converged=True, rank=0)
    if problem.alpha:
        basis = dense_ridge_basis(basis, problem.alpha, problem.rows.layout.n_features)
    default_max_iter = _DEFAULT_MAX_ITER[solver]
    max_iter = max_iter or (default_max_iter and n_done + default_max_iter)
    iterates = _iterates(solver, problem, basis, progress)
    return _run(iterates, rank, problem.tol, n_done, max_iter, progress)


def _run(
    iterates: Iterator[Found],
    rank: int,
    tol: float,
    n_done: int,
    max_iter: int | None,
    progress: Progress,
) -> Solution[Found]:
    best, n_iter, n_stalled = next(iterates), n_done, 0
    try:
        for n_iter, current in enumerate(itertools.chain([best], iterates), n_done + 1):
            best = min(best, current, key=lambda it: (it.error_bound, it.distance))
            n_stalled += _is_at_floor(current, tol)
            stop = progress.end(n_iter, current.error_bound) or n_iter == max_iter
            if best.error_bound <= tol or n_stalled >= _STALLED_PASSES or stop:
                break
            progress.begin()
    except np.linalg.LinAlgError:  # At an extreme p, no float can hold the basis.
        n_stalled += 1
    hit_rounding = n_stalled > 0 or best.rounding_floor == np.inf
    return Solution(best, n_iter, best.error_bound <= tol, rank, hit_rounding)


def _solve_any(
    problem: WeightsProblem, options: SolverOptions, progress: Progress
) -> Solution[Weighing]:
    """Keep sparse rows sparse, unless only a dense basis can prove their weights."""
    solver, max_iter = options.solver, options.max_iter
    progress.begin()
    solve_dense = partial(solve, problem, solver, max_iter, progress=progress)
    if solver not in ("auto", "newton"):
        return solve_dense()
    rows, basis = find_basis(problem.rows, warns=not problem.alpha)
    if isinstance(basis, DenseBasis):
        return solve_dense(basis=basis)
    if (iterates := sparse_iterates(replace(problem, rows=rows), basis)) is None:
        return solve_dense()
    progress.start_solver("Anderson acceleration on sparse rows")
    most_passes = max_iter or _SPARSE_MAX_ITER
    first = _run(iterates, basis.rank, problem.tol, 0, most_passes, progress)
    is_over = first.converged or first.n_iter == max_iter or progress.was_stopped
    if is_over or not is_worth_making_dense(rows, basis, first.iterate.error_bound):
        return first
    second = solve_dense(n_done=first.n_iter)
    if first.iterate.error_bound < second.iterate.error_bound:
        return replace(first, n_iter=second.n_iter)
    return second


def solve_and_warn(
    rows: Rows,
    p: float,
    options: SolverOptions,
    progress: Progress = SILENT,
    aim: float | None = None,
    guess: Values | None = None,
) -> Solution[Weighing]:
    """Solve to ``aim``, or else to ``tol``, and warn if ``tol`` is missed."""
    if options.solver == "sketch":  # It has no tolerance, and warnings of its own.
        estimate, n_iter = sketch_weights(rows, p, options, progress)
        return Solution(estimate, n_iter, converged=False, rank=estimate.basis.rank)
    problem = WeightsProblem(
        rows, p, aim or options.tol, alpha=options.alpha, guess=guess
    )
    solution = _solve_any(problem, options, progress)
    if not (solution.iterate.error_bound <= options.tol or progress.was_stopped):
        warn_unconverged(solution.shortfall(options.tol))
    return solution


def _is_at_floor(current: Weighing, tol: float) -> bool:
    """Say whether rounding keeps this iterate from ``tol``, at extended precision."""
    floor = current.rounding_floor
    if not current.basis.is_precise or floor <= tol:
        return False
    return current.error_bound <= 1.5 * floor < np.inf or current.distance < 1e-9
