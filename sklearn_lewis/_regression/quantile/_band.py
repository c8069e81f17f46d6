"""The band: the rows that are so near a quantile fit that they may change sides.

A row's *length* is the root of its leverage. Its *distance* is its residual over its
length, which is the size of the shortest step that puts it on the fit. *Jitter* is a
tiny random change of the targets, which tells apart rows that are tied on a fit.

The rows outside the band are merged. Each stratum of the basis gives one merged row
above the fit and one below. Dense rows are one stratum. Sparse rows have one per level
of a category, so that they stay sparse.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._draw import draw_in_block, fixed_uniform
from ..._linalg import Basis, Block
from ..._rows import Chunk, add, map_values, persist_on_cluster, slice_within
from ..._types import Indices, Values, Vector
from .._histogram import Histogram
from .._problem import Dual, FitProblem

# The largest residual, as a multiple of the jitter, that may be a tie. A fit that
# follows the jitter moves by several times its size.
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
        """Read the rows at these coefficients. ``mean`` is the mean of ``lengths``."""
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


@dataclass(frozen=True)
class BandRows:
    """The rows at `positions`, and after them the merged rows, if there are any."""

    positions: Indices
    counts: Vector  # How many rows each of those stands for.
    Ys: list[Block]  # Each row times its count.
    norms: Vector
    residual: Vector


@dataclass(frozen=True)
class _Collected:
    """What some chunks give: the rows that are kept, and the merged rows so far."""

    kept: list[BandRows]
    merged: tuple[Block, Vector] | None  # With their residuals.

    def __add__(self, later: "_Collected") -> "_Collected":
        merged = None if self.merged is None else add(self.merged, later.merged)
        return _Collected(self.kept + later.kept, merged)


def _slots(basis: Basis, chunk: Chunk, is_above: np.ndarray) -> Indices:
    """Return the merged row that each row goes into."""
    return 2 * basis.strata(chunk) + ~is_above


def _chances(rates: Vector, lengths: Vector) -> Vector:
    return (rates[0] + rates[1] * lengths) * lengths


def collect_band(
    problem: FitProblem,
    band: Band,
    rates: Vector | None,
    guard_rates: Vector | None,
    stream: int,
) -> BandRows:
    """Take the rows of the band, or a sample of them, and merge the rest.

    The merged rows hold all that the sample does not stand for, so the gradient at the
    fit is exact. Only a band of all rows has none, as the fit is then too rough to tell
    the sides. A row's chance is a polynomial in its length, with these rates.

    With ``guard_rates``, rows outside the band are drawn too, and stand for half of
    those outside. They stop a fit from running off in a direction that the band misses.
    """
    basis, limit = problem.basis, band.limit

    def on_chunk(
        chunk: Chunk, distance: Vector, remote: Vector, length: Vector
    ) -> _Collected:
        is_inside = np.abs(remote) < limit
        if rates is None and guard_rates is None:
            index = np.flatnonzero(is_inside)
            Y, counts = basis.block(chunk, index), np.ones(len(index))
        else:
            chances = is_inside * (1.0 if rates is None else _chances(rates, length))
            if guard_rates is not None:
                chances += ~is_inside * _chances(guard_rates, length)
            drawn, probabilities = draw_in_block(chunk.start, chances, stream)
            index = drawn - chunk.start
            counts = np.maximum(np.where(is_inside[index], 1, 0.5) / probabilities, 1)
            Y = basis.block(chunk, index).scaled(counts)
        norms = length[index] * counts
        kept = BandRows(
            chunk.start + index, counts, [Y], norms, distance[index] * norms
        )
        if limit == np.inf:
            return _Collected([kept], None)
        shares, r = np.ones(len(chunk)), np.where(length > 0, distance * length, 0)
        shares[index] -= counts  # Negative, where a row stands for others too.
        r[index[~is_inside[index]]] = 0  # A merged row must stay on its side.
        slots, n_slots = _slots(basis, chunk, distance > 0), 2 * basis.n_strata
        return _Collected([kept], basis.slot_sums(chunk, slots, n_slots, shares, r))

    found = problem.rows.reduce(
        on_chunk,
        band.centre.distances,
        band.remoteness,
        band.centre.lengths,
        chunk_rows=problem.rows.layout.task_rows,
    )
    parts = found.kept
    if found.merged is not None:
        Y, r = found.merged
        norms, nowhere = basis.leverages(Y) ** 0.5, np.empty(0, dtype=np.intp)
        parts = [*parts, BandRows(nowhere, np.empty(0), [Y], norms, r)]
    return BandRows(
        np.concatenate([part.positions for part in parts]),
        np.concatenate([part.counts for part in parts]),
        [Y for part in parts for Y in part.Ys],
        np.concatenate([part.norms for part in parts]),
        np.concatenate([part.residual for part in parts]),
    )


def extended_dual(
    problem: FitProblem,
    coef: Vector,
    jitter: float,
    positions: Indices,
    counts: Vector,
    u: Vector,
) -> Dual:
    """Give each row outside the band the dual value of the row that it went into."""
    basis, quantile, merged = problem.basis, problem.loss.quantile, u[len(positions) :]

    def dual(chunk: Chunk) -> Vector:
        is_above = jittered_residual(basis, chunk, coef, jitter) > 0
        values = 2 * quantile - 2.0 * ~is_above  # Right for rows of zeros.
        if merged.size:
            # Only a row of zeros is in no merged row, and with an intercept none is.
            is_merged = chunk.intercept or basis.leverages(basis.block(chunk)) > 0
            values = np.where(is_merged, merged[_slots(basis, chunk, is_above)], values)
        own = slice_within(positions, chunk.start, len(chunk))
        index = positions[own] - chunk.start
        # A drawn row was subtracted count - 1 times from its merged row.
        values[index] = u[own] + (counts[own] - 1) * (u[own] - values[index])
        return values

    return dual
