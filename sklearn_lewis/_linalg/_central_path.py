"""One step along the central path of an interior point method, by Mehrotra (1992).

The variables come in pairs ``x, z > 0``, and the sum of their products is the *gap*.
The predictor is the Newton step toward a gap of 0. How far it gets decides the gap that
the corrector aims for, and its products ``dx * dz`` are the corrector's second-order
term.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._types import Vector

# The fraction that a step goes of the way to where a variable would be 0.
_TO_BOUNDARY = 0.995


class PathSystem(Protocol):
    """The Newton system at one point. A *fall* is 1 / the longest feasible step."""

    def predict(self) -> float:
        """Find the predictor, and return the gap after its longest step up to 1."""

    def correct(self, gap: float) -> Vector:
        """Find the corrector toward this gap, and return its falls."""


def mehrotra_step(system: PathSystem, gap: float, least_gap: float) -> Vector:
    """Make the system find its step. Return the length to take, for each fall."""
    target = max(gap * (system.predict() / gap) ** 3, least_gap)
    return _TO_BOUNDARY / np.maximum(system.correct(target), 1)


class Direction(NamedTuple):
    """Changes of the paired variables, and of any others."""

    x: Vector
    z: Vector
    others: Vector


@dataclass
class PairedSystem:
    """A `PathSystem` of two vectors in memory, which take steps of one length.

    ``solve(products, others)`` returns the Newton step toward these values of
    ``x * z``. ``others`` is what the predictor did to the other variables.
    """

    x: Vector
    z: Vector
    solve: Callable[[Vector | float, Vector | None], Direction]

    def predict(self) -> float:
        full = self.solve(0.0, None)
        length = 1 / max(self._fall(full), 1)
        self.step = Direction(*(length * change for change in full))
        # The second-order term is for a full step, so it shrinks with this one.
        self._second_order = length * full.x * full.z
        return float((self.x + self.step.x) @ (self.z + self.step.z))

    def correct(self, gap: float) -> Vector:
        products = gap / len(self.x) - self._second_order
        self.step = self.solve(products, self.step.others)
        return np.array([self._fall(self.step)])

    def _fall(self, step: Direction) -> float:
        return -min(float(np.min(step.x / self.x)), float(np.min(step.z / self.z)))
