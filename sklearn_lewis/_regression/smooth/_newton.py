"""Newton's method for any finite p.

Below p = 2 the loss has no curvature to work with at a residual of 0. So it is smoothed
there, and the smoothing width shrinks as the fit converges.
"""

import enum
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._objective import top_and_power_sum
from ..._rows import reduce_values
from ..._types import ROUNDOFF, Values, Vector
from .._histogram import Histogram
from .._problem import Dual, FitProblem, Proposal, no_dual
from ._derivatives import Derivatives, Expansion, differentiate, newton_dual
from ._line_search import line_search

# The relative gap below which a full step is tried without a line search.
_TRUSTED_GAP = 1e-2

# The largest step or smoothing that is noise, in multiples of a residual's rounding.
_NOISE_MARGIN = 8.0

# The steps that are only noise after which the method has stalled.
_MOST_STALLS = 4


# A large p is reached in stages _STAGE_RATIO apart, each solved to _STAGE_GAP / p.
_STAGE_RATIO = 4.0
_STAGE_GAP = 0.01

# The size of a table up to which steps are so cheap, as on condensed groups, that the
# solver goes on to tol**2. Coefficients err by about the root of the gap.
_SMALL_FLOATS = 200_000


class Phase(enum.Enum):
    DESCENDING = enum.auto()  # The Newton decrement exceeds the smoothing bias.
    SHARPENING = enum.auto()  # The bias is larger, so the smoothing shrinks too.
    READY = enum.auto()  # Both are within their goals, or cannot be lowered.


@dataclass(frozen=True)
class _Position:
    """Coefficients, their residual norms, and the `PowerSum` of those."""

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


@dataclass(frozen=True)
class NewtonSystem:
    """The quadratic model of the smoothed loss at one fit, and what it shows.

    Two errors are left at any fit, each as a share of the loss. The *decrement* is what
    the next Newton step is expected to gain. The *bias* is what the smoothing costs.
    """

    point: Expansion
    derivatives: Derivatives
    solve: Callable[[Vector, float], Vector]  # Takes a target and a damping.
    step: Vector  # Undamped, in units of the largest residual.
    dual: Callable[[], Dual]
    decrement: float
    bias: float
    has_outliers: bool  # Whether a few huge residuals make up most of the loss.
    noise: float  # The size up to which a change of a residual is rounding.
    is_stalled: bool

    @property
    def least_smoothing(self) -> float:
        return self.noise if self.point.loss.p < 2 else 0.0

    @property
    def is_least_smoothed(self) -> bool:
        return self.point.smoothing <= 2 * self.least_smoothing

    def propose(self, coef: Vector, phase: Phase) -> Proposal:
        estimate = self.decrement + self.bias
        return Proposal(coef, self.dual, estimate, is_ready=phase is Phase.READY)


