"""A penalty on the slopes of a linear model."""

from dataclasses import dataclass

import numpy as np

from .._types import Vector


@dataclass(frozen=True)
class Penalty:
    """``l1 * sum(abs(slopes)) + l2 * sum(slopes ** 2) / 2``, beside a sum of losses."""

    l1: float = 0.0
    l2: float = 0.0
    is_positive: bool = False  # Whether no slope may be negative.

    def value(self, slopes: Vector) -> float:
        if not (self.l1 or self.l2):
            return 0.0
        return float(self.l1 * np.abs(slopes).sum() + self.l2 * (slopes @ slopes) / 2)
