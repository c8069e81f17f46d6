"""Proximal Newton's method, as a generator that asks for what it needs of the rows.

It yields a `Query`, and is sent the `Reading`. Thus many fits can share each read.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from .._objective import SmoothLoss
from .._types import ROUNDOFF, Matrix, Vector
from ._coordinates import Coordinates, Strengths
from ._curvature import Curvature, CurvatureSource, Reading, TiltedSource
from ._l1_step import l1_step
from ._passes import Query
from ._step import Accuracy, NewtonStep, QuadraticModel

Result = TypeVar("Result")

# The limits for reusing a Hessian: the largest move of a coordinate, in units of
# `loss.unit`, and the largest ratio of a step's gain to that of the step before.
_STEADY_MOVE, _FAST_RATE = 0.2, 0.02
# The gain ratio of a slow step, and the slow steps before a sampled Hessian is dropped.
_SLOW_RATE, _MOST_SLOW_STEPS = 0.25, 2
_SHORT_MOVE = 0.02  # The longest move over which the loss is as good as quadratic.
_LONG_MOVE = 2.0  # The move beyond which the best fit is taken to be still far.

# The relative gain below which a step is judged by the slopes at its two ends. That
# needs no loss, whose logarithm takes as long as the gradient.
_SMALL_GAIN = 1e-4

# The share of the slope left after a step that doubles the next, and the longest step.
# Newton's are too short where the loss decays exponentially, as for an eventless level.
_LEFT_SLOPE, _LONGEST_STEP = 0.25, 8.0

# A long step is solved on the sample: the share of its gain that may be left, and the
# most Newton steps for that.
_SHARE_LEFT_ON_SAMPLE, _MOST_STEPS_ON_SAMPLE = 1e-3, 12

# Armijo's constant: the share of what its slope promises that a step must gain. With
# less, steps on a loss that is flatter than a square could swing from side to side.
_LEAST_SHARE = 0.1

_MOST_TRIALS = 40
_ROUNDINGS = 4  # A prediction's rounding error, in roundoffs of its terms.


@dataclass(frozen=True)
class SmoothFit:
    point: Matrix
    coef: Matrix  # A row for each prediction, with the intercept last.
    loss: SmoothLoss  # With its scale, if that was fitted.
    objective: float
    excess: float  # The share of the objective that the last step was to gain.
    n_iter: int
    converged: bool
    is_separated: bool  # Whether a plane has all rows on their classes' sides.
    curvature: Curvature  # Near the fit.
    # The coefficients before the last step, and the gradient of the loss by them.
    last_read: tuple[Matrix, Matrix]
    precision: Vector | None = None  # The machine epsilons that decided the rank.


# A fit in progress, which yields queries and is sent readings until it returns.
Fitting = Generator[Query, Reading, SmoothFit]


@dataclass(frozen=True)
class SmoothProblem:
    coordinates: Coordinates
    loss: SmoothLoss
    strengths: Strengths
    tol: float
    max_iter: int
    fold: int | None = None
    has_cheap_hessian: bool = False  # Whether a Hessian costs far less than a step.
    sample: CurvatureSource | None = None  # Of the rows that give the Hessian, if few.
    # A loss with no minimum falls to 0. The fit ends one step after it is below this.
    least_objective: float = 0.0
    may_separate: bool = False  # Whether each target is one class, and no share.
    # Hears of each step, its share of the objective and its point. True stops the fit.
    report: Callable[[int, float, Matrix], bool] | None = None


class NewtonIterate(NamedTuple):
    """A point with the objective, and the gradient of all but its L1 penalty."""

    point: Matrix
    objective: float
    gradient: Matrix
    by_coef: Matrix  # As the rows gave it.
    curvature: Curvature
    is_cautious: bool = False  # Whether the curvature was raised to keep moves short.
    moved: float = 0.0  # Since the curvature was read, in units of `loss.unit`.


def start_at(
    problem: SmoothProblem,
    point: Matrix,
    curvature: Curvature | None = None,
    *,
    is_cautious: bool = False,
) -> Generator[Query, Reading, NewtonIterate]:
    """Read the first point, and its curvature unless one from nearby is given."""
    is_cautious &= problem.loss.has_flat_tails
    reading = yield Query(
        problem.loss, point, problem.fold, True, not curvature, is_cautious
    )
    curvature = curvature or reading.curvature
    assert curvature is not None
    objective = reading.value + problem.strengths.value(point)
    gradient = reading.gradient + problem.strengths.l2 * point
    return NewtonIterate(
        point, objective, gradient, reading.by_coef, curvature, is_cautious
    )


def newton(problem: SmoothProblem, at: NewtonIterate) -> Fitting:
    """Take steps until the next would gain less than ``tol`` of the objective."""
    loss, strengths, system = problem.loss, problem.strengths, None
    last_gain, length, n_slow = np.inf, 1.0, 0
    n_vanished = 0
    for n_iter in range(1, problem.max_iter + 1):
        if system is None or system.curvature is not at.curvature:
            system = QuadraticModel.of(
                at.curvature, strengths.l2, loss.link == "softmax"
            )
        enough = max(problem.tol * at.objective, _gain_of_rounding(problem, at))
        if strengths.has_kinks:
            step = l1_step(
                system, strengths, at.point, at.gradient, Accuracy(at.objective, enough)
            )
        else:
            step = system.solve(-at.gradient, Accuracy(at.objective, enough))
        share = (
            step.gain / max(at.objective, enough / problem.tol) if step.gain else 0.0
        )
        n_vanished += at.objective < problem.least_objective
        has_vanished = n_vanished > 1
        rate = np.divide(step.gain, last_gain)
        is_little = step.gain <= enough or (
            problem.fold is not None and _leaves_little(problem, step, rate, enough)
        )
        is_done = has_vanished or (is_little and step.is_solved and not at.is_cautious)
        if (problem.report and problem.report(n_iter, share, at.point)) or is_done:
            break
        n_slow += rate > _SLOW_RATE
        is_exact = n_slow >= _MOST_SLOW_STEPS
        # A coordinate that has run far adds nothing to the Hessian, however it moves.
        matters = at.curvature.diagonal * step.move**2 > enough
        size = float(np.abs(step.move * matters).max() / np.float64(loss.unit))
        if problem.sample and size > _STEADY_MOVE and not is_exact:
            step, length = _step_on_sample(problem, at, step), 1.0
        last_gain = step.gain
        is_cheap = problem.has_cheap_hessian and not is_exact
        wants_hessian = (is_cheap and loss.unit < np.inf) or rate > _FAST_RATE
        taken = yield from _line_search(
            problem, at, step, size, length, wants_hessian, is_exact
        )
        if taken is None:  # Rounding hides any gain.
            break
        at, length = taken
    last_read = problem.coordinates.coefficients(at.point), at.by_coef
    if is_done and not has_vanished:  # The last step needs no check.
        at = at._replace(point=at.point + step.move, objective=at.objective - step.gain)
    coef = problem.coordinates.coefficients(at.point)
    is_separated = n_vanished > 0 and problem.may_separate
    ending = (
        share,
        n_iter,
        is_done or n_vanished > 0,
        is_separated,
        at.curvature,
        last_read,
    )
    return SmoothFit(at.point, coef, loss, at.objective, *ending)


def _leaves_little(
    problem: SmoothProblem, step: NewtonStep, rate: float, enough: float
) -> bool:
    """Say whether the gains fall so fast that this step will leave too little."""
    is_short = np.abs(step.move).max() <= _SHORT_MOVE * problem.loss.unit
    return bool(is_short and 0 < rate < _FAST_RATE and rate * step.gain <= enough)


def _step_on_sample(
    problem: SmoothProblem, at: NewtonIterate, quadratic: NewtonStep
) -> NewtonStep:
    """Minimise the sample's objective, tilted to have the gradient of all rows here.

    Unlike a quadratic, that follows the loss of a rare level however far it goes.
    """
    assert problem.sample is not None
    strengths = problem.strengths
    source = TiltedSource.to_match(
        problem.sample,
        Query(problem.loss, at.point, problem.fold, needs_value=True),
        at.objective - strengths.value(at.point),
        at.gradient - strengths.l2 * at.point,
    )
    tol = max(_SHARE_LEFT_ON_SAMPLE * quadratic.gain / at.objective, problem.tol / 10)
    tilted = replace(
        problem, sample=None, tol=tol, max_iter=_MOST_STEPS_ON_SAMPLE, report=None
    )
    (fit,) = run(source, [newton(tilted, at)])
    gain = at.objective - fit.objective
    is_sound = fit.converged and 0 < gain < at.objective  # A tilt may have no minimum.
    return NewtonStep(fit.point - at.point, gain) if is_sound else quadratic


def _line_search(
    problem: SmoothProblem,
    at: NewtonIterate,
    step: NewtonStep,
    size: float,
    length: float,
    wants_hessian: bool,
    is_exact: bool,
) -> Generator[Query, Reading, tuple[NewtonIterate, float] | None]:
    """Return the next iterate and the length to try after it, or None if none gains.

    ``size`` is about the step's largest move of a prediction, in the loss's units.
    """
    loss, strengths = problem.loss, problem.strengths
    # The L1 penalty is convex, so its change over the whole step bounds its slope.
    of_l1 = strengths.l1_change(at.point, step.move)
    slope = float(np.vdot(at.gradient, step.move)) + of_l1
    # Only the value shows a mean that has left the range of an identity link.
    needs_value = step.gain > _SMALL_GAIN * at.objective or not loss.unit
    for n_trials in range(_MOST_TRIALS):
        point, moved = at.point + length * step.move, at.moved + length * size
        is_far = length < 1 or size > _LONG_MOVE
        is_cautious = loss.has_flat_tails and is_far and needs_value
        is_stale = wants_hessian or moved > _STEADY_MOVE or at.is_cautious
        is_stale |= n_trials > 0
        is_stale |= loss.unit < np.inf and not at.curvature.is_factored
        reading = yield Query(
            loss, point, problem.fold, needs_value, is_stale, is_cautious, is_exact
        )
        gradient = reading.gradient + strengths.l2 * point
        left = float(np.vdot(gradient, step.move)) + of_l1
        if needs_value:
            objective = reading.value + strengths.value(point)
            promised = _LEAST_SHARE * length * slope
            has_gained = objective <= at.objective + promised or left <= 0
        else:
            objective = at.objective + length * (slope + left) / 2
            has_gained = left <= -slope / 2 or not slope < 0
        if has_gained and np.isfinite(objective):
            break
        # Where the slope would be 0 if it were linear.
        length *= np.clip(np.nan_to_num(np.divide(slope, slope - left)), 0.1, 0.7)
    else:
        return None
    at = NewtonIterate(
        point, objective, gradient, reading.by_coef, at.curvature, at.is_cautious, moved
    )
    if reading.curvature is not None:
        at = at._replace(
            curvature=reading.curvature, is_cautious=is_cautious, moved=0.0
        )
    is_short = left < (_LEFT_SLOPE * slope if length == 1 else 0) and length >= 1
    may_lengthen = is_short and not strengths.has_kinks
    return at, min(2 * length, _LONGEST_STEP) if may_lengthen else 1.0


def _gain_of_rounding(problem: SmoothProblem, at: NewtonIterate) -> float:
    """Return what moving each prediction by its own rounding would cost."""
    error = _ROUNDINGS * ROUNDOFF * problem.coordinates.term_size(at.point)
    return float(at.curvature.diagonal.max(initial=0) * error**2)


def run(
    source: CurvatureSource, fits: Sequence[Generator[Query, Reading, Result]]
) -> list[Result]:
    """Run the fits side by side, with one read of the rows for a query of each."""
    queries = {index: next(fit) for index, fit in enumerate(fits)}
    results = {}
    while queries:
        # Fits that start at one point may well ask the same.
        keys = [own._replace(point=id(own.point)) for own in queries.values()]
        distinct = dict(zip(keys, queries.values(), strict=True))
        answers = dict(zip(distinct, source.read(list(distinct.values())), strict=True))
        for index, reading in zip(
            list(queries), map(answers.__getitem__, keys), strict=True
        ):
            try:
                queries[index] = fits[index].send(reading)
            except StopIteration as ended:
                results[index] = ended.value
                del queries[index]
    return [results[index] for index in range(len(fits))]
