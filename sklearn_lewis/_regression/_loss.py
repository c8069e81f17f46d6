"""The lp loss as a norm: of rows tilted by a quantile, or of the norms of groups."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._rows import Chunk, Rows, column_scales, reduce_values
from .._types import Values, Vector

# Dropping this many bits of a float leaves eight bins to a factor of two.
_BIN_SHIFT = 49
_LAST_FINITE_BIN = (0x7FF << (52 - _BIN_SHIFT)) - 1


@dataclass(frozen=True)
class Loss:
    """The sum of ``c * abs(r) ** p``, where ``c = 2 * abs(quantile - (r < 0))``."""

    p: float
    quantile: float = 0.5

    def tilt(self, residual: Vector, power: float = 1.0) -> Vector | float:
        """Return ``c ** power``."""
        if self.quantile == 0.5:
            return 1.0
        above, below = 2 * self.quantile, 2 - 2 * self.quantile
        return np.where(residual < 0, below**power, above**power)

    def unit_norms(self, rows: Rows, residual: Callable[[Chunk], Vector]) -> Values:
        """Return one number per row or group. Their p-norm is the loss's p-th root."""
        if rows.layout.group_sizes is not None:
            return np.sqrt(rows.unit_sums(lambda chunk: residual(chunk) ** 2))

        def on_chunk(chunk: Chunk) -> Vector:
            values = residual(chunk)
            return np.abs(values) * self.tilt(values, 1 / self.p)

        return rows.map(on_chunk, chunk_rows=rows.layout.task_rows)


def power_sum(values: Vector, p: float) -> tuple[float, float]:
    """Return the largest of some non-negative values, and ``sum((v / it) ** p)``."""
    top = float(values.max(initial=0))
    if top == 0 or p == np.inf:
        return top, 1.0
    # The floor keeps slow subnormal numbers away.
    return top, float(np.sum(np.maximum(values / top, 1e-250 ** (1 / p)) ** p))


def merge_power_sums(
    left: tuple[float, float], right: tuple[float, float], p: float
) -> tuple[float, float]:
    """Combine two results of `power_sum`."""
    low, high = (left, right) if left[0] < right[0] else (right, left)
    if low[0] == 0 or p == np.inf:
        return high
    return high[0], high[1] + low[1] * (low[0] / high[0]) ** p


def top_and_power_sum(values: Values, p: float) -> tuple[float, float]:
    """Return `power_sum` of values that may be lazy."""
    return reduce_values(
        lambda _, block: power_sum(block, p),
        values,
        combine=lambda left, right: merge_power_sums(left, right, p),
    )


def lp_norm(values: Values, p: float) -> float:
    """Return the p-norm of non-negative values, without overflow."""
    top, total = top_and_power_sum(values, p)
    return top * total ** (1 / p)


@dataclass(frozen=True)
class Histogram:
    """Quantiles of absolute values to within an eighth, from one reduction.

    They do not change at all when an outlier grows.
    """

    cumulative: np.ndarray

    @classmethod
    def of(cls, values: Values) -> "Histogram":
        def count(start: int, block: Vector) -> np.ndarray:
            bins = np.abs(block).view(np.int64) >> _BIN_SHIFT
            return np.bincount(bins, minlength=1 << (63 - _BIN_SHIFT))

        return cls(np.cumsum(reduce_values(count, values)))

    def covering(self, count: float) -> tuple[float, int]:
        """Return a limit with at least ``count`` values below it, and their number."""
        index = int(np.searchsorted(self.cumulative, min(count, self.cumulative[-1])))
        bits = np.int64((min(index, _LAST_FINITE_BIN) + 1) << _BIN_SHIFT)
        return float(bits.view(np.float64)), int(self.cumulative[index])

    def typical(self, share: float = 0.5) -> float:
        """Return a quantile of the finite values other than 0, or 0 if none is."""
        n_zero, total = self.cumulative[0], self.cumulative[_LAST_FINITE_BIN]
        if n_zero == total:
            return 0.0
        return self.covering(n_zero + max(share * (total - n_zero), 1))[0]


def residual_norms(rows: Rows, loss: Loss) -> Values:
    """Return the norm of each row or group, for rows that are just their residual."""
    scale = 1.0
    if rows.layout.group_sizes is not None:  # Groups square their residuals.
        scale = column_scales(rows)[0] or 1.0
    factor = np.array([scale])
    return loss.unit_norms(rows, lambda c: c.scaled(c.times(factor))) / scale
