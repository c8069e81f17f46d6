"""The rows near a quantile fit, in memory, with all others merged into a few.

Dense rows merge into one row above the fit and one below. Sparse rows merge so within
each level, which keeps the levels apart.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._draw import draw_in_block
from .._rows import Basis, Chunk
from .._sparse import SparseBasis, SplitMatrix
from .._types import Indices, Vector
from ._band import Band
from ._problem import Dual, FitProblem


@dataclass(frozen=True)
class BandRows:
    """The rows at `positions`, and after them the merged rows, if there are any."""

    positions: Indices
    Ys: list[Any]  # Blocks of rows.
    norms: Vector
    residual: Vector


def _slots(basis: Basis | SparseBasis, chunk: Chunk, is_above: np.ndarray) -> Indices:
    """Return the merged row that each row goes into."""
    levels = basis.strata(chunk) if isinstance(basis, SparseBasis) else 0
    return 2 * levels + ~is_above


def _merged(
    basis: Basis | SparseBasis,
    chunk: Chunk,
    distance: Vector,
    shares: Vector,
    r: Vector,
) -> tuple[Any, Vector]:
    """Return the merged rows and their residuals, from this share of each row."""
    if isinstance(basis, SparseBasis):
        slots, count = _slots(basis, chunk, distance > 0), 2 * basis.n_strata
        Y = (basis.rows(chunk) * shares[:, None]).summed(slots, count)
        return Y, np.bincount(slots, shares * r, count).astype(np.float64)
    above = shares * (distance > 0)
    sides = np.stack([above, shares - above])
    return basis.weighted_sum(chunk, sides), sides @ r


def collect_band(
    problem: FitProblem, band: Band, rates: Vector | None, stream: int
) -> BandRows:
    """Take the rows of the band, or a sample of them, and merge the rest.

    The merged rows hold all that the sample does not stand for, so the gradient at
    the fit is exact. A row's chance is a polynomial in its length, with these rates.
    """
    basis, limit = problem.basis, band.limit

    def on_chunk(
        chunk: Chunk, distance: Vector, remote: Vector, length: Vector
    ) -> tuple[Any, ...]:
        is_inside = np.abs(remote) < limit
        if rates is None:
            index = np.flatnonzero(is_inside)
            counts: Any = 1.0
            Y = basis.rows(chunk, index)
        else:
            chances = (rates[0] + rates[1] * length) * length * is_inside
            drawn, probabilities = draw_in_block(chunk.start, chances, stream)
            index, counts = drawn - chunk.start, 1 / probabilities
            Y = basis.rows(chunk, index) * counts[:, None]
        norms = length[index] * counts
        taken = [chunk.start + index], [Y], [norms], [distance[index] * norms]
        if limit == np.inf:
            return taken
        shares, r = np.ones(len(chunk)), np.where(length > 0, distance * length, 0)
        shares[index] -= counts
        return *taken, *_merged(basis, chunk, distance, shares, r)

    positions, blocks, norms, residuals, *merged = problem.rows.reduce(
        on_chunk,
        band.centre.distances,
        band.remoteness,
        band.centre.lengths,
        chunk_rows=problem.rows.layout.task_rows,
    )
    if merged:
        Y, r = merged
        if isinstance(Y, SplitMatrix):
            assert isinstance(basis, SparseBasis)
            squares = Y.forms(basis.factor)
        else:
            squares = np.einsum("ij,ij->i", Y, Y)
        blocks, norms, residuals = [*blocks, Y], [*norms, squares**0.5], [*residuals, r]
    joined = map(np.concatenate, (norms, residuals))
    return BandRows(np.concatenate(positions), blocks, *joined)


def extended_dual(
    problem: FitProblem, coef: Vector, positions: Indices, u: Vector
) -> Dual:
    """Give each row outside the band the dual value of the row that it went into."""
    basis, quantile, merged = problem.basis, problem.loss.quantile, u[len(positions) :]

    def dual(chunk: Chunk) -> Vector:
        is_above = basis.residual(chunk, coef) > 0
        values = 2 * quantile - 2.0 * ~is_above  # Right for rows of zeros.
        if merged.size:
            is_merged = chunk.intercept or basis.squared_norms(chunk) > 0
            values = np.where(is_merged, merged[_slots(basis, chunk, is_above)], values)
        ends = np.searchsorted(positions, [chunk.start, chunk.start + len(chunk)])
        values[positions[slice(*ends)] - chunk.start] = u[slice(*ends)]
        return values

    return dual
