"""What a loss must offer."""

from typing import Protocol

from .._types import Vector


class Loss(Protocol):
    """A loss of each row's target and linear prediction, convex in the prediction.

    It knows nothing of sample weights, of a penalty, or of the coefficients.
    """

    def value(self, y: Vector, prediction: Vector) -> Vector:
        """Return the loss of each row."""

    def gradient(self, y: Vector, prediction: Vector) -> Vector:
        """Return its derivative by the prediction."""

    def curvature(self, y: Vector, prediction: Vector) -> Vector:
        """Return its second derivative."""
