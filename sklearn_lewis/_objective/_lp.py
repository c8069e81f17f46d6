"""The lp loss, and its norm over many rows, summed so that no power overflows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from .._rows import Chunk, Rows, Table, column_scales, reduce_values
from .._types import LEAST_POWER, Values, Vector

# The largest of some non-negative values, and the sum of (value / largest) ** p.
PowerSum = tuple[float, float]

_Power = TypeVar("_Power", float, Vector)


@dataclass(frozen=True)
class LpLoss:
    """``c * abs(r) ** p / p``, for ``r = y - prediction`` and the `tilt` ``c``.

    Solvers smooth it to ``c * square ** (p/2) / p``, where ``square = r * r + rest``.
    ``rest`` is a squared smoothing width, or the part of a group's squared norm that a
    step cannot change. `irls_weight` and `curvature_ratio` give its derivatives.
    """

    p: float
    quantile: float = 0.5
    group_loss: str = "sum"  # Applied by `Table.rows`, which scales the rows for it.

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


def power_sum(values: Vector, p: float) -> PowerSum:
    """Return the `PowerSum` of values in memory."""
    top = float(values.max(initial=0))
    if top == 0 or p == np.inf:
        return top, 1.0
    if p == 1:
        return top, float(np.sum(values / top))
    return top, float(np.sum(np.maximum(values / top, LEAST_POWER ** (1 / p)) ** p))


def merge_power_sums(
    left: tuple[float, _Power], right: tuple[float, _Power], p: _Power
) -> tuple[float, _Power]:
    """Combine two power sums. With a vector ``p``, each has one sum per exponent."""
    low, high = (left, right) if left[0] < right[0] else (right, left)
    if low[0] == 0 or np.all(p == np.inf):
        return high
    return high[0], high[1] + low[1] * (low[0] / high[0]) ** p


def top_and_power_sum(values: Values, p: float) -> PowerSum:
    """Return the `PowerSum` of values that may be lazy."""
    merge = partial(merge_power_sums, p=p)
    return reduce_values(lambda _, block: power_sum(block, p), values, combine=merge)


def lp_norm(values: Values, p: float) -> float:
    """Return the p-norm of non-negative values, without overflow."""
    top, total = top_and_power_sum(values, p)
    return top * total ** (1 / p)


def unit_norms(rows: Rows, loss: LpLoss, residual: Callable[[Chunk], Vector]) -> Values:
    """Return one number per row or group, whose p-norm is that of the residuals."""
    if rows.layout.group_sizes is not None:
        return np.sqrt(rows.unit_sums(lambda chunk: residual(chunk) ** 2))
    return rows.map(
        lambda chunk: loss.costs(residual(chunk)), chunk_rows=rows.layout.task_rows
    )


def residual_norms(table: Table, loss: LpLoss) -> Values:
    """Return `unit_norms` for a table whose ``X`` is the residual."""
    rows, scale = table.rows(loss.p, group_loss=loss.group_loss), 1.0
    if table.has_groups:  # Groups square their residuals, which could overflow.
        scale = column_scales(rows)[0] or 1.0
    factor = np.array([scale])
    return unit_norms(rows, loss, lambda c: c.scaled(c.times(factor))) / scale
