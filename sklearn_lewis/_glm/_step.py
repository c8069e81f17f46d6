"""Minimise the quadratic model of a smooth objective, for one Newton step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Matrix, Vector
from ._curvature import RIDGE, Curvature

_MOST_PRODUCTS = 3000  # In one solve by conjugate gradients.

# Conjugate gradients end when their last third of steps adds too small a share of the
# gain. That share is sqrt(gain / objective), clipped to _SHARES.
_LAST_STEPS, _SHARES = 1 / 3, (1e-3, 0.05)
_FEWEST_LAST_STEPS = 2  # With two crossed categories, every other step gains little.

# Bounds on the ratio of the gain that is left to the gain that the residual shows. The
# ratio is at most the diagonal over a ridge. The upper bound is what a reference level
# with no event can reach.
_HIDDEN_GAINS = 1e2, 1e8


class NewtonStep(NamedTuple):
    move: Matrix
    gain: float  # Under the model.
    is_solved: bool = True  # If not, the model may have more to gain.


class Accuracy(NamedTuple):
    objective: float
    enough: float  # A gain below this does not matter.


@dataclass(frozen=True)
class QuadraticModel:
    """``H + diag(ridge)`` on the free coordinates. The others do not move."""

    curvature: Curvature
    ridge: Matrix
    is_free: np.ndarray
    # Whether to keep to moves that sum to 0 over the classes, as a softmax's fit does.
    is_centred: bool = False

    @classmethod
    def of(cls, curvature: Curvature, l2: Vector, is_centred: bool) -> "QuadraticModel":
        ridge = np.zeros(curvature.diagonal.shape) + l2
        return cls(curvature, ridge, np.ones(ridge.shape, dtype=bool), is_centred)

    @cached_property
    def _inverse(self) -> Callable[[Matrix], Matrix]:
        inverse = self.curvature.inverse(self.ridge, self.is_free)
        return (lambda x: centred(inverse(centred(x)))) if self.is_centred else inverse

    def _hidden_gain(self) -> float:
        shares = (self.curvature.diagonal / self.ridge)[self.is_free & (self.ridge > 0)]
        return float(np.clip(shares.max() if len(shares) else np.inf, *_HIDDEN_GAINS))

    def solve(
        self,
        target: Matrix,
        accuracy: Accuracy,
        is_astray: Callable[[Matrix, float], bool] = lambda move, gain: False,
    ) -> NewtonStep:
        """Solve by a factor, or by conjugate gradients that it preconditions.

        Those end early at a move and a gain that ``is_astray`` says are of no use.
        """
        direction = self._inverse(target)
        energy = float(np.vdot(target, direction))
        if self.curvature.is_factored:
            return NewtonStep(direction, abs(energy) / 2)
        move, residual, gains = np.zeros(target.shape), target * self.is_free, [0.0]
        least_energy = accuracy.enough / self._hidden_gain()
        while energy > least_energy:
            product = self.curvature.times(direction) + self.ridge * direction
            least_bend = RIDGE * np.vdot(direction, self.curvature.diagonal * direction)
            if not (bend := float(max(np.vdot(direction, product), least_bend))) > 0:
                break
            move += energy / bend * direction
            residual -= energy / bend * product
            gains.append(gains[-1] + energy / bend * energy / 2)
            if _gains_little(gains, accuracy) or is_astray(move, gains[-1]):
                break
            if len(gains) > _MOST_PRODUCTS:
                return NewtonStep(move, gains[-1], is_solved=False)
            preconditioned = self._inverse(residual)
            energy, last = float(np.vdot(residual, preconditioned)), energy
            direction = preconditioned + energy / last * direction
        return NewtonStep(move, gains[-1] or abs(energy) / 2)


def _gains_little(gains: list[float], accuracy: Accuracy) -> bool:
    """Say whether to leave the rest to the next Newton step, if there will be one."""
    n_last = max(round(_LAST_STEPS * len(gains)), _FEWEST_LAST_STEPS)
    recent = gains[-1] - gains[max(len(gains) - 1 - n_last, 0)]
    share = min(max((gains[-1] / accuracy.objective) ** 0.5, _SHARES[0]), _SHARES[1])
    return gains[-1] > accuracy.enough and recent <= share * gains[-1]


def centred(point: Matrix) -> Matrix:
    return point - point.mean(axis=0)
