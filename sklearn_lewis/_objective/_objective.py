"""What a linear model minimises: a loss of each row, and a penalty."""

from dataclasses import dataclass, field, replace
from typing import Generic, Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from .._rows import Table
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
        """Return its second derivative, or its expectation if it can be negative."""


class Extent(NamedTuple):
    """How many rows an objective is over, and the sum of their sample weights."""

    n_rows: int
    total_weight: float

    @classmethod
    def of(cls, table: Table) -> "Extent":
        return cls(table.n_rows, table.total_weight("sum"))


@dataclass(frozen=True)
class Penalty:
    """``l1 * sum(abs(b)) + l2 * sum(b ** 2) / 2``, added to the sum of the losses.

    ``b`` holds the slopes and the intercept, times their scales. A ``coef`` has one row
    per feature and a last one for the intercept, and may have a column per class.
    """

    l1: float = 0.0
    l2: float = 0.0
    is_positive: bool = False  # Whether no slope may be negative.
    slope_scales: Vector | float = 1.0
    intercept_scale: float = 0.0  # Only liblinear penalises an intercept.
    is_known: bool = True  # If not, it may be anything, and its value counts as 0.
    # If it is added to the mean loss instead: what that mean divides the sum by.
    mean_over: Literal["weights", "rows"] | None = None

    def beside_sum(self, rows: Extent) -> "Penalty":
        """Return the penalty that gives the same fit when added to the summed loss."""
        if self.mean_over is None:
            return self
        total = rows.n_rows if self.mean_over == "rows" else rows.total_weight
        return replace(self.times(total), mean_over=None)

    def times(self, factor: float) -> "Penalty":
        return replace(self, l1=self.l1 * factor, l2=self.l2 * factor)

    def strengths(self, n_coefs: int) -> tuple[Vector, Vector]:
        """Return the L1 and the L2 strength on each row of the coefficients."""
        scales = np.append(
            np.ones(n_coefs - 1) * self.slope_scales, self.intercept_scale
        )
        return self.l1 * scales, self.l2 * scales**2

    def value(self, coef: Matrix) -> float:
        if not (self.l1 or self.l2):
            return 0.0
        l1, l2 = self.strengths(len(coef))
        return float(np.sum(l1 @ np.abs(coef) + l2 @ coef**2 / 2))


_Loss = TypeVar("_Loss", bound=Loss, covariant=True)


@dataclass(frozen=True)
class Objective(Generic[_Loss]):
    """Each row's sample weight times its loss, added up, plus a penalty."""

    loss: _Loss
    penalty: Penalty = field(default_factory=Penalty)
    is_norm: bool = False  # Whether the excess loss is that of the lp norm, a root.
    takes_groups: bool = False  # Whether an lp loss is that of the groups' norms.


def elastic_net_penalty(alpha: float, l1_ratio: float) -> Penalty:
    """Return the elastic net that is added to the weighted mean of the losses."""
    return Penalty(alpha * l1_ratio, alpha * (1 - l1_ratio), mean_over="weights")


def pinball_penalty(alpha: float) -> Penalty:
    """Return ``alpha`` times the L1 norm, added to the mean of the pinball loss."""
    return Penalty(l1=2 * alpha, mean_over="weights")  # `LpLoss` is twice that loss.
