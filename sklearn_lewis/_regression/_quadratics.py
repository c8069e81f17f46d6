"""Some rows or groups in memory, whose squared residuals are quadratic in a step."""

from dataclasses import dataclass

import numpy as np

from .._linalg import Block, Gram
from .._rows import Gathered
from .._types import Vector


@dataclass(frozen=True)
class Quadratics:
    """The functions ``|r - Y step|^2`` of some units, each a row or a group."""

    units: Gathered[Block]
    r: Vector

    @property
    def width(self) -> int:
        """The length of a step."""
        return self.units.rows.shape[1]

    def at(self, step: Vector) -> tuple[Vector, Block]:
        """Return each unit's ``e'e`` and its row ``Y'e``, for ``e = r - Y step``."""
        Y, starts = self.units.rows, self.units.starts
        e = self.r - Y @ step
        terms = Y.scaled(e)
        moments = terms if starts is None else terms.run_sums(starts)
        return self.units.total(e * e), moments

    def squared_lengths(self, step: Vector) -> Vector:
        """Return each unit's ``|Y step|^2``."""
        return self.units.total(np.square(self.units.rows @ step))

    def gram(self, weights: Vector) -> Gram:
        """Return the sum of each unit's ``Y'Y`` times its weight."""
        return self.units.rows.gram(self.units.spread(weights))

    def over(self, scale: float) -> "Quadratics":
        """Return the units with ``r`` divided by a number."""
        return Quadratics(self.units, self.r / scale)
