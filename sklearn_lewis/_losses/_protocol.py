"""What a loss must offer."""

from typing import Protocol

from .._types import Matrix, Vector


class Loss(Protocol):
    """A loss of each row's target and linear prediction.

    It knows nothing of sample weights, of a penalty, or of the coefficients. The
    prediction is a vector, or for several classes a matrix with one column per class.
    The derivatives have its shape.
    """

    def value(self, y: Vector, prediction: Matrix) -> Vector:
        """Return the loss of each row. It is never negative."""

    def gradient(self, y: Vector, prediction: Matrix) -> Matrix:
        """Return its derivative by the prediction."""

    def curvature(self, y: Vector, prediction: Matrix) -> Matrix:
        """Return its second derivative, or the mean of that if it can be negative."""
