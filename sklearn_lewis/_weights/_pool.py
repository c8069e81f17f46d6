"""Draw the rows of a surrogate problem during a pass, which spares lazy rows two reads.

Rows are drawn by a power of ``q``, their squared norm. Which power is known only once
the pass has ended, so it lists rows for each. Rows in memory get the same draw later.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._draw import STREAM_LENGTH, PriorityDraw, Shortlist, scores_from_logs
from .._linalg import DenseBasis
from .._rows import Chunk, Gathered, Rows
from .._types import Matrix, Vector
from ._pass import Iterate, scaled_rows
from ._surrogate import Surrogate

# Each pool has its own streams of random numbers, which is more than it has powers.
_STREAMS_PER_POOL = 64


@dataclass(frozen=True)
class _Listed:
    """Rows of norm 1, with ``log q`` as a last column."""

    table: Matrix

    def __getitem__(self, index: np.ndarray) -> "_Listed":
        return _Listed(self.table[index])

    def __add__(self, later: "_Listed") -> "_Listed":
        return _Listed(np.concatenate([self.table, later.table]))


@dataclass(frozen=True)
class Pool:
    """The candidates for one draw, of up to ``size`` rows, by one of these powers."""

    powers: tuple[float, ...]
    size: int
    number: int  # Of the draws before it, so that each has its own random numbers.

    def _draw(self, counts: list[int]) -> PriorityDraw:
        return PriorityDraw(
            counts, offset=self.number * _STREAMS_PER_POOL * STREAM_LENGTH
        )

    def _scores(self, log_q: Vector, counts: list[int]) -> list[Vector | None]:
        pairs = zip(self.powers, counts, strict=True)
        return [scores_from_logs(a * log_q) if count else None for a, count in pairs]

    def watch(self, chunk: Chunk, basis: DenseBasis, log_q: Vector) -> Shortlist:
        """List the rows of a chunk that the draw may want."""

        def take(index: np.ndarray) -> _Listed:
            rows = scaled_rows(chunk[index], basis)
            return _Listed(np.column_stack([rows, log_q[index]]))

        counts = [self.size] * len(self.powers)
        draw = self._draw(counts)
        priorities = draw.priorities(chunk.start, self._scores(log_q, counts))
        return draw.shortlist(chunk.start, priorities, take)

    def surrogate(
        self, rows: Rows, current: Iterate, power: float, size: int
    ) -> Surrogate:
        """Draw ``size`` rows by this power."""
        counts, log_q = [0] * len(self.powers), current.log_q
        counts[self.powers.index(power)] = size

        def take(index: np.ndarray) -> _Listed:
            found = rows.take(index, partial(scaled_rows, basis=current.basis))
            return _Listed(np.column_stack([found, log_q[index]]))

        if (listed := current.watched) is None:
            draw = self._draw(counts)
            priorities = draw.priorities(0, self._scores(log_q, counts))
            listed = draw.shortlist(0, priorities, take)
        index, chances = listed.drawn(counts)
        table = listed.carried.table[index]
        units, log_count = Gathered(np.asfortranarray(table[:, :-1])), -np.log(chances)
        positions = listed.positions[index]
        return Surrogate(units, table[:, -1], log_count, positions, not log_count.any())
