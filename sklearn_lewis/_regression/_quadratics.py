"""Some rows or groups in memory, whose squared residuals are quadratic in a step."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._linalg import Block, DenseBlock, DenseGram, Gram
from .._rows import Gathered
from .._types import Matrix, Vector


class Quadratics(Protocol):
    """The functions ``|r - Y step|^2`` of some units, each a row or a group."""

    @property
    def width(self) -> int:
        """The length of a step."""

    def at(self, step: Vector) -> tuple[Vector, Block]:
        """Return each unit's ``e'e`` and its row ``Y'e``, for ``e = r - Y step``."""

    def squared_lengths(self, step: Vector) -> Vector:
        """Return each unit's ``|Y step|^2``."""

    def gram(self, weights: Vector) -> Gram:
        """Return the sum of each unit's ``Y'Y`` times its weight."""

    def over(self, scale: float) -> "Quadratics":
        """Return the units with ``r`` divided by a number."""


@dataclass(frozen=True)
class RowQuadratics:
    """Units that are given by their rows."""

    units: Gathered[Block]
    r: Vector

    @property
    def width(self) -> int:
        return self.units.rows.shape[1]

    def at(self, step: Vector) -> tuple[Vector, Block]:
        Y, starts = self.units.rows, self.units.starts
        e = self.r - Y @ step
        terms = Y.scaled(e)
        moments = terms if starts is None else terms.run_sums(starts)
        return self.units.total(e * e), moments

    def squared_lengths(self, step: Vector) -> Vector:
        return self.units.total(np.square(self.units.rows @ step))

    def gram(self, weights: Vector) -> Gram:
        return self.units.rows.gram(self.units.spread(weights))

    def over(self, scale: float) -> "RowQuadratics":
        return RowQuadratics(self.units, self.r / scale)


@dataclass(frozen=True)
class GramQuadratics:
    """Groups that are given by ``Y'Y``, ``Y'r`` and ``r'r``."""

    grams: Matrix
    moments: Matrix
    squares: Vector

    @property
    def width(self) -> int:
        return self.moments.shape[1]

    def _times(self, step: Vector) -> Matrix:
        return (self.grams.reshape(-1, self.width) @ step).reshape(-1, self.width)

    def at(self, step: Vector) -> tuple[Vector, Block]:
        moments = self.moments - self._times(step)
        squares = self.squares - (self.moments + moments) @ step
        return np.maximum(squares, 0), DenseBlock(moments)

    def squared_lengths(self, step: Vector) -> Vector:
        return self._times(step) @ step

    def gram(self, weights: Vector) -> Gram:
        total = weights @ self.grams.reshape(len(weights), -1)
        return DenseGram(total.reshape(self.width, self.width))

    def over(self, scale: float) -> "GramQuadratics":
        return GramQuadratics(self.grams, self.moments / scale, self.squares / scale**2)
