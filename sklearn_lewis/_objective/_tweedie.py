"""Half the deviance of a Tweedie distribution: normal, Poisson, Gamma and between."""

from dataclasses import dataclass

import numpy as np

from .._types import TINY, Vector

# Powers of the mean stay below the exponential of this, so their squares can be summed.
_MOST_LOG_POWER = 230.0


@dataclass(frozen=True)
class TweedieLoss:
    """For a target whose variance is its mean to this power.

    The prediction is the logarithm of the mean, or with ``link="identity"`` the mean.
    """

    power: float
    link: str = "log"

    def allows(self, least_target: float) -> bool:
        """Say whether targets from this one up are possible."""
        return (
            self.power <= 0 or least_target > 0 or (self.power < 2 and not least_target)
        )

    def mean(self, prediction: Vector) -> Vector:
        """Return the inverse link, kept where no power of it overflows.

        A prediction that had to be moved for that still has a huge loss.
        """
        most = _MOST_LOG_POWER / (abs(self.power - 1) + 1)
        if self.link == "log":
            return np.exp(np.clip(prediction, -most, most))
        return np.maximum(prediction, np.exp(-most)) if self.power else prediction

    def value(self, y: Vector, prediction: Vector) -> Vector:
        mean, a, b = self.mean(prediction), 1 - self.power, 2 - self.power
        if self.power == 0:
            return (y - mean) ** 2 / 2
        if self.power == 1:
            value = y * np.log(np.maximum(y / mean, TINY)) - y + mean
        elif self.power == 2:
            value = y / mean - np.log(y / mean) - 1
        else:
            value = np.maximum(y, 0) ** b / (a * b) + mean**a * (mean / b - y / a)
        if self.link == "identity":  # No such distribution has a mean below 0.
            value = np.where(prediction > 0, value, np.inf)
        return np.maximum(value, 0)

    def gradient(self, y: Vector, prediction: Vector) -> Vector:
        mean = self.mean(prediction)
        return (mean - y) * mean ** ((self.link == "log") - self.power)

    def curvature(self, y: Vector, prediction: Vector) -> Vector:
        mean, a, b = self.mean(prediction), 1 - self.power, 2 - self.power
        if self.link == "identity":
            return mean**-self.power
        if 1 < self.power <= 2:  # Only from 1 to 2 is the loss convex for every target.
            return mean**a * (b * mean - a * y)
        return mean**b

    def second_derivative(self, y: Vector, prediction: Vector) -> Vector:
        """Return that itself, which unlike `curvature` may be negative."""
        mean, a, b = self.mean(prediction), 1 - self.power, 2 - self.power
        if self.link == "log":
            return mean**a * (b * mean - a * y)
        if not self.power:
            return np.ones(len(y))
        return mean**-self.power * (a + self.power * y / mean)
