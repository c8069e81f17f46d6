"""The band: the rows that are so near a quantile fit that they may change sides.

A row's *length* is the root of its leverage. Its *distance* is its residual over its
length, which is the size of the shortest step that puts it on the fit. *Jitter* is a
tiny random change of the targets, which tells apart rows that are tied on a fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._draw import fixed_uniform
from ..._linalg import Basis
from ..._rows import Chunk, map_values, persist_on_cluster
from ..._types import Values, Vector
from .._histogram import Histogram
from .._problem import FitProblem

# A residual within this many times the jitter may be a tie. A fit that follows the
# jitter moves by several times its size.
_TIE_REACH = 30


@dataclass(frozen=True)
class Centre:
    """The fit that a band lies around, and the signed distance of each row from it."""

    coef: Vector
    jitter: float
    tied_below: float  # The distance up to which jitter alone may explain it.
    lengths: Values
    distances: Values

    @classmethod
    def at(
        cls,
        problem: FitProblem,
        coef: Vector,
        jitter: float,
        lengths: Values,
        mean: float,
    ) -> "Centre":
        """Read the rows at these coefficients. ``mean`` is that of their lengths."""
        basis, size = problem.basis, problem.rows.layout.task_rows

        def on_chunk(chunk: Chunk, length: Vector) -> Vector:
            r = jittered_residual(basis, chunk, coef, jitter)
            return np.where(length > 0, r / length, np.copysign(np.inf, r))

        distances = problem.rows.map(on_chunk, lengths, chunk_rows=size)
        return cls(
            coef,
            jitter,
            _TIE_REACH * jitter / mean,
            lengths,
            persist_on_cluster(distances),
        )


def jittered_residual(
    basis: Basis, chunk: Chunk, coef: Vector, jitter: float
) -> Vector:
    """Return the residuals of targets that were moved by up to half of ``jitter``.

    Rows that were tied on a fit then differ, so that a band can hold just a few of
    them.
    """
    r = basis.residual(chunk, coef)
    if jitter:
        r += chunk.scaled(jitter * (fixed_uniform(chunk.start, len(r)) - 0.5))
    return r


@dataclass(frozen=True)
class Band:
    """The `count` rows whose remoteness is smaller in size than `limit`."""

    centre: Centre
    remoteness: Values  # Mostly the distances, and 0 for rows that were let in later.
    limit: float
    count: int
    histogram: Histogram  # Of the distances.

    @classmethod
    def around(cls, centre: Centre, wanted: float, tied_share: float = 1.0) -> "Band":
        """Take the nearest rows.

        Tied rows are all nearer than any other, and could fill the band. Only
        ``tied_share`` of them come in, so that other rows hold the directions that the
        ties leave free.
        """
        distances, n_rows = centre.distances, len(centre.distances)
        histogram = Histogram.of(distances)
        n_tied = histogram.below(centre.tied_below)
        limit, count = histogram.covering(n_tied + wanted * (1 - n_tied / n_rows) + 1)
        if not n_tied or tied_share >= 1:
            limit = np.inf if count == n_rows else limit
            return cls(centre, distances, limit, count, histogram)
        own = histogram.covering(tied_share * n_tied)[0]
        stretch, tied_below = limit / own, centre.tied_below

        def on_block(start: int, block: Vector) -> Vector:
            return np.where(np.abs(block) < tied_below, block * stretch, block)

        remoteness = persist_on_cluster(map_values(on_block, distances))
        return cls(
            centre, remoteness, limit, Histogram.of(remoteness).below(limit), histogram
        )

    def crossings(self, new: Centre, slack: float) -> Values:
        """Return the old distances of the outer rows that changed sides, else inf."""
        limit = self.limit

        def on_block(start: int, old: Vector, remote: Vector, new: Vector) -> Vector:
            is_across = np.sign(old) * new < -slack
            return np.where(is_across & (np.abs(remote) >= limit), old, np.inf)

        parts = self.centre.distances, self.remoteness, new.distances
        return persist_on_cluster(map_values(on_block, *parts))

    def widened(self, crossings: Values, new: Centre, share: float) -> "Band":
        """Let in the rows that were crossed first, until the band has doubled.

        With them come the rows whose distance from the new fit is below
        ``share * limit``.
        """
        crossed, near = Histogram.of(crossings), share * self.limit
        tied_below = new.tied_below
        reach = crossed.covering(min(crossed.below(np.inf), self.count))[0]

        def on_block(start: int, remote: Vector, old: Vector, new: Vector) -> Vector:
            return np.where(
                (np.abs(old) < reach)
                | ((np.abs(new) < near) & (np.abs(new) >= tied_below)),
                0,
                remote,
            )

        parts = self.remoteness, crossings, new.distances
        remoteness = persist_on_cluster(map_values(on_block, *parts))
        count = Histogram.of(remoteness).below(self.limit)
        return replace(self, remoteness=remoteness, count=count)
