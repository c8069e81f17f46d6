"""Priority sampling: a sample of a fixed size, from one read of the data.

A unit's priority is its score over a uniform number. The k of highest priority are
drawn, and the next priority is the score from which a unit is certain (Duffield, Lund
and Thorup, 2007). Each part of the data lists its best units, and the lists are merged.
A list can carry the rows of its units along, which spares a second read.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._rows import for_blocks, largest, positions_within
from .._types import Indices, Matrix, Values, Vector
from ._repeatable import STREAM_LENGTH, fixed_uniform, uniform_at

# The stride of the subsample from which `_highest` guesses its threshold.
_STRIDE = 16

# Log scores beyond +-_PLAIN_LOGS are compressed, to stay within +-_MOST_LOG.
_PLAIN_LOGS, _MOST_LOG = 500.0, 660.0


@dataclass(frozen=True)
class PriorityDraw:
    """Independent priority samples of these sizes, each by a score of its own.

    Their union is the sample. A score of 0 is never drawn.
    """

    sizes: Sequence[int]
    offset: int = 0  # Added to each position, to select other random numbers.
    certain: Indices | None = None  # Sorted positions that the first draw must have.

    def priorities(self, start: int, scores: Sequence[Vector | None]) -> Matrix:
        """Return one column per draw, for a run of units. None stands for zeros."""
        n_units = next(len(score) for score in scores if score is not None)
        priorities = np.zeros((n_units, len(scores)), order="F")

        def fill(own: slice) -> None:
            first, count = self.offset + start + own.start, own.stop - own.start
            for stream, score in enumerate(scores):
                if score is not None:
                    uniform = fixed_uniform(first, count, stream)
                    np.divide(score[own], uniform, out=priorities[own, stream])

        for_blocks(fill, n_units)
        if self.certain is not None:
            priorities[positions_within(self.certain, start, n_units), 0] = np.inf
        return priorities

    def shortlist(
        self, start: int, priorities: Matrix, take: Callable[[Indices], Any]
    ) -> "Shortlist":
        """List the units that may be drawn.

        ``take(index)`` returns their data, which must allow indexing, and ``+`` to
        join.
        """
        is_listed = np.zeros(len(priorities), dtype=bool)
        for column, count in zip(priorities.T, self.sizes, strict=True):
            is_listed[_highest(column, count + 1)] = True
        index = np.flatnonzero(is_listed)
        return Shortlist(self, start + index, priorities[index], take(index))


@dataclass(frozen=True)
class Shortlist:
    """The units that may be drawn, in the order of their positions."""

    draw: PriorityDraw
    positions: Indices
    priorities: Matrix
    carried: Any

    def __add__(self, later: "Shortlist") -> "Shortlist":
        priorities = np.concatenate([self.priorities, later.priorities])
        index = self.draw.shortlist(0, priorities, lambda index: index).positions
        positions = np.concatenate([self.positions, later.positions])[index]
        carried = (self.carried + later.carried)[index]
        return Shortlist(self.draw, positions, priorities[index], carried)

    def drawn(self, counts: Sequence[int] | None = None) -> tuple[Indices, Vector]:
        """Return the index of the drawn units in the list, and their probabilities."""
        is_drawn = np.zeros(len(self.positions), dtype=bool)
        chances, offset = np.zeros(len(self.positions)), np.uint64(self.draw.offset)
        for stream, count in enumerate(counts or self.draw.sizes):
            column = self.priorities[:, stream]
            ranked = np.sort(column)[::-1]
            if count and len(ranked):
                cut = ranked[count] if count < len(ranked) else 0.0
                state = self.positions.astype(np.uint64) + offset
                scores = column * uniform_at(state, stream)  # Undoes `priorities`.
                own = np.minimum(scores / cut, 1) if cut else 1.0 * (scores > 0)
                # The chance of being in any of the independent draws so far.
                chances = np.where(own == 1, 1, chances + own * (1 - chances))
                is_drawn |= column > cut
        return np.flatnonzero(is_drawn), chances[is_drawn]


def draw_by_priority(
    values: Values,
    budget: int,
    score: Callable[[Vector], Vector] = np.asarray,
    *,
    costs: Indices | None = None,
    stream: int = 0,
) -> tuple[Indices, Vector, Vector]:
    """Draw by ``score(values)``. Return positions, their values, and probabilities.

    The units of highest priority are drawn until their costs, by default 1 each, would
    exceed the budget.
    """
    draw = PriorityDraw([budget], offset=stream * STREAM_LENGTH)

    def keys(start: int, block: Vector) -> tuple[Vector, Vector]:
        return draw.priorities(start, [score(block)])[:, 0], block

    positions, priorities, found = largest(budget + 1, values, keys)
    count = budget
    if costs is not None:
        spent = np.cumsum(costs[positions[np.argsort(-priorities)]])
        count = int(np.count_nonzero(spent <= budget))
    listed = Shortlist(draw, positions, priorities[:, None], found)
    index, probabilities = listed.drawn([count])
    return positions[index], found[index], probabilities


def scores_from_logs(logs: Vector) -> Vector:
    """Return ``exp(logs)``, with extreme logs compressed so that their order stays.

    At a large p, scores would otherwise overflow, or underflow to a 0 that is never
    drawn. A logarithm of ``-inf`` still gives 0. It overwrites ``logs``.
    """
    if len(logs) and not -_PLAIN_LOGS < logs.min() <= logs.max() < _PLAIN_LOGS:
        at = np.flatnonzero((np.abs(logs) > _PLAIN_LOGS) & (logs > -np.inf))
        sizes = _PLAIN_LOGS + 8 * np.log1p(np.abs(logs[at]) - _PLAIN_LOGS)
        logs[at] = np.copysign(np.minimum(sizes, _MOST_LOG), logs[at])
    return np.exp(logs, out=logs)


def _highest(values: Vector, count: int) -> Indices:
    """Return the index of the ``count`` highest values, leaving out zeros."""
    cut, guess = 0.0, (3 * count // 2) // _STRIDE + 20
    if len(few := values[::_STRIDE]) > 2 * guess:
        cut = np.partition(few, -guess)[-guess]
    index = np.flatnonzero(values > cut)
    if len(index) < count and cut:
        index = np.flatnonzero(values > 0)
    if len(index) <= count:
        return index
    return index[np.argpartition(values[index], -count)[-count:]]
