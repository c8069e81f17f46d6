"""A penalty on the coefficients of a linear model."""

from dataclasses import dataclass

import numpy as np

from .._types import Matrix, Vector


@dataclass(frozen=True)
class Penalty:
    """``l1 * sum(abs(b)) + l2 * sum(b ** 2) / 2``, beside a sum of losses.

    ``b`` holds the slopes, and the intercept times `intercept_scale`. A ``coef`` has
    one row per feature and a last one for the intercept, and may have a column per
    class.
    """

    l1: float = 0.0
    l2: float = 0.0
    is_positive: bool = False  # Whether no slope may be negative.
    intercept_scale: float = 0.0  # Only liblinear penalises an intercept.
    is_known: bool = True  # If not, it may be anything, and its value counts as 0.

    def strengths(self, n_coefs: int) -> tuple[Vector, Vector]:
        """Return the L1 and the L2 strength on each row of the coefficients."""
        scales = np.append(np.ones(n_coefs - 1), self.intercept_scale)
        return self.l1 * scales, self.l2 * scales**2

    def value(self, coef: Matrix) -> float:
        if not (self.l1 or self.l2):
            return 0.0
        l1, l2 = self.strengths(len(coef))
        return float(np.sum(l1 @ np.abs(coef) + l2 @ coef**2 / 2))
