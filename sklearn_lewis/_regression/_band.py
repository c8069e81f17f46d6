"""Which rows are near enough to a quantile fit that they may change sides."""

from dataclasses import dataclass, replace

import numpy as np

from .._rows import Chunk, map_values, persist_on_cluster
from .._types import Values, Vector
from ._histogram import Histogram
from ._problem import FitProblem


@dataclass(frozen=True)
class Centre:
    """A fit, and its residuals per unit of row length: the step that crosses each."""

    coef: Vector
    lengths: Values
    distances: Values

    @classmethod
    def at(cls, problem: FitProblem, coef: Vector, lengths: Values) -> "Centre":
        basis, size = problem.basis, problem.rows.layout.task_rows

        def on_chunk(chunk: Chunk, length: Vector) -> Vector:
            r = basis.residual(chunk, coef)
            return np.where(length > 0, r / length, np.copysign(np.inf, r))

        distances = problem.rows.map(on_chunk, lengths, chunk_rows=size)
        return cls(coef, lengths, persist_on_cluster(distances))


@dataclass(frozen=True)
class Band:
    """The `count` rows whose remoteness is smaller in size than `limit`."""

    centre: Centre
    remoteness: Values  # The distances, with 0 for the rows that were let in later.
    limit: float
    count: int
    spread: float  # A large distance, but not an outlier's.

    @classmethod
    def around(cls, centre: Centre, wanted: float) -> "Band":
        histogram = Histogram.of(centre.distances)
        limit, count = histogram.covering(wanted)
        limit = np.inf if count == len(centre.distances) else limit
        return cls(centre, centre.distances, limit, count, histogram.typical(0.99))

    def crossings(self, new: Centre, accuracy: float) -> Values:
        """Return the old distances of the outer rows that changed sides, else inf."""
        limit, slack = self.limit, accuracy * self.spread

        def on_block(start: int, old: Vector, remote: Vector, new: Vector) -> Vector:
            is_across = np.sign(old) * new < -slack
            return np.where(is_across & (np.abs(remote) >= limit), old, np.inf)

        parts = self.centre.distances, self.remoteness, new.distances
        return persist_on_cluster(map_values(on_block, *parts))

    def widened(self, crossings: Values, new: Centre, share: float) -> "Band":
        """Let in the rows that were crossed first, until the band has doubled.

        With them come those within this share of the limit from the new fit.
        """
        crossed, near = Histogram.of(crossings), share * self.limit
        reach = crossed.covering(min(crossed.below(np.inf), self.count))[0]

        def on_block(start: int, remote: Vector, old: Vector, new: Vector) -> Vector:
            return np.where((np.abs(old) < reach) | (np.abs(new) < near), 0, remote)

        parts = self.remoteness, crossings, new.distances
        remoteness = persist_on_cluster(map_values(on_block, *parts))
        count = Histogram.of(remoteness).below(self.limit)
        return replace(self, remoteness=remoteness, count=count)
