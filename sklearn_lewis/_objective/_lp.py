"""The lp loss: a power of the residual, which a quantile tilts to one side."""

from dataclasses import dataclass

import numpy as np

from .._types import Vector


@dataclass(frozen=True)
class LpLoss:
    """``c * abs(r) ** p / p``, for ``r = y - prediction`` and the `tilt` ``c``.

    Solvers smooth it to ``c * square ** (p/2) / p``, where ``square = r * r + rest``.
    The rest is a squared smoothing width, or the part of a group's squared norm that a
    step cannot change. The last two methods give the derivatives of that.
    """

    p: float
    quantile: float = 0.5
    group_loss: str = "sum"  # `Table.rows` puts it into the factors of the rows.

    @property
    def dual_p(self) -> float:
        """The exponent of the dual norm."""
        return np.inf if self.p == 1 else 1 / (1 - 1 / self.p)

    def tilt(self, residual: Vector, power: float = 1.0) -> Vector | float:
        """Return ``c ** power``, where ``c = 2 * abs(quantile - (r < 0))``."""
        if self.quantile == 0.5:
            return 1.0
        above, below = 2 * self.quantile, 2 - 2 * self.quantile
        return np.where(residual < 0, below**power, above**power)

    def costs(self, residual: Vector) -> Vector:
        """Return the p-th root of p times the loss, which does not overflow."""
        return np.abs(residual) * self.tilt(residual, 1 / self.p)

    def value(self, y: Vector, prediction: Vector) -> Vector:
        return self.costs(y - prediction) ** self.p / self.p

    def gradient(self, y: Vector, prediction: Vector) -> Vector:
        r = y - prediction
        return -self.tilt(r) * np.sign(r) * np.abs(r) ** (self.p - 1)

    def curvature(self, y: Vector, prediction: Vector) -> Vector:
        """Below p = 2 it is not finite at a residual of 0, and must be smoothed."""
        r = y - prediction
        return (self.p - 1) * self.tilt(r) * np.abs(r) ** (self.p - 2)

    def irls_weight(self, residual: Vector, square: Vector) -> Vector:
        """Return the smoothed loss's negative gradient, divided by the residual.

        That is the row's weight in iteratively reweighted least squares.
        """
        return self.tilt(residual) * square ** (self.p / 2 - 1)

    def curvature_ratio(
        self, residual: Vector, rest: Vector | float, square: Vector
    ) -> Vector | float:
        """Return the smoothed loss's curvature, divided by its `irls_weight`."""
        if np.isscalar(rest) and not rest:
            return self.p - 1
        return ((self.p - 1) * residual * residual + rest) / square
