"""The user's sample: random, of a fixed size, and with exact probabilities."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._rows import (
    concatenate,
    largest,
    map_values,
    persist_on_cluster,
    reduce_values,
    take_values,
)
from .._types import Indices, Values, Vector

# Keeps ratios of scores within the range of a float.
SMALLEST_SCORE = 1e-200

# Probabilities from here up become 1, so that rounding cannot draw a unit twice.
_CERTAIN = 1 - 1e-9


@dataclass(frozen=True)
class Draw:
    """Sorted positions of the drawn units (rows or groups), with their chances."""

    positions: Indices
    probabilities: Vector  # The inclusion probabilities of the units at `positions`.
    all_probabilities: Values

    def joined(self, other: "Draw") -> "Draw":
        """Return the union with an independent draw."""
        either = map_values(
            lambda _, a, b: np.where(np.maximum(a, b) == 1, 1, a + b - a * b),
            self.all_probabilities,
            other.all_probabilities,
        )
        positions = np.union1d(self.positions, other.positions)
        return Draw(positions, take_values(either, positions), either)


def draw(
    scores: Values,
    size: int,
    rng: np.random.Generator,
    *,
    uniform_share: float = 0.0,
    always_from: float = np.inf,
) -> Draw:
    """Draw ``size`` distinct units, or all that have a positive score.

    ``uniform_share`` of the sample is spread evenly, which bounds every sample weight.
    The rest follows the scores. Units with a score of at least ``always_from`` are
    certain, if they all fit.
    """
    scores = persist_on_cluster(scores)
    probabilities = _probabilities(scores, size, uniform_share, always_from)
    return Draw(*_pivotal(probabilities, rng), probabilities)


def _probabilities(
    scores: Values, size: int, uniform_share: float, always_from: float
) -> Values:
    """Return ``floor + (1 - floor) * min(1, c * scores)``, summing to ``size``."""
    top = np.sort(largest(size + 1, scores)[1])[::-1]
    if len(top) <= size or top[size] == 0:
        return map_values(lambda _, block: 1.0 * (block > 0), scores)
    cut = top[-1]
    if cut >= always_from:
        always_from = np.inf

    def tally(start: int, block: Vector) -> tuple[Any, Any, float]:
        n_tied = np.count_nonzero(block == cut)
        return np.count_nonzero(block), n_tied, float(block @ (block < cut))

    n_eligible, n_tied, below = reduce_values(tally, scores)
    # Summed from the small end, as the top may dwarf the rest.
    tails = np.cumsum(top[::-1])[::-1] + below + cut * (n_tied - np.sum(top == cut))
    n_always = int(np.sum(top >= always_from))
    floor = uniform_share * (size - n_always) / (n_eligible - n_always)
    left = (size - floor * n_eligible) / (1 - floor) - np.arange(len(top))
    n_certain = n_always + np.argmax((left * top <= tails)[n_always:])
    factor = max(left[n_certain], 0) / tails[n_certain]

    def on_block(start: int, block: Vector) -> Vector:
        result = (floor + (1 - floor) * factor * block) * (block > 0)
        result[(result >= _CERTAIN) | (block >= always_from)] = 1
        return result

    return map_values(on_block, scores)


def _pivotal(probabilities: Values, rng: np.random.Generator) -> tuple[Indices, Vector]:
    """Draw by ordered pivotal sampling (Deville and Tillé, 1998).

    Lay the probabilities end to end. Each stretch of length 1 yields one unit: either a
    candidate drawn inside it, or the *straddler*, which lies across its end. The loser
    of that duel is carried into the next stretch. Unlike systematic sampling, this
    cannot lock on to a period in the rows.
    """

    def totals(start: int, block: Vector) -> tuple[np.ndarray, ...]:
        mass = np.sum(block * (block < 1))
        return np.array([start]), np.array([mass]), start + np.flatnonzero(block == 1)

    starts, masses, certain = reduce_values(totals, probabilities, combine=concatenate)
    edges = np.concatenate([[0], np.cumsum(masses)])
    count = round(edges[-1])
    if not count:
        return certain, np.ones(len(certain))
    stretch = edges[-1] / count  # 1, but for rounding.

    def locate(points: Vector) -> tuple[np.ndarray, ...]:
        """Return the unit under each sorted point, its probability and its end."""

        def on_block(start: int, block: Vector) -> tuple[np.ndarray, ...]:
            number = np.searchsorted(starts, start)
            first, last = np.searchsorted(points * stretch, edges[number : number + 2])
            ends = edges[number] + np.cumsum(block * (block < 1))
            wanted = np.minimum(points[first:last] * stretch, np.nextafter(ends[-1], 0))
            found = np.searchsorted(ends, wanted, side="right")
            return start + found, block[found], ends[found] / stretch

        return reduce_values(on_block, probabilities, combine=concatenate)

    boundaries = np.arange(1.0, count)
    straddlers, straddler_probabilities, ends = locate(boundaries)
    after = np.clip(ends - boundaries, 0, straddler_probabilities)
    before = straddler_probabilities - after
    offsets = rng.random(count) * (1 - np.append(before, 0))
    inner, inner_probabilities, _ = locate(np.arange(count) + offsets)
    hits_carried = offsets < np.append(0, after)
    straddler_wins = np.append(rng.random(count - 1) * (1 - after) < before, False)

    # Numbers below `count` stand for inner units, the others for straddlers. The loser
    # of a duel is carried on, for as long as it is hit and loses again.
    numbers = np.arange(count)
    is_carried_on = straddler_wins & hits_carried
    losers = np.where(straddler_wins, numbers, count + numbers)
    losers = losers[np.maximum.accumulate(numbers * ~is_carried_on)]
    holders = np.where(hits_carried, np.append(0, losers[:-1]), numbers)
    chosen = np.where(straddler_wins, count + numbers, holders)
    positions = np.append(np.append(inner, straddlers)[chosen], certain)
    drawn = np.append(inner_probabilities, straddler_probabilities)[chosen]
    order = np.argsort(positions)
    return positions[order], np.append(drawn, np.ones(len(certain)))[order]
