"""Newton's method for any finite p.

Below p = 2 the loss has no curvature to work with at a residual of 0. So it is smoothed
there, and the smoothing width shrinks as the fit converges.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._types import Vector
from .._problem import FitProblem, Proposal, no_dual
from ._descent import Descent, Phase

# A large p is reached through smaller ones, each solved to this relative gap.
_STAGE_RATIO = 4.0
_STAGE_GAP = 0.01

# Up to this many entries, and on condensed groups, steps are so cheap that the solver
# goes on to the square of the tolerance. Coefficients err by about the root of the gap.
_SMALL_FLOATS = 200_000


def smooth_newton(
    problem: FitProblem, coef: Vector, *, is_warm: bool = False
) -> Iterator[Proposal]:
    """Yield the fit after each step. A warm start is already near the solution."""
    stages = [problem.loss.p]
    while not is_warm and stages[-1] > 2 * _STAGE_RATIO:
        stages.append(stages[-1] / _STAGE_RATIO)
    for p in reversed(stages[1:]):
        stage = replace(problem, loss=replace(problem.loss, p=p), tol=_STAGE_GAP / p)
        for proposal in _descend(stage, coef, stage.tol, is_warm=False):
            coef = proposal.coef
            yield replace(proposal, estimate=np.inf, is_ready=False)
            if proposal.is_ready:
                break
    layout = problem.rows.layout
    is_cheap = problem.condensed or layout.n_rows * layout.n_columns <= _SMALL_FLOATS
    goes_on = is_cheap and problem.tol < 1e-5
    goal = max(problem.tol**2, 1e-20) if goes_on else problem.tol / 4
    yield from _descend(problem, coef, goal, is_warm=is_warm)


def _descend(
    problem: FitProblem, coef: Vector, goal: float, *, is_warm: bool
) -> Iterator[Proposal]:
    """Yield the fit after each step. It is ready once the decrement is below ``goal``.

    The caller stops it once a proposal is proven. If it is resumed after one that was
    ready, that proof has failed, and it aims higher. By itself it ends only when it can
    gain no more, or when every residual is 0.
    """
    descent = Descent(problem, coef, goal, is_warm=is_warm)
    while not descent.fits_every_row:
        system = descent.solve_newton_system()
        phase = descent.choose_phase(system)
        step = descent.choose_step(system, phase)
        if phase is Phase.READY and descent.trusts_full_step(system, phase):
            # The proof will judge this step, which spares the pass that `move` takes.
            yield system.propose(problem.basis.moved(descent.coef, step), phase)
            descent.move(step, system, phase)
        else:
            descent.move(step, system, phase)
            yield system.propose(descent.coef, phase)
        if phase is Phase.READY:
            if system.is_stalled and system.is_least_smoothed:
                return
            descent.tighten_goals(system)
    yield Proposal(descent.coef, no_dual, 0.0, is_ready=True)
