"""Losses of a classifier, whose target is the number of a row's class."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._types import Matrix, Vector


@dataclass(frozen=True)
class MarginLoss(ABC):
    """A function of the margin, which is the prediction times 1 or -1 for the class.

    With a vector of predictions there are two classes. With a matrix, each column tells
    one class from the rest, and the losses of the columns are added. A class's weight
    then counts only in its own column, as in liblinear.
    """

    class_weights: tuple[float, ...] | None = None

    @abstractmethod
    def _of_margin(self, margin: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """Return the function and its first two derivatives."""

    def value(self, y: Vector, prediction: Matrix) -> Vector:
        return self.value_and_derivatives(y, prediction)[0]

    def gradient(self, y: Vector, prediction: Matrix) -> Matrix:
        return self.value_and_derivatives(y, prediction)[1]

    def curvature(self, y: Vector, prediction: Matrix) -> Matrix:
        return self.value_and_derivatives(y, prediction)[2]

    def value_and_derivatives(
        self, y: Vector, prediction: Matrix
    ) -> tuple[Vector, Matrix, Matrix]:
        """Return all three from the same margins."""
        signs = _signs(y, prediction)
        values, slopes, curvatures = (
            self._weighted(signs, own) for own in self._of_margin(signs * prediction)
        )
        values = values if values.ndim == 1 else values.sum(axis=1)
        return values, signs * slopes, curvatures

    def _weighted(self, signs: Matrix, values: Matrix) -> Matrix:
        if self.class_weights is None:
            return values
        if signs.ndim == 1:
            return values * np.where(signs < 0, *self.class_weights)
        return values * np.where(signs < 0, 1.0, self.class_weights)


class LogLoss(MarginLoss):
    """``log(1 + exp(-margin))``."""

    def _of_margin(self, margin: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        # One exponential serves all three. This cap keeps it finite.
        capped = np.maximum(margin, -700)
        odds = np.exp(-capped)
        right = 1 / (1 + odds)
        wrong = odds * right
        return np.log1p(odds) + (capped - margin), -wrong, wrong * right


class HingeLoss(MarginLoss):
    """``max(1 - margin, 0)``."""

    def _of_margin(self, margin: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        return np.maximum(1 - margin, 0), -1.0 * (margin < 1), np.zeros_like(margin)


class SquaredHingeLoss(MarginLoss):
    """``max(1 - margin, 0) ** 2``."""

    def _of_margin(self, margin: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        shortfall = np.maximum(1 - margin, 0)
        return shortfall**2, -2 * shortfall, 2.0 * (margin < 1)


def _signs(y: Vector, prediction: Matrix) -> Matrix:
    if prediction.ndim == 1:
        return 2 * y - 1
    return 2.0 * (np.arange(prediction.shape[1])[:, None] == y).T - 1


@dataclass(frozen=True)
class MultinomialLoss:
    """The log loss of several classes, whose probabilities are a softmax.

    A row's Hessian is ``w (diag(p) - p p')``, for its class's weight and probabilities.
    `curvature` is the diagonal of that, and `coupling` gives the rest.
    """

    class_weights: tuple[float, ...] | None = None

    def value(self, y: Vector, prediction: Matrix) -> Vector:
        return self.value_and_derivatives(y, prediction)[0]

    def gradient(self, y: Vector, prediction: Matrix) -> Matrix:
        return self.value_and_derivatives(y, prediction)[1]

    def curvature(self, y: Vector, prediction: Matrix) -> Matrix:
        return self.value_and_derivatives(y, prediction)[2]

    def value_and_derivatives(
        self, y: Vector, prediction: Matrix
    ) -> tuple[Vector, Matrix, Matrix]:
        """Return all three from one softmax, which is most of the work of each."""
        shifted, own = _shifted(prediction), (np.arange(len(y)), y.astype(np.intp))
        p = np.exp(shifted)
        totals = p.sum(axis=1)
        p /= totals[:, None]
        value, curvature = np.log(totals) - shifted[own], p * (1 - p)
        p[own] -= 1
        return (
            self._weighted(y, value),
            self._weighted(y, p),
            self._weighted(y, curvature),
        )

    def coupling(self, y: Vector, prediction: Matrix) -> Matrix:
        """Return rows ``v`` such that the Hessian is ``-v v'`` off its diagonal."""
        return self._weighted(y, probabilities(prediction), power=0.5)

    def _weighted(self, y: Vector, values: Matrix, power: float = 1.0) -> Matrix:
        if self.class_weights is None:
            return values
        return (values.T * np.power(self.class_weights, power)[y.astype(np.intp)]).T


def probabilities(prediction: Matrix) -> Matrix:
    """Return the softmax of each row."""
    odds = np.exp(_shifted(prediction))
    odds /= odds.sum(axis=1, keepdims=True)
    return odds


def _shifted(prediction: Matrix) -> Matrix:
    """Subtract each row's largest. Stored by columns, the work has long loops."""
    prediction = np.asfortranarray(prediction)
    return prediction - prediction.max(axis=1, keepdims=True)
