"""Fit Huber's loss and its scale, by Newton's method in each of the two in turn."""

from dataclasses import replace

import numpy as np

from .._objective import HuberLoss
from .._rows import Table
from .._types import Matrix, Vector
from ._newton import Fitting, NewtonIterate, SmoothProblem, newton, start_at
from ._passes import Query

_MOST_ROUNDS = 20
_LARGEST_CHANGE = np.log(4)  # Of the scale's logarithm, in one round.


def first_scale(pilot: Table) -> float:
    """Return a scale for the constant fit, which is above 0."""
    assert pilot.y is not None
    distances = np.abs(pilot.y - np.median(pilot.y))
    return float(np.median(distances) or distances.mean() or 1)


def fit_with_scale(problem: SmoothProblem, at: NewtonIterate) -> Fitting:
    """Find the root of the derivative by the scale, at the best fit for each scale.

    If most rows can lie on one plane, the scale falls to 0 and it does not converge.
    """
    last: tuple[float, float] | None = None
    for _ in range(_MOST_ROUNDS):
        loss = problem.loss
        assert isinstance(loss, HuberLoss)

        def by_scale(y: Vector, prediction: Vector, loss: HuberLoss = loss) -> Matrix:
            parts = loss.scale_gradient, loss.scale_curvature
            return np.array([part(y, prediction) for part in parts])

        fit = yield from newton(problem, at)
        reading = yield Query(loss, fit.point, problem.fold, summand=by_scale)
        log_scale, (slope, bend) = np.log(loss.scale), reading.summed * [1, loss.scale]
        if last is not None:  # The secant allows for how the fit follows the scale.
            secant = (slope - last[1]) / (log_scale - last[0])
            bend = secant if secant > bend / 10 else bend
        change = np.clip(-slope / bend, -_LARGEST_CHANGE, _LARGEST_CHANGE)
        if (
            not fit.converged
            or abs(slope * change) * loss.scale <= 2 * problem.tol * fit.objective
        ):
            return fit
        last = log_scale, slope
        problem = replace(
            problem, loss=replace(loss, scale=loss.scale * np.exp(change))
        )
        kept = fit.curvature.scaled(np.exp(-change)) if abs(change) < 0.1 else None
        at = yield from start_at(problem, fit.point, kept)
    return replace(fit, converged=False)
