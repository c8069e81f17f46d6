"""Half the deviances of amounts and counts: Tweedie's, and the negative binomial."""

from dataclasses import dataclass

import numpy as np

from .._types import TINY, Vector
from ._smooth import RowLosses, SmoothLoss, out_of_range

# The cap on the log of any power of the mean, so that sums of squares stay finite.
_MOST_LOG_POWER = 230.0

_ADVICE = "every target must be {}. Drop such rows, or choose another loss."


@dataclass(frozen=True)
class TweedieLoss(SmoothLoss):
    """For a variance of ``mean ** power``: 0 is normal, 1 Poisson and 2 Gamma.

    The prediction is the logarithm of the mean, or with ``link="identity"`` the mean.
    """

    power: float
    link: str = "log"

    def at(self, y: Vector, prediction: Vector) -> RowLosses:
        if self.link == "log":
            return self._of_log_mean(y, prediction)
        if not self.power:
            errors = prediction - y
            return RowLosses(errors, lambda: errors**2 / 2, lambda: np.ones(len(y)))
        # With any other power, the mean must be positive.
        mean, is_valid = self._positive(prediction), prediction > 0
        by_log = self._of_log_mean(y, np.log(mean))
        return RowLosses(
            by_log.gradient / mean,
            lambda: np.where(is_valid, by_log.value(), np.inf),
            lambda: mean**-self.power,
        )

    def _positive(self, mean: Vector) -> Vector:
        return np.maximum(mean, np.exp(-_MOST_LOG_POWER / (abs(self.power) + 1)))

    def _terms(self, y: Vector, log_mean: Vector) -> tuple[Vector, Vector]:
        """Return ``mean ** (2 - power)`` and ``y * mean ** (1 - power)``."""
        rising = _bounded_exp((2 - self.power) * log_mean)
        if self.power == 1:
            return rising, y
        return rising, y * _bounded_exp((1 - self.power) * log_mean)

    def _of_log_mean(self, y: Vector, log_mean: Vector) -> RowLosses:
        a, b = 1 - self.power, 2 - self.power
        rising, falling = self._terms(y, log_mean)

        def value() -> Vector:
            if self.power == 0:
                return (y - np.sqrt(rising)) ** 2 / 2
            if self.power == 1:
                found = _times_log_ratio(y, rising) - y + rising
            elif self.power == 2:
                found = falling - np.log(y) + log_mean - 1
            else:
                found = np.maximum(y, 0) ** b / (a * b) + rising / b - falling / a
            return np.maximum(found, 0)

        if 1 < self.power <= 2:  # The observed information is never negative here.
            return RowLosses(rising - falling, value, lambda: b * rising - a * falling)
        return RowLosses(rising - falling, value, lambda: rising)

    def second_derivative(self, y: Vector, prediction: Vector) -> Vector:
        if self.link == "log":
            rising, falling = self._terms(y, prediction)
            return (2 - self.power) * rising - (1 - self.power) * falling
        if not self.power:
            return np.ones(len(y))
        mean = self._positive(prediction)
        return mean**-self.power * (1 - self.power + self.power * y / mean)

    def range_error(self, least: float, most: float) -> str | None:
        if self.power <= 0 or least > 0 or (self.power < 2 and not least):
            return None
        names = {1.0: "Poisson", 2.0: "Gamma"}
        family = names.get(self.power, f"Tweedie power={self.power:g}")
        allowed = "at least 0" if self.power < 2 else "above 0"
        return out_of_range(least, family, _ADVICE.format(allowed))

    @property
    def unit(self) -> float:
        if self.link == "log":
            return 1.0
        return 0.0 if self.power else np.inf


SQUARED_ERROR = TweedieLoss(0.0, "identity")


@dataclass(frozen=True)
class NegativeBinomialLoss(SmoothLoss):
    """For counts whose variance is ``mean + theta * mean ** 2``, with the log link."""

    theta: float
    link = "log"

    def at(self, y: Vector, prediction: Vector) -> RowLosses:
        mean = _bounded_exp(prediction)
        shrinkage, theta = 1 / (1 + self.theta * mean), self.theta
        gradient = (mean - y) * shrinkage

        def value() -> Vector:
            logs = np.log1p(theta * y) - np.log1p(theta * mean)
            found = np.maximum(_times_log_ratio(y, mean) - (y + 1 / theta) * logs, 0)
            beyond = prediction - prediction.clip(-_MOST_LOG_POWER, _MOST_LOG_POWER)
            return found + gradient * beyond  # Its tails are straight lines.

        return RowLosses(gradient, value, lambda: mean * shrinkage**2 * (1 + theta * y))

    def range_error(self, least: float, most: float) -> str | None:
        if least >= 0:
            return None
        return out_of_range(least, "negative binomial", _ADVICE.format("at least 0"))


def _bounded_exp(x: Vector) -> Vector:
    """Return ``exp(x)``, clipped where the loss is already huge or next to 0."""
    return np.exp(np.clip(x, -_MOST_LOG_POWER, _MOST_LOG_POWER))


def _times_log_ratio(y: Vector, mean: Vector) -> Vector:
    """Return ``y log(y / mean)``, which is 0 where ``y`` is."""
    return y * np.log(np.maximum(y / mean, TINY))
