"""The lp loss as a norm: of rows tilted by a quantile, or of the norms of groups."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._rows import Chunk, Rows, Table, column_scales
from .._types import Values, Vector


@dataclass(frozen=True)
class Loss:
    """The sum of ``c * abs(r) ** p``, where ``c = 2 * abs(quantile - (r < 0))``.

    A group adds the p-th power of its residuals' norm. In `slope` and `bend`,
    ``square = r * r + rest``, where the rest is smoothing, or what a step cannot move.
    """

    p: float
    quantile: float = 0.5
    group_loss: str = "sum"  # `Table.rows` puts it into the factors of the rows.

    @property
    def dual_p(self) -> float:
        """The exponent of the dual norm."""
        return np.inf if self.p == 1 else 1 / (1 - 1 / self.p)

    def tilt(self, residual: Vector, power: float = 1.0) -> Vector | float:
        """Return ``c ** power``."""
        if self.quantile == 0.5:
            return 1.0
        above, below = 2 * self.quantile, 2 - 2 * self.quantile
        return np.where(residual < 0, below**power, above**power)

    def slope(self, residual: Vector, square: Vector) -> Vector:
        """Return the first derivative of a row's loss, over ``p`` times ``r``."""
        return self.tilt(residual) * square ** (self.p / 2 - 1)

    def bend(self, residual: Vector, rest: Vector | float, square: Vector) -> Vector:
        """Return the second derivative of a row's loss, over ``p`` times `slope`."""
        return ((self.p - 1) * residual * residual + rest) / square

    def unit_norms(self, rows: Rows, residual: Callable[[Chunk], Vector]) -> Values:
        """Return one number per row or group. Their p-norm is the loss's p-th root."""
        if rows.layout.group_sizes is not None:
            return np.sqrt(rows.unit_sums(lambda chunk: residual(chunk) ** 2))

        def on_chunk(chunk: Chunk) -> Vector:
            values = residual(chunk)
            return np.abs(values) * self.tilt(values, 1 / self.p)

        return rows.map(on_chunk, chunk_rows=rows.layout.task_rows)


def residual_norms(table: Table, loss: Loss) -> Values:
    """Return the norm of each row or group, for a table whose ``X`` is the residual."""
    rows, scale = table.rows(loss.p, group_loss=loss.group_loss), 1.0
    if table.labels is not None:  # Groups square their residuals.
        scale = column_scales(rows)[0] or 1.0
    factor = np.array([scale])
    return loss.unit_norms(rows, lambda c: c.scaled(c.times(factor))) / scale