class Descent:
    """The present fit, the smoothing width, and the goals for the two errors."""

    def __init__(
        self, problem: FitProblem, coef: Vector, goal: float, *, is_warm: bool
    ) -> None:
        p = problem.loss.p
        self._problem, self._position = problem, _Position.at(problem, coef)
        self._decrement_goal, self._bias_goal = goal, problem.tol / 10
        # The nearer p is to 2, the less the smoothing matters and the faster it may go.
        self._shrinkage = 0.1 ** (2 * p - 1)
        norms = self._position.norms
        self._typical_residual = Histogram.of(norms).typical(0.9) if p < 2 else 0.0
        self._smoothing = self._typical_residual * self._shrinkage
        if is_warm:
            self._smoothing *= self._shrinkage
        self._full_steps_have_worked, self._n_stalls = True, 0

    @property
    def coef(self) -> Vector:
        return self._position.coef

    @property
    def fits_every_row(self) -> bool:
        return not self._position.top > 0

    def solve_newton_system(self) -> NewtonSystem:
        """Read the rows for the gradient and the Hessian, and solve with them."""
        problem, position, loss = self._problem, self._position, self._problem.loss
        rounding = max(problem.noise(self.coef), ROUNDOFF * self._typical_residual)
        noise = _NOISE_MARGIN * rounding
        if loss.p < 2:
            self._smoothing = max(self._smoothing, noise)
        norms = None if problem.rows.layout.group_sizes is None else position.norms
        point = Expansion(loss, self.coef, position.top, self._smoothing, norms)
        derivatives = differentiate(problem, point)
        solve = problem.basis.damped_solver(derivatives.hessian)
        step = solve(derivatives.descent, 0.0)
        bulk, bias = position.total, 0.0
        if loss.p < 2:
            bulk, bias = _bulk_and_bias(position, point)
        return NewtonSystem(
            point,
            derivatives,
            solve,
            step,
            dual=partial(newton_dual, problem, point, step),
            decrement=float(derivatives.descent @ step) / (2 * bulk),
            bias=bias,
            has_outliers=not bulk > position.total / 2,
            noise=noise,
            is_stalled=self._n_stalls >= _MOST_STALLS,
        )

    def choose_phase(self, system: NewtonSystem) -> Phase:
        if system.is_least_smoothed or system.bias <= self._bias_goal:
            phase, enough = Phase.READY, self._decrement_goal
        else:
            phase, enough = Phase.SHARPENING, system.bias
        has_converged = system.decrement <= enough or system.is_stalled
        return phase if has_converged else Phase.DESCENDING

    def choose_step(self, system: NewtonSystem, phase: Phase) -> Vector:
        """Return the step. When sharpening, it also shrinks the smoothing width."""
        problem, descent, step = self._problem, system.derivatives.descent, system.step
        if phase is Phase.SHARPENING:
            # Follow the tangent of the path of solutions to the new width.
            ratio = max(self._shrinkage, system.least_smoothing / self._smoothing)
            step = system.solve(descent + (ratio - 1) * system.derivatives.drift, 0.0)
            self._smoothing *= ratio
        elif problem.loss.p > 2:
            # Rows with small residuals have no curvature to hold a step back, so it is
            # damped in proportion to the gradient, as by Levenberg and Marquardt.
            basis, n_units = problem.basis, problem.rows.layout.n_units
            gradient_norm = basis.length(basis.solve_normal_equations(descent))
            damping = gradient_norm * min(system.decrement, 1) / n_units**0.5
            step = system.solve(descent, damping)
        return self._position.top * step

    def trusts_full_step(self, system: NewtonSystem, phase: Phase) -> bool:
        """Say whether the fit is so near the best that a line search may be spared."""
        is_near = system.decrement * self._problem.loss.p < _TRUSTED_GAP
        return is_near and self._full_steps_have_worked and phase != Phase.SHARPENING

    def move(self, step: Vector, system: NewtonSystem, phase: Phase) -> None:
        """Take the full step if it gains what it should, or else search along it."""
        problem = self._problem
        if not (self.trusts_full_step(system, phase) and self._try_step(step, system)):
            step = step * line_search(problem, self.coef, step, self._smoothing)
            self._position = _Position.at(problem, problem.basis.moved(self.coef, step))
        if phase is Phase.SHARPENING:
            self._n_stalls = 0
        else:
            self._n_stalls += self._is_noise(step, system)

    def tighten_goals(self, system: NewtonSystem) -> None:
        """Ask for more, since a fit that met the goals could not be proven."""
        self._decrement_goal = min(self._decrement_goal, system.decrement) / 100
        if system.is_stalled:
            self._bias_goal = system.bias / 2

    def _try_step(self, step: Vector, system: NewtonSystem) -> bool:
        problem, p = self._problem, self._problem.loss.p
        moved = _Position.at(problem, problem.basis.moved(self.coef, step))
        gain = 1 - moved.norm(p) / self._position.norm(p)
        # Outliers would hide from the norm what the step did to the other rows.
        has_worked = gain > system.decrement / 2 - 1e-14 and not system.has_outliers
        if has_worked:
            self._position = moved
        self._full_steps_have_worked = has_worked
        return has_worked

    def _is_noise(self, step: Vector, system: NewtonSystem) -> bool:
        """Say whether a step, or its gain, is within the rounding of the residuals."""
        problem, noise = self._problem, system.noise
        if problem.basis.length(step) <= noise * problem.rows.layout.n_units**0.5:
            return True
        least_gain = problem.loss.p * min(noise / system.point.top, 1) ** 2
        return system.decrement <= max(least_gain, 1e-24)


def _bulk_and_bias(position: _Position, point: Expansion) -> tuple[float, float]:
    """Return the loss with outliers cut off, and the share of it that smoothing costs.

    Measured against the whole loss, one huge residual would hide all the others.

    Smoothing shrinks the gradient of a residual ``r`` by
    ``t = (1 + s^2 / r^2)^(p/2 - 1)``. As a dual point, it then has the Fenchel gap
    ``|r|^p ((t^q - 1) / q - (t - 1))``, where ``q`` is the dual exponent. The bias is
    the sum of those.
    """
    p, q, top = point.loss.p, point.loss.dual_p, point.top
    cap = 100 * Histogram.of(position.norms).typical(0.9) / top
    smoothing = point.smoothing / top

    def on_block(start: int, block: Vector) -> tuple[float, float]:
        block = np.maximum(block / top, 1e-100)
        powers = block**p
        # The logarithm of t. It must stay below 0, since q is infinite at p = 1.
        shrink = np.minimum((p / 2 - 1) * np.log1p((smoothing / block) ** 2), -1e-300)
        fenchel_gaps = np.expm1(q * shrink) / q - np.expm1(shrink)
        return float(np.minimum(powers, cap**p).sum()), float(powers @ fenchel_gaps)

    bulk, bias = reduce_values(on_block, position.norms)
    bulk = max(bulk, ROUNDOFF * position.total)
    return bulk, bias / bulk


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
