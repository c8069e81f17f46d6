"""The log loss of several classes, whose probabilities are a softmax."""

from dataclasses import dataclass

import numpy as np

from .._types import Matrix, Vector


@dataclass(frozen=True)
class MultinomialLoss:
    """The target is the number of a row's class, and each class has a prediction.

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
