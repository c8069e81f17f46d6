"""The unpenalised fit of a generalised linear model to all rows, by Newton's method.

Some coefficients may have no finite best value, as that of a level with no event. The
predictions of some rows then run off toward their targets, and those rows are
*separated*. They add nothing to the loss or its derivatives, so the fit is that of the
other rows, in which such coefficients are not identified.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._linalg import dense_gram
from .._objective import Loss, TweedieLoss
from .._types import Matrix, Vector
from ._sandwich import Regressors, solve_curvature

# A row is separated once its prediction is this far on its way: a chance of 2e-9, or a
# mean of that share of the mean target.
_SEPARATED = 20.0

# The fit is reached once a step moves no prediction by more than this share of its
# unit. The errors then change by less than that, too.
_SMALL_STEP = 1e-3

_MOST_STEPS, _MOST_HALVINGS = 100, 60

_ALONE = 0.99  # From this leverage, rows may hold a direction on their own.

# An error that should be ten times as large is no longer merely rough.
_COLLAPSED_SHARE = 0.01

# As a share of the diagonal. It holds still the directions of the separated rows.
_RIDGE = 1e-13


@dataclass(frozen=True)
class UnpenalisedFit:
    """That fit, and the rows that are not separated."""

    coef: Vector
    regressors: Regressors  # The separated rows have no weight in them.
    inverse_hessian: Matrix  # By the coefficients.
    covariance: Matrix
    is_collapsed: np.ndarray  # Which errors no residual is left to show.
    converged: bool


def unpenalised_fit(
    regressors: Regressors, loss: Loss, start: Vector
) -> UnpenalisedFit:
    """Fit from these coefficients, which are mostly near the best."""
    search = _NewtonFit(regressors, loss, start)
    converged = any(search.step() for _ in range(_MOST_STEPS))
    weights, table = search.active_weights(), regressors.table
    # Rows can hold a direction alone only if their leverages add up to 1.
    if regressors.leverage @ (weights == 0) > _ALONE:
        remaining = replace(table, sample_weight=weights)
        regressors = Regressors.of(remaining, regressors.intercept)
    y, prediction = search.y, search.prediction
    # Like statsmodels, take the second derivative itself, and not its mean.
    second = loss.second_derivative if isinstance(loss, TweedieLoss) else loss.curvature
    curvatures = weighted(weights, second(y, prediction))
    scores = weighted(weights, loss.gradient(y, prediction))
    response, spread = regressors.response(curvatures), regressors.spread(scores)
    inverse, covariance = regressors.to_coef @ response, response.T @ spread @ response
    usual = inverse.diagonal() * (scores @ scores / curvatures.sum())
    is_collapsed = _collapsed(regressors, covariance.diagonal() / usual)
    return UnpenalisedFit(
        search.coef, regressors, inverse, covariance, is_collapsed, converged
    )


def _collapsed(regressors: Regressors, shares: Vector) -> np.ndarray:
    """Say which errors are tiny because the fit leaves no residual to show them.

    It leaves none in the only row of a level, or in the sum over a cluster that has its
    own dummy. ``shares`` are the variances over those that equal dispersion would give.
    """
    is_alone = regressors.leverage > _ALONE
    if np.array_equal(is_alone, regressors.table.row_weights() > 0):
        return regressors.is_identified
    is_possible = is_alone.any() or regressors.table.has_groups
    return regressors.is_identified & (shares < _COLLAPSED_SHARE) & is_possible


def weighted(weights: Vector, values: Vector) -> Vector:
    """Multiply. A row of no weight may have any value."""
    return np.where(weights > 0, weights * values, 0)


class _NewtonFit:
    """The coefficients so far, and their linear predictions."""

    def __init__(self, regressors: Regressors, loss: Loss, start: Vector) -> None:
        table = regressors.table
        assert table.y is not None
        self._regressors, self._loss, self.y = regressors, loss, table.y
        self._weights = table.row_weights()
        self._is_linear = isinstance(loss, TweedieLoss) and loss.link == "identity"
        # The prediction of a constant, and the way in which each row's loss only falls.
        self._centre, self._way = 0.0, 1.0 * (self.y == 1) - (self.y == 0)
        if isinstance(loss, TweedieLoss):
            mean = float(np.average(self.y, weights=self._weights))
            self._centre = mean if self._is_linear else np.log(mean if mean > 0 else 1)
            self._way = -1.0 * (self.y <= 0) * (not self._is_linear)
        self.coef, self.prediction = start, regressors.predict(start)
        constant = np.zeros(len(start))
        constant[-1] = self._centre * regressors.intercept
        flat = np.full(len(self.y), constant[-1])
        if not self._total(self.prediction) <= self._total(flat):  # Of other rows.
            self.coef, self.prediction = constant, flat

    def active_weights(self) -> Vector:
        """Return the sample weights, with 0 for each separated row."""
        return self._weights * (
            self._way * (self.prediction - self._centre) < _SEPARATED
        )

    def _total(self, prediction: Vector) -> float:
        return float(
            weighted(self._weights, self._loss.value(self.y, prediction)).sum()
        )

    def step(self) -> bool:
        """Take one, and say whether it was the last."""
        Y, y, loss = self._regressors.Y, self.y, self._loss
        weights = self.active_weights()
        gradients = weighted(weights, loss.gradient(y, self.prediction))
        curvatures = weighted(weights, loss.curvature(y, self.prediction))
        step = -solve_curvature(dense_gram(Y, curvatures), Y.T @ gradients, _RIDGE)
        change = Y @ step
        # Least squares takes one step. With another identity link the unit is the mean.
        unit = np.abs(self.prediction) if self._is_linear else 1.0
        is_last = loss == TweedieLoss(0.0, "identity") or bool(
            np.all((np.abs(change) <= _SMALL_STEP * unit) | (weights == 0))
        )
        length = 1.0 if is_last else self._length(change)
        self.coef = self.coef + length * (self._regressors.to_coef @ step)
        self.prediction = self.prediction + length * change
        return is_last

    def _length(self, change: Vector) -> float:
        """Halve a step until it gains. Else double it, which speeds separated rows."""
        first = self._total(self.prediction)
        length, total = 1.0, self._total(self.prediction + change)
        if total <= first:
            while length < _SEPARATED:
                longer = self._total(self.prediction + 2 * length * change)
                if not longer < total:
                    break
                length, total = 2 * length, longer
            return length
        for _ in range(_MOST_HALVINGS):
            length /= 2
            if self._total(self.prediction + length * change) <= first:
                return length
        return 0.0
