"""The p-norm of the residuals, summed in parts so that no power overflows."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from .._rows import Chunk, Rows, Table, column_scales, reduce_values
from .._types import LEAST_POWER, Values, Vector
from ._lp import LpLoss

# The largest of some non-negative values, and the sum of (value / largest) ** p.
PowerSum = tuple[float, float]

_Power = TypeVar("_Power", float, Vector)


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
    """Return one number per row or group. Their p-norm is the norm of the fit."""
    if rows.layout.group_sizes is not None:
        return np.sqrt(rows.unit_sums(lambda chunk: residual(chunk) ** 2))
    return rows.map(
        lambda chunk: loss.costs(residual(chunk)), chunk_rows=rows.layout.task_rows
    )


def residual_norms(table: Table, loss: LpLoss) -> Values:
    """Return `unit_norms` for a table whose ``X`` is the residual."""
    rows, scale = table.rows(loss.p, group_loss=loss.group_loss), 1.0
    if table.labels is not None:  # Groups square their residuals, which could overflow.
        scale = column_scales(rows)[0] or 1.0
    factor = np.array([scale])
    return unit_norms(rows, loss, lambda c: c.scaled(c.times(factor))) / scale
