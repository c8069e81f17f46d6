"""Newton's method for any finite p, with smoothing that fades below p = 2."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._rows import reduce_values
from .._types import ROUNDOFF, Values, Vector
from ._derivatives import Expansion, differentiate, newton_dual
from ._histogram import Histogram
from ._linalg import damped_solver
from ._line_search import line_search
from ._norms import top_and_power_sum
from ._problem import FitProblem, Proposal, no_dual

# A large p is reached through smaller ones, each solved to this relative gap.
_STAGE_RATIO = 4.0
_STAGE_GAP = 0.01

# Up to this size passes are so cheap that the coefficients get every digit.
_SMALL_FLOATS = 200_000

# Below this relative gap a full step is tried without a search.
_TRUSTED_GAP = 1e-2

# Steps and smoothing within this multiple of the rounding of a residual are noise.
_NOISE_MARGIN = 8.0
_MOST_STALLS = 4


@dataclass(frozen=True)
class _Position:
    """Coefficients, their residual norms, and the `power_sum` of those."""

    coef: Vector
    norms: Values
    top: float
    total: float

    @classmethod
    def at(cls, problem: FitProblem, coef: Vector) -> "_Position":
        norms = problem.norms(coef)
        return cls(coef, norms, *top_and_power_sum(norms, problem.loss.p))

    def norm(self, p: float) -> float:
        return self.top * self.total ** (1 / p)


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
    is_small = layout.n_rows * layout.n_columns <= _SMALL_FLOATS and problem.tol < 1e-5
    goal = max(problem.tol**2, 1e-20) if is_small else problem.tol / 4
    yield from _descend(problem, coef, goal, is_warm=is_warm)


def _descend(
    problem: FitProblem, coef: Vector, goal: float, *, is_warm: bool
) -> Iterator[Proposal]:
    """Iterate until the Newton decrement, as a share of the loss, is below ``goal``."""
    p, layout, basis = problem.loss.p, problem.rows.layout, problem.basis
    position = _Position.at(problem, coef)
    # The nearer p is to 2, the less the smoothing matters and the faster it may fade.
    fade = 0.1 ** (2 * p - 1)
    typical = Histogram.of(position.norms).typical(0.9) if p < 2 else 0.0
    smoothing = typical * fade * (fade if is_warm else 1)
    bias_goal, trusts_steps, n_stalls = problem.tol / 10, True, 0

    while position.top > 0:
        noise = max(problem.noise(position.coef), ROUNDOFF * typical)
        least_smoothing = _NOISE_MARGIN * noise if p < 2 else 0.0
        smoothing = max(smoothing, least_smoothing)
        norms = None if layout.group_sizes is None else position.norms
        point = Expansion(problem.loss, position.coef, position.top, smoothing, norms)
        derivatives = differentiate(problem, point)
        descent, solve = derivatives.descent, damped_solver(derivatives.hessian, basis)
        step = solve(descent, 0.0)
        dual = functools.partial(newton_dual, problem, point, step)

        bulk, bias = _bulk_and_bias(position, point) if p < 2 else (position.total, 0.0)
        decrement = float(descent @ step) / (2 * bulk)
        is_stuck = n_stalls >= _MOST_STALLS
        is_sharpest = smoothing <= 2 * least_smoothing
        is_sharp = is_sharpest or bias <= bias_goal
        is_ready = is_sharp and (decrement <= goal or is_stuck)
        is_fading = not is_sharp and (decrement <= bias or is_stuck)
        if is_fading:  # Follow the tangent of the path of solutions.
            ratio = max(fade, least_smoothing / smoothing)
            step = solve(descent + (ratio - 1) * derivatives.drift, 0.0)
            smoothing *= ratio
        elif p > 2:  # Rows far below the top have no curvature to hold a step back.
            pull = basis.length(basis.fitting(descent))
            step = solve(descent, pull * min(decrement, 1) / layout.n_units**0.5)
        step = position.top * step

        trusted = None
        if trusts_steps and not is_fading and decrement * p < _TRUSTED_GAP:
            coef = basis.moved(position.coef, step)
            if is_ready:  # The proof will check the step.
                yield Proposal(coef, dual, decrement + bias, is_ready)
            trusted = _Position.at(problem, coef)
            gain = 1 - trusted.norm(p) / position.norm(p)
            trusts_steps = gain > decrement / 2 - 1e-14 and bulk > position.total / 2
        if trusted is not None and trusts_steps:
            position = trusted
        else:
            step *= line_search(problem, position.coef, step, smoothing)
            position = _Position.at(problem, basis.moved(position.coef, step))
        if trusted is None or not is_ready:
            yield Proposal(position.coef, dual, decrement + bias, is_ready)

        blur = _NOISE_MARGIN * noise
        is_noise = basis.length(step) <= blur * layout.n_units**0.5
        is_noise |= decrement <= max(p * min(blur / point.top, 1) ** 2, 1e-24)
        n_stalls = 0 if is_fading else n_stalls + is_noise
        if is_ready:  # Still here, so the proof asks for more.
            if is_stuck and is_sharpest:
                return
            goal = min(goal, decrement) / 100
            bias_goal = bias / 2 if is_stuck else bias_goal
    yield Proposal(position.coef, no_dual, 0.0, is_ready=True)


def _bulk_and_bias(position: _Position, point: Expansion) -> tuple[float, float]:
    """Return the loss with outliers cut off, and the share of it that smoothing costs.

    Measured against the whole loss, one huge residual would hide all the others.
    """
    p, q, top = point.loss.p, point.loss.dual_p, point.top
    cap = 100 * Histogram.of(position.norms).typical(0.9) / top
    smoothing = point.smoothing / top

    def on_block(start: int, block: Vector) -> tuple[float, float]:
        block = np.maximum(block / top, 1e-100)
        powers = block**p
        shrink = np.minimum((p / 2 - 1) * np.log1p((smoothing / block) ** 2), -1e-300)
        fenchel_gaps = np.expm1(q * shrink) / q - np.expm1(shrink)
        return float(np.minimum(powers, cap**p).sum()), float(powers @ fenchel_gaps)

    bulk, bias = reduce_values(on_block, position.norms)
    bulk = max(bulk, ROUNDOFF * position.total)
    return bulk, bias / bulk
