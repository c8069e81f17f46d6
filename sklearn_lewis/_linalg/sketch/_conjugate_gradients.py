"""Probes for any number of columns, by conjugate gradients.

For a matrix ``S`` of random signs, ``G^-1 B' S`` has the covariance ``G^-1``. All its
columns are solved for at once, until the steps gain little.

A weak direction gains nothing before the others have converged, yet it may be all of
one row's leverage. So a few of the probes, the *scouts*, go on for far longer, which
costs little. Their further moves are scaled up to stand for those of all probes.
"""

from collections.abc import Callable

import numpy as np

from ..._rows import Rows, column_scales
from ..._types import Matrix, Values, Vector
from .._rounding import typical_entries
from ._probes import Probes
from ._system import ScaledSystem

# Each chunk returns a matrix as large as the probes, so it must be long.
_FEWEST_CHUNK_ROWS = 16_384

_MOST_STEPS, _MOST_SCOUT_STEPS = 500, 2000

# The steps end once the last _LAST_SHARE of them has added at most _LEAST_GAIN of the
# total leverage. On a hard table, single steps gain little long before the end.
_LEAST_GAIN, _LAST_SHARE = 1e-3, 1 / 3

_SINGLE_NOISE = 1e-6  # The least total leverage, over the rank, that float32 shows.

# A few scouts find a row that alone carries a direction, but give any other a rough
# leverage. So all probes become scouts if more than the share _MOST_HALVED of the rows
# lack half of their leverage.
_FEW_SCOUTS, _MOST_HALVED = 4, 2e-3
_MOST_MISSED = 0.3  # The leverage of one row that a solve may leave out.


class ConjugateGradients:
    """A `ProbeSolver` that costs one product with ``X' X`` per step."""

    def __init__(
        self, rows: Rows, n_probes: int, seed: int, *, is_sparse: bool
    ) -> None:
        layout = rows.layout
        size = min(max(_FEWEST_CHUNK_ROWS, layout.n_columns), -(-layout.n_rows // 2))
        self._rows = (
            rows.in_sparse_chunks(size) if is_sparse else rows.in_chunks_of(size)
        )
        self._seed = seed
        # Each solve starts from the last.
        self._solution = np.zeros((layout.n_columns, n_probes), dtype=np.float32)
        self._sizes = (
            column_scales(self._rows),
            typical_entries(self._rows, stride=1 if is_sparse else None),
        )
        self._rank = 0.0  # Of B, as estimated by the gains from a start of 0.
        self._n_scouts: int | None = None  # The first solve decides it.

    def solve(
        self, factors: Values, root_alpha: float, may_go_on: Callable[[], bool]
    ) -> Probes:
        system = ScaledSystem(self._rows, factors, root_alpha, *self._sizes)
        self._solution = solution = self._solution.astype(system.dtype, copy=False)
        is_solved = self._iterate(system, solution, may_go_on)
        n_columns, n_probes = solution.shape
        probes = solution / system.dtype(n_probes**0.5)
        if is_solved and self._n_scouts != 0:
            moves, is_solved = self._scout(system, may_go_on)
            probes[:, : moves.shape[1]] += moves / max(moves.shape[1], 1) ** 0.5
        return Probes(
            matrix=system.in_given_columns(probes),
            scales=system.given_scales,
            null=np.empty((n_columns, 0)),
            rank=int(np.count_nonzero(system.given_scales)),
            is_rank_known=False,
            variance=2 / n_probes,
            is_solved=is_solved,
            uncentred=system.uncentred.tolist(),
        )

    def _scout(
        self, system: ScaledSystem, may_go_on: Callable[[], bool]
    ) -> tuple[Matrix, bool]:
        """Return the further moves that are needed, and whether they converged."""
        start = self._solution[:, : self._n_scouts or _FEW_SCOUTS]
        moves = start.copy()
        is_solved = self._iterate(system, moves, may_go_on, are_scouts=True)
        moves -= start
        if self._n_scouts is None:
            n_heavy, n_halved = system.count_missed(self._solution, moves, _MOST_MISSED)
            if is_solved and n_halved > _MOST_HALVED * self._rows.layout.n_rows:
                self._n_scouts = self._solution.shape[1]
                return self._scout(system, may_go_on)
            self._n_scouts = _FEW_SCOUTS if n_heavy else 0
        return moves[:, : self._n_scouts], is_solved

    def _iterate(
        self,
        system: ScaledSystem,
        solution: Matrix,
        may_go_on: Callable[[], bool],
        *,
        are_scouts: bool = False,
    ) -> bool:
        """Improve the first probes in place, and say whether they have converged."""
        gradient = system.gradient(solution, self._seed, self._solution.shape[1])
        direction, energy = -gradient, _column_products(gradient, gradient)
        is_first = not self._rank
        gains: list[float] = []  # In the sum of the leverages of all rows of B.
        while len(gains) < (_MOST_SCOUT_STEPS if are_scouts else _MOST_STEPS):
            product = system.gram_times(direction)
            curvature = _column_products(direction, product)
            length = np.where(curvature > 0, energy / curvature, 0)
            gradient += np.multiply(product, length, out=product)
            solution += np.multiply(direction, length, out=product)
            del product
            gains.append(float(np.mean(length * energy)))
            self._rank += gains[-1] * is_first
            if are_scouts and _bound_on_missed(gradient, system) <= _MOST_MISSED:
                return True
            if not are_scouts and self._gains_little(gains, system):
                return True
            if not may_go_on():
                break
            previous, energy = energy, _column_products(gradient, gradient)
            direction *= np.where(previous > 0, energy / previous, 0)
            direction -= gradient
        return False

    def _gains_little(self, gains: list[float], system: ScaledSystem) -> bool:
        recent = sum(gains[-max(round(_LAST_SHARE * len(gains)), 2) :])
        if recent > _LEAST_GAIN * self._rank:
            return False
        squares = np.einsum("ij,ij->i", self._solution, self._solution)
        in_ridge = squares @ system.ridge[:, 0] ** 2 / self._solution.shape[1]
        leverage = max(self._rank - in_ridge, _SINGLE_NOISE * self._rank)
        return bool(recent <= _LEAST_GAIN * leverage)


def _bound_on_missed(gradient: Matrix, system: ScaledSystem) -> float:
    """Return the leverage that is left to gain, if each direction is at its weakest."""
    squares = np.einsum("ij,ij->i", gradient, gradient) / gradient.shape[1]
    return float(squares @ (1 / system.least_curvatures))


def _column_products(left: Matrix, right: Matrix) -> Vector:
    return np.einsum("ij,ij->j", left, right)
