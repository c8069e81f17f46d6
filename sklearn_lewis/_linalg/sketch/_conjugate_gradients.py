"""Probes for any number of columns, by conjugate gradients.

For a matrix ``S`` of random signs, ``G^-1 B' S`` has the covariance ``G^-1``. All its
columns are solved for at once.
"""

from collections.abc import Callable

import numpy as np

from ..._rows import Rows, column_scales
from ..._types import Matrix, Values, Vector
from ._probes import Probes
from ._system import ScaledSystem

# Each chunk returns a matrix as large as the probes, so it must be long.
_FEWEST_CHUNK_ROWS = 16_384

_MOST_STEPS = 500

# The steps end once the last third of them has added this share of the leverage. Single
# steps would not do, since they gain little long before the end on a hard table.
_LEAST_GAIN, _LAST_SHARE = 1e-3, 1 / 3

_SINGLE_NOISE = 1e-6  # As a share of the columns, less leverage is lost in rounding.


class ConjugateGradients:
    """A `ProbeSolver` that costs one product with ``X' X`` per step."""

    def __init__(self, rows: Rows, n_probes: int, seed: int) -> None:
        layout = rows.layout
        size = min(max(_FEWEST_CHUNK_ROWS, layout.n_columns), -(-layout.n_rows // 2))
        self._rows, self._seed = rows.in_chunks_of(size), seed
        # Each solve starts from the last.
        self._solution = np.zeros((layout.n_columns, n_probes), dtype=np.float32)
        self._powers = column_scales(rows)
        self._rank = 0.0  # Of B, as estimated by the gains from a start of 0.

    def solve(
        self, factors: Values, root_alpha: float, may_go_on: Callable[[], bool]
    ) -> Probes:
        system = ScaledSystem(self._rows, factors, root_alpha, self._powers)
        is_solved = self._iterate(system, may_go_on)
        n_columns, n_probes = self._solution.shape
        return Probes(
            matrix=system.in_given_columns(self._solution / np.float32(n_probes**0.5)),
            scales=system.given_scales,
            null=np.empty((n_columns, 0)),
            rank=int(np.count_nonzero(system.given_scales)),
            is_rank_known=False,
            variance=2 / n_probes,
            is_solved=is_solved,
            uncentred=system.uncentred.tolist(),
        )

    def _iterate(self, system: ScaledSystem, may_go_on: Callable[[], bool]) -> bool:
        """Improve the solution in place, and say whether it has converged."""
        solution, is_first = self._solution, not self._rank
        gradient = system.gradient(solution, self._seed)
        direction, energy = -gradient, _column_products(gradient, gradient)
        gains: list[float] = []  # In the sum of the leverages of all rows of B.
        while len(gains) < _MOST_STEPS:
            product = system.gradient(direction)
            curvature = _column_products(direction, product)
            length = np.where(curvature > 0, energy / curvature, 0)
            gradient += np.multiply(product, length, out=product)
            solution += np.multiply(direction, length, out=product)
            del product
            gains.append(float(np.mean(length * energy)))
            self._rank += gains[-1] * is_first
            if self._has_converged(gains, system):
                return True
            if not may_go_on():
                break
            previous, energy = energy, _column_products(gradient, gradient)
            direction *= np.where(previous > 0, energy / previous, 0)
            direction -= gradient
        return False

    def _has_converged(self, gains: list[float], system: ScaledSystem) -> bool:
        recent = sum(gains[-max(round(_LAST_SHARE * len(gains)), 2) :])
        if recent > _LEAST_GAIN * self._rank:
            return False
        squares = np.einsum("ij,ij->i", self._solution, self._solution)
        in_ridge = squares @ system.ridge[:, 0] ** 2 / self._solution.shape[1]
        leverage = max(self._rank - in_ridge, _SINGLE_NOISE * self._rank)
        return bool(recent <= _LEAST_GAIN * leverage)


def _column_products(left: Matrix, right: Matrix) -> Vector:
    return np.einsum("ij,ij->j", left, right)
