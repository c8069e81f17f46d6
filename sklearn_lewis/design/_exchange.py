"""Search for whole numbers of runs: add runs greedily, then exchange them."""

from abc import ABC, abstractmethod

import numpy as np

from .._linalg import symmetric_power
from .._types import Indices, Matrix, Vector

# Added to the information, in units of one optimal run, so that designs of too low a
# rank can be compared. A missing direction then outweighs any other gain.
_RIDGE = 1e-8

# An exchange must raise the log determinant by more than rounding could.
_LEAST_GAIN = 1e-10

_PERFECT = 1e-9  # The loss of efficiency that rounding can explain.

# Fewer than ten sweeps are usual. The limit ends cycles that rounding could cause.
_MAX_SWEEPS = 100

# A greedy choice sees each gain times a random number from _LEAST_NOISE to 1, so that
# different starts lead to different designs.
_LEAST_NOISE = 0.5


class Search(ABC):
    """Counts of runs for each row or group, of which ``fixed`` cannot be given up."""

    def __init__(self, blocks: Matrix, fixed: Indices, replace: bool) -> None:
        self.blocks, self.fixed, self.replace = blocks, fixed, replace
        self.counts = fixed.copy()

    @abstractmethod
    def _refresh(self) -> None:
        """Compute all that follows from the counts afresh."""

    @abstractmethod
    def _update(self, unit: int, change: int) -> None:
        """Follow a change of 1 or -1 in the count of a unit."""

    @abstractmethod
    def _additions(self) -> Vector:
        """Return the gain in log determinant from one more run of each unit."""

    @abstractmethod
    def _best_exchange(self, unit: int) -> tuple[int, float]:
        """Return the best unit to run in place of this one, and the gain."""

    def information(self) -> Matrix:
        used, rank = np.flatnonzero(self.counts), self.blocks.shape[2]
        rows = self.blocks[used] * np.sqrt(self.counts[used])[:, None, None]
        rows = rows.reshape(-1, rank)
        return rows.T @ rows + _RIDGE * np.eye(rank)

    def log_det(self) -> float:
        return float(np.linalg.slogdet(self.information())[1])

    def is_perfect(self) -> bool:
        """Say whether no shares could do better, by Kiefer and Wolfowitz's test."""
        rows = self.blocks @ symmetric_power(self.information(), -1 / 2)
        highest = np.einsum("ijk,ijk->i", rows, rows).max()
        return bool(highest * self.counts.sum() <= (1 + _PERFECT) * rows.shape[2])

    def fill(self, counts: Indices, n_runs: int, rng: np.random.Generator) -> None:
        """Start from these counts, and add runs one by one up to ``n_runs``."""
        self.counts = counts
        self._refresh()
        for _ in range(n_runs - int(counts.sum())):
            noise = rng.uniform(_LEAST_NOISE, 1, len(counts))
            self._change(self._best(self._additions() * noise), 1)

    def exchange(self) -> None:
        """Exchange runs until no single exchange helps."""
        for _ in range(_MAX_SWEEPS):
            self._refresh()
            before = self.counts.copy()
            for unit in np.flatnonzero(self.counts > self.fixed).tolist():
                while self.counts[unit] > self.fixed[unit]:
                    other, gain = self._best_exchange(unit)
                    if other == unit or not gain > _LEAST_GAIN:
                        break
                    # Adding first keeps the information regular in between.
                    self._change(other, 1)
                    self._change(unit, -1)
            if np.array_equal(before, self.counts):
                return

    def _change(self, unit: int, change: int) -> None:
        self.counts[unit] += change
        self._update(unit, change)

    def _allowed(self, gains: Vector) -> Vector:
        return gains if self.replace else np.where(self.counts, -np.inf, gains)

    def _best(self, gains: Vector) -> int:
        return int(self._allowed(gains).argmax())


class RowSearch(Search):
    """Units of one row, for which every change has rank one."""

    def _refresh(self) -> None:
        self.rows = self.blocks[:, 0]
        self.inverse = np.linalg.inv(self.information())
        self.variances = np.einsum("ij,ij->i", self.rows @ self.inverse, self.rows)
        self.highest = self._allowed(self.variances).max()

    def _update(self, unit: int, change: int) -> None:
        direction = self.inverse @ self.rows[unit]
        factor = change / (1 + change * (direction @ self.rows[unit]))
        self.inverse -= factor * direction[:, None] * direction
        self.variances -= factor * (self.rows @ direction) ** 2
        self.highest = self._allowed(self.variances).max()

    def _additions(self) -> Vector:
        return np.log1p(np.maximum(self.variances, 0))

    def _best_exchange(self, unit: int) -> tuple[int, float]:
        own = self.variances[unit]
        if own >= self.highest:  # No gain exceeds the difference of the variances.
            return unit, 0.0
        # Fedorov: the determinant is multiplied by (1 - d_i) (1 + d_j) + d_ij ** 2.
        covariances = self.rows @ (self.inverse @ self.rows[unit])
        gains = self._allowed((1 - own) * self.variances + covariances**2)
        other = int(gains.argmax())
        return other, float(np.log1p(gains[other] - own))


class BlockSearch(Search):
    """Units of several rows, for which each gain is a small determinant."""

    def _refresh(self) -> None:
        self.matrix = self.information()

    def _update(self, unit: int, change: int) -> None:
        self.matrix += change * self.blocks[unit].T @ self.blocks[unit]

    def _gains(self, matrix: Matrix) -> Vector:
        _, size, rank = self.blocks.shape
        rows = self.blocks.reshape(-1, rank) @ symmetric_power(matrix, -1 / 2)
        blocks = rows.reshape(self.blocks.shape)
        return np.linalg.slogdet(blocks @ blocks.transpose(0, 2, 1) + np.eye(size))[1]

    def _additions(self) -> Vector:
        return self._gains(self.matrix)

    def _best_exchange(self, unit: int) -> tuple[int, float]:
        gains = self._gains(self.matrix - self.blocks[unit].T @ self.blocks[unit])
        other = self._best(gains)
        return other, float(self._allowed(gains)[other] - gains[unit])


def make_search(blocks: Matrix, fixed: Indices, replace: bool) -> Search:
    """Return the search that suits blocks of shape (n_units, size, rank)."""
    kind = RowSearch if blocks.shape[1] == 1 else BlockSearch
    return kind(blocks, fixed, replace)
