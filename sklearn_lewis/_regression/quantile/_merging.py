"""The rows near a quantile fit, in memory, with all others merged into a few.

Each stratum of the basis gives one merged row above the fit and one below. Dense rows
are one stratum. Sparse rows have one per level of a category, so that they stay sparse.
"""

from dataclasses import dataclass

import numpy as np

from ..._draw import draw_in_block
from ..._linalg import Basis, Block
from ..._rows import Chunk, add, slice_within
from ..._types import Indices, Vector
from .._problem import Dual, FitProblem
from ._band import Band, jittered_residual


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
