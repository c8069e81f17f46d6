"""What Newton's method and sampling need of a loss with a continuous gradient."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Matrix, Vector


class RowLosses(NamedTuple):
    """A loss at some predictions. Its parts share work, and are made on demand."""

    gradient: Matrix
    value: Callable[[], Vector]
    curvature: Callable[[], Matrix]
    # A vector v per row, if the mixed derivative for classes i and j is -v[i] v[j].
    coupling: Callable[[], Matrix] | None = None


class SmoothLoss(ABC):
    """A `Loss` that knows its link, its range of targets and its constant fit."""

    link = "identity"  # The function that maps the mean to the linear prediction.

    @abstractmethod
    def at(self, y: Vector, prediction: Matrix) -> RowLosses: ...

    def value(self, y: Vector, prediction: Matrix) -> Vector:
        return self.at(y, prediction).value()

    def gradient(self, y: Vector, prediction: Matrix) -> Matrix:
        return self.at(y, prediction).gradient

    def curvature(self, y: Vector, prediction: Matrix) -> Matrix:
        return self.at(y, prediction).curvature()

    def second_derivative(self, y: Vector, prediction: Matrix) -> Matrix:
        """Return the observed information, which unlike `curvature` may be negative."""
        return self.curvature(y, prediction)

    def mean(self, prediction: Matrix) -> Matrix:
        """Return the inverse of the link."""
        return np.exp(prediction) if self.link == "log" else prediction

    def linked(self, mean: Matrix) -> Matrix:
        return np.log(mean) if self.link == "log" else mean

    def constant_fit(self, y: Vector, weights: Vector, offset: Vector) -> Vector:
        """Return about the best intercept of each prediction, with no slopes."""
        if self.link != "log":
            return np.array([np.average(y - offset, weights=weights)])
        exposure = weights @ np.exp(offset - offset.max())
        # If there is no event, half of one keeps the fit finite.
        events = max(weights @ y, 0) or weights.mean() / 2
        return np.array([np.log(events / exposure) - offset.max()])

    def range_error(self, least: float, most: float) -> str | None:
        """Return an error message if targets from least to most are out of range."""
        return None

    @property
    def n_predictions(self) -> int:
        """The number of linear predictions of each row: 1, or one per class."""
        return 1

    @property
    def unit(self) -> float:
        """A move of a prediction that changes its curvature severalfold.

        It is infinite for a quadratic loss, and 0 if no one size holds for all rows.
        """
        return 1.0

    @property
    def has_flat_tails(self) -> bool:
        """Whether a row far from its target has a gradient but little curvature."""
        return self.link != "identity"

    def way_out(self, y: Vector) -> Vector:
        """Return the direction, -1 or 1, in which a row's loss falls for ever, or 0."""
        return -1.0 * (y <= 0) * (self.link == "log")


def out_of_range(target: float, family: str, advice: str) -> str:
    return (
        f"y holds {target:g}, which is out of the valid range of the {family} loss: "
        + advice
    )
