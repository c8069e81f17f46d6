"""Newton's method for any finite p, with smoothing that fades below p = 2."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._rows import reduce_values
from .._types import ROUNDOFF, Values, Vector
from ._derivatives import Point, differentiate, newton_dual
from ._line_search import line_search
from ._loss import Histogram, top_and_power_sum
from ._problem import Candidate, Problem, no_dual

# A large p is reached through smaller ones, each solved to this relative gap.
_STAGE_RATIO = 4.0
_STAGE_GAP = 0.01

# Up to this size passes are so cheap that the coefficients get every digit.
_SMALL_FLOATS = 200_000

# Below this relative gap a full step is tried without a search.
_TRUSTED_GAP = 1e-2

_MOST_STALLS = 4


def smooth_newton(
    problem: Problem, coef: Vector, *, is_warm: bool = False
) -> Iterator[Candidate]:
    """Yield the fit after each step. A warm start is already near the solution."""
    stages = [problem.loss.p]
    while not is_warm and stages[-1] > 2 * _STAGE_RATIO:
        stages.append(stages[-1] / _STAGE_RATIO)
    for p in reversed(stages[1:]):
        stage = replace(problem, loss=replace(problem.loss, p=p), tol=_STAGE_GAP / p)
        for candidate in _newton(stage, coef, stage.tol, is_warm=False):
            coef = candidate.coef
            yield replace(candidate, estimate=np.inf, is_ready=False)
            if candidate.is_ready:
                break
    layout = problem.rows.layout
    is_small = layout.n_rows * layout.n_columns <= _SMALL_FLOATS and problem.tol < 1e-5
    goal = max(problem.tol**2, 1e-20) if is_small else problem.tol / 4
    yield from _newton(problem, coef, goal, is_warm=is_warm)


def _newton(
    problem: Problem, coef: Vector, goal: float, *, is_warm: bool
) -> Iterator[Candidate]:
    """Iterate until the Newton decrement, as a share of the loss, is below ``goal``."""
    loss, design, p = problem.loss, problem.design, problem.loss.p
    has_groups = problem.rows.layout.group_sizes is not None
    norms = problem.norms(coef)
    top, total = top_and_power_sum(norms, p)
    # The nearer p is to 2, the less the smoothing matters and the faster it may fade.
    fade = 0.1 ** (2 * p - 1)
    smoothing = least_smoothing = 0.0
    if p < 2:
        typical = Histogram.of(norms).typical(0.9)
        smoothing = typical * fade * (fade if is_warm else 1)
        least_smoothing = ROUNDOFF * typical
    smoothing_goal = problem.tol / 10
    may_skip_search, n_stalls, least_decrement = True, 0, np.inf

    while top > 0:
        point = Point(loss, coef, top, smoothing, norms if has_groups else None)
        derivatives = differentiate(problem, point)
        eigenvalues, vectors = np.linalg.eigh(derivatives.hessian)
        eigenvalues = np.maximum(eigenvalues, 4 * ROUNDOFF * eigenvalues[-1])
        descent = derivatives.descent @ vectors
        step = vectors @ (descent / eigenvalues)
        dual = functools.partial(newton_dual, problem, point, step)
        bulk, bias = _smoothed(norms, point) if p < 2 else (total, 0.0)
        decrement = derivatives.descent @ step / (2 * max(bulk, ROUNDOFF * total))
        bias /= max(bulk, ROUNDOFF * total)

        n_stalls = (
            0 if decrement < least_decrement / 1.5 or decrement > 1e-9 else n_stalls + 1
        )
        least_decrement = min(decrement, least_decrement)
        is_stuck = n_stalls >= _MOST_STALLS
        is_sharp = bias <= smoothing_goal or smoothing <= least_smoothing
        is_ready = is_sharp and (decrement <= goal or is_stuck)
        is_fading = not is_sharp and (decrement <= bias or is_stuck)
        if is_fading:  # Follow the tangent of the path of solutions.
            descent += (fade - 1) * (derivatives.drift @ vectors)
            smoothing *= fade
            n_stalls, least_decrement = 0, np.inf
        elif p > 2:  # Rows far below the top have no curvature to hold a step back.
            reach = np.sqrt(problem.rows.layout.n_units)
            eigenvalues = eigenvalues + np.linalg.norm(descent) / reach * min(
                decrement, 1
            )
        step = top * (vectors @ (descent / eigenvalues))

        old_coef, old_norm = coef, top * total ** (1 / p)
        skips_search = (
            may_skip_search and not is_fading and decrement * p < _TRUSTED_GAP
        )
        if skips_search:
            coef = design.moved(old_coef, step)
            if is_ready:
                yield Candidate(coef, dual, decrement + bias, is_ready)
            norms = problem.norms(coef)
            top, total = top_and_power_sum(norms, p)
            gain = 1 - top * total ** (1 / p) / old_norm
            may_skip_search = gain > decrement / 2 - 1e-14 and bulk > total / 2
        if not (skips_search and may_skip_search):
            length = line_search(problem, old_coef, step, smoothing)
            coef = design.moved(old_coef, length * step)
            n_stalls += not length and not is_fading
            norms = problem.norms(coef)
            top, total = top_and_power_sum(norms, p)
        if not (skips_search and is_ready):
            yield Candidate(coef, dual, decrement + bias, is_ready)
        if is_ready:  # Still here, so the certificate asks for more.
            if is_stuck and smoothing <= least_smoothing:
                return
            goal = min(goal, decrement) / 100
            if is_stuck:
                smoothing_goal = bias / 2 if smoothing_goal > problem.tol / 100 else -1
                if smoothing_goal <= 0:
                    return
    yield Candidate(coef, no_dual, 0.0, is_ready=True)


def _smoothed(norms: Values, point: Point) -> tuple[float, float]:
    """Return the loss with outliers cut off, and the duality gap due to smoothing.

    Measured against the whole loss, one huge residual would hide all the others.
    """
    p, top = point.loss.p, point.top
    q = np.inf if p == 1 else p / (p - 1)
    cap, smoothing = 100 * Histogram.of(norms).typical(0.9) / top, point.smoothing / top

    def on_block(start: int, block: Vector) -> tuple[float, float]:
        block = np.maximum(block / top, 1e-100)
        powers = block**p
        log_shrink = np.minimum(
            (p / 2 - 1) * np.log1p((smoothing / block) ** 2), -1e-300
        )
        fenchel_gaps = np.expm1(q * log_shrink) / q - np.expm1(log_shrink)
        return float(np.minimum(powers, cap**p).sum()), float(powers @ fenchel_gaps)

    return reduce_values(on_block, norms)
