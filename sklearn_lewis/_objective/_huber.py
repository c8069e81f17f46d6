"""Huber's loss with a scale that is fitted too, as in ``HuberRegressor``."""

from dataclasses import dataclass

import numpy as np

from .._types import TINY, Vector


@dataclass(frozen=True)
class HuberLoss:
    """``scale + scale * H(r / scale)``, for ``r = y - prediction``.

    ``H(z)`` is ``z ** 2`` up to ``abs(z) = epsilon``, and goes on along its tangent.
    """

    epsilon: float
    scale: float = 1.0

    def _sizes(self, y: Vector, prediction: Vector) -> Vector:
        return np.abs(y - prediction) / max(self.scale, TINY)

    def value(self, y: Vector, prediction: Vector) -> Vector:
        sizes = self._sizes(y, prediction)
        inner = np.minimum(sizes, self.epsilon)
        return self.scale * (1 + inner * (2 * sizes - inner))

    def gradient(self, y: Vector, prediction: Vector) -> Vector:
        return (prediction - y) * self.irls_weight(y, prediction)

    def curvature(self, y: Vector, prediction: Vector) -> Vector:
        return 2 / self.scale * (self._sizes(y, prediction) < self.epsilon)

    def irls_weight(self, y: Vector, prediction: Vector) -> Vector:
        """Return the negative gradient, divided by the residual."""
        sizes = self._sizes(y, prediction)
        return 2 / self.scale / np.maximum(sizes / self.epsilon, 1)

    def scale_gradient(self, y: Vector, prediction: Vector) -> Vector:
        """Return the derivative by the scale."""
        return 1 - np.minimum(self._sizes(y, prediction), self.epsilon) ** 2

    def scale_curvature(self, y: Vector, prediction: Vector) -> Vector:
        """Return the second derivative by the scale."""
        return self.curvature(y, prediction) * self._sizes(y, prediction) ** 2
