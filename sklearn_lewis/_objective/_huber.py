"""Huber's loss with a scale that is fitted too, as in ``HuberRegressor``."""

from dataclasses import dataclass

import numpy as np

from .._types import TINY, Vector
from ._smooth import RowLosses, SmoothLoss


@dataclass(frozen=True)
class HuberLoss(SmoothLoss):
    """``scale + scale * H(r / scale)``, for ``r = y - prediction``.

    ``H(z)`` is ``z ** 2`` up to ``abs(z) = epsilon``, and goes on along its tangent.
    """

    epsilon: float
    scale: float = 1.0

    def _sizes(self, y: Vector, prediction: Vector) -> Vector:
        return np.abs(y - prediction) / max(self.scale, TINY)

    def at(self, y: Vector, prediction: Vector) -> RowLosses:
        errors = (prediction - y) / max(self.scale, TINY)
        inner = np.clip(errors, -self.epsilon, self.epsilon)
        return RowLosses(
            2 * inner,
            lambda: self.scale * (1 + inner * (2 * errors - inner)),
            lambda: 2 / self.scale * (inner == errors),
        )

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

    def constant_fit(self, y: Vector, weights: Vector, offset: Vector) -> Vector:
        return np.array([np.median(y - offset)])

    @property
    def unit(self) -> float:
        return self.scale

    @property
    def has_flat_tails(self) -> bool:
        return True
