"""Losses of a classifier, whose target is the number of a row's class."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import entr, expit, logit

from .._types import Matrix, Vector
from ._smooth import RowLosses, SmoothLoss, out_of_range

_MOST_LOG_ODDS = 300.0  # Keeps the odds and their square within a float's range.


@dataclass(frozen=True)
class ClassLoss(SmoothLoss):
    """With two classes a row has one prediction, and with more it has one for each."""

    class_weights: tuple[float, ...] | None = None
    n_classes: int = 2

    @property
    def n_predictions(self) -> int:
        return 1 if self.n_classes == 2 else self.n_classes

    def _class_shares(self, y: Vector, weights: Vector) -> Vector:
        """Return the classes' shares, with half a row added to each so none is 0."""
        if self.n_classes == 2:  # The targets may be shares.
            totals = np.array([weights @ (1 - y), weights @ y])
        else:
            totals = np.bincount(y.astype(np.intp), weights, self.n_classes)
        totals = (totals + weights.mean() / 2) * (self.class_weights or 1)
        return np.maximum(totals / totals.sum(), 1e-12)


class OneAgainstRestLoss(ClassLoss):
    """Each prediction tells one class from the rest, and their losses are added.

    A class's weight then counts only in its own column, as in liblinear.
    """

    @abstractmethod
    def _of_two(self, is_own: Matrix, prediction: Matrix) -> RowLosses:
        """Return the losses of each entry, for targets of 0 and 1."""

    def at(self, y: Vector, prediction: Matrix) -> RowLosses:
        is_binary = prediction.ndim == 1
        is_own = (
            y if is_binary else 1.0 * (np.arange(prediction.shape[1])[:, None] == y).T
        )
        found = self._of_two(is_own, prediction)
        if self.class_weights is None and is_binary:
            return found
        weights: Matrix | float = 1.0
        if self.class_weights is not None:
            rest, own = self.class_weights if is_binary else (1.0, self.class_weights)
            weights = np.where(is_own > 0, own, rest)
        return RowLosses(
            weights * found.gradient,
            lambda: (weights * found.value()).reshape(len(y), -1).sum(axis=1),
            lambda: weights * found.curvature(),
        )


class LogLoss(OneAgainstRestLoss):
    """Half the binomial deviance, of the log odds. A target may be a share."""

    link = "logit"

    def _of_two(self, is_own: Matrix, prediction: Matrix) -> RowLosses:
        # One exponential serves value, gradient and curvature, accurate in both tails.
        odds = np.clip(prediction, -_MOST_LOG_ODDS, _MOST_LOG_ODDS)
        np.exp(odds, out=odds)
        against, is_other = 1 / (1 + odds), 1 - is_own
        gradient = is_other * odds
        gradient -= is_own
        gradient *= against

        def value() -> Matrix:
            found = _log_one_plus(np.minimum(odds, 1 / odds))
            found += np.maximum(is_other * prediction, -is_own * prediction)
            if np.any(is_own * is_other):
                found = np.maximum(found - entr(is_own) - entr(is_other), 0)
            return found

        return RowLosses(gradient, value, lambda: odds * against * against)

    def mean(self, prediction: Matrix) -> Matrix:
        return expit(prediction)

    def linked(self, mean: Matrix) -> Matrix:
        return logit(mean)

    def constant_fit(self, y: Vector, weights: Vector, offset: Vector) -> Vector:
        shares = self._class_shares(y, weights)[-self.n_predictions :]
        log_odds = np.log(shares / np.maximum(1 - shares, 1e-12))
        return log_odds - np.average(offset, weights=weights)

    def range_error(self, least: float, most: float) -> str | None:
        if least >= 0 and most <= self.n_classes - 1:
            return None
        advice = "give shares from 0 to 1, with the numbers of trials as sample_weight."
        return out_of_range(least if least < 0 else most, "binomial", advice)

    def way_out(self, y: Vector) -> Vector:
        return 1.0 * (y == 1) - (y == 0)


class SquaredHingeLoss(OneAgainstRestLoss):
    """``max(1 - margin, 0) ** 2``. The margin is the prediction times 1 or -1."""

    def _of_two(self, is_own: Matrix, prediction: Matrix) -> RowLosses:
        signs = 2 * is_own - 1
        shortfall = np.maximum(1 - signs * prediction, 0)
        gradient = -2 * signs * shortfall
        return RowLosses(gradient, lambda: shortfall**2, lambda: 2.0 * (shortfall > 0))

    def constant_fit(self, y: Vector, weights: Vector, offset: Vector) -> Vector:
        return 2 * self._class_shares(y, weights)[-self.n_predictions :] - 1


class HingeLoss(OneAgainstRestLoss):
    """``max(1 - margin, 0)``. It has a kink, so only its value is of use."""

    def _of_two(self, is_own: Matrix, prediction: Matrix) -> RowLosses:
        signs = 2 * is_own - 1
        shortfall = np.maximum(1 - signs * prediction, 0)
        return RowLosses(-signs * (shortfall > 0), lambda: shortfall, lambda: 0 * signs)


class MultinomialLoss(ClassLoss):
    """The log loss of three classes or more, whose probabilities are a softmax.

    A row's Hessian is ``w (diag(p) - p p')``, for class weight w and probabilities p.
    """

    link = "softmax"

    def at(self, y: Vector, prediction: Matrix) -> RowLosses:
        codes, shifted = y.astype(np.intp), _shifted(prediction)
        own = np.arange(len(y)) + len(y) * codes  # Flat indices, in Fortran order.
        p = np.exp(np.maximum(shifted, -_MOST_LOG_ODDS))
        totals = p.sum(axis=1)
        p /= totals[:, None]
        gradient = p.copy(order="F")
        gradient.ravel(order="F")[own] -= 1
        weights = (
            np.ones(1)
            if self.class_weights is None
            else np.take(self.class_weights, codes)
        )
        return RowLosses(
            gradient if self.class_weights is None else gradient * weights[:, None],
            lambda: weights * (np.log(totals) - shifted.ravel(order="F")[own]),
            lambda: p * (1 - p) * weights[:, None],
            lambda: p * np.sqrt(weights)[:, None],
        )

    def mean(self, prediction: Matrix) -> Matrix:
        odds = np.exp(_shifted(prediction))
        return odds / odds.sum(axis=1, keepdims=True)

    def constant_fit(self, y: Vector, weights: Vector, offset: Vector) -> Vector:
        logs = np.log(self._class_shares(y, weights))
        return logs - logs.mean()


def _shifted(prediction: Matrix) -> Matrix:
    """Subtract each row's largest entry. Fortran order is quicker with few classes."""
    prediction = np.asfortranarray(prediction)
    return prediction - prediction.max(axis=1, keepdims=True)


def _log_one_plus(x: Matrix) -> Matrix:
    """Return ``log1p(x)`` in half the time, by adding back what the sum rounds off."""
    rounded = 1 + x
    return np.log(rounded) + (x - (rounded - 1))
