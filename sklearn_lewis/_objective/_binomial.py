"""Half the deviance of a binomial distribution, for targets from 0 to 1."""

from dataclasses import dataclass

import numpy as np
from scipy.special import entr, expit

from .._types import Vector


@dataclass(frozen=True)
class BinomialLoss:
    """The prediction is the log odds. For targets of 0 and 1 this is the log loss."""

    def value(self, y: Vector, prediction: Vector) -> Vector:
        shared = np.log1p(np.exp(-np.abs(prediction)))
        log_loss = shared + np.where(prediction > 0, 1 - y, -y) * prediction
        return np.maximum(log_loss - entr(y) - entr(1 - y), 0)

    def gradient(self, y: Vector, prediction: Vector) -> Vector:
        # The smaller of the two chances keeps its digits.
        rarer = expit(-np.abs(prediction))
        return np.where(prediction > 0, (1 - y) - rarer, rarer - y)

    def curvature(self, y: Vector, prediction: Vector) -> Vector:
        rarer = expit(-np.abs(prediction))
        return rarer * (1 - rarer)
