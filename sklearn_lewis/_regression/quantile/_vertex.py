"""Move a quantile fit to a vertex: a fit through as many rows as its rank.

An interior point ends amid the best fits, a little off the rows that decide them. The
loss stays the same along any direction that keeps those rows on the fit, until another
row is met. When none is left, the rows on the fit are solved for to the last bit.
"""

from collections.abc import Iterator

import numpy as np

from ..._linalg import Basis, Block
from ..._rows import Chunk
from ..._types import ROUNDOFF, Indices, Vector
from .._problem import FitProblem

# A dual value's least relative distance from both bounds, for a row on the fit.
_LEAST_ROOM = 1e-3

# Of equally good vertices the lower is chosen, unless the upper is _UPWARD times as
# near. Amid equally good fits, the distances to the two sides differ by less.
_UPWARD = 30

# The largest relative squared singular value, and rate of change, that count as 0.
_FLAT, _STILL = 1e-12, 1e-8

# The grid, relative to the targets, of coefficients that dependent columns leave free.
# Sums of such numbers are exact, so predictions of counts are counts.
_GRID = 2.0**-26


def deciding_rows(
    u: Vector, distances: Vector, quantile: float, resolution: float
) -> Iterator[tuple[Indices, np.ndarray]]:
    """Yield rows to look for a vertex among, and which of them are on the fit.

    First come those that the solver had not set aside. It may have set aside many tied
    rows that decide a level, so then come all.
    """
    room = np.minimum(1 - u / (2 * quantile), 1 + u / (2 - 2 * quantile))
    is_on = (room > _LEAST_ROOM) | (np.abs(distances) <= resolution)
    is_row = np.isfinite(distances)
    index = np.flatnonzero(is_row & (is_on | (room != 0)))
    yield index, is_on[index]
    if len(index) < is_row.sum():
        yield np.flatnonzero(is_row), is_on[is_row]


def vertex_near(
    problem: FitProblem, coef: Vector, positions: Indices, is_on: np.ndarray
) -> Vector | None:
    """Return a vertex among these rows, or None. Only a proof shows that it is best."""
    if not len(positions):
        return None
    rows, basis, is_on = problem.rows.take_chunk(positions), problem.basis, is_on.copy()
    Y, r = basis.block(rows), basis.residual(rows, coef)
    step = _settle_levels(Y, r, is_on) if Y.n_levels else 0.0
    slide = _slide(Y, r, is_on)
    if slide is None:
        return None
    on_fit = np.flatnonzero(is_on)
    return vertex_through(
        basis, rows[on_fit], Y[on_fit], basis.moved(coef, step + slide)
    )


def _reluctance(lengths: Vector) -> Vector:
    """Rank moves of these signed lengths. The move with the least value is made."""
    return np.where(lengths > 0, _UPWARD * lengths, -lengths)


def _settle_levels(Y: Block, r: Vector, is_on: np.ndarray) -> Vector:
    """Move each level of a category that has no row on the fit to its next row.

    Levels share no rows, so they all move at once. It updates ``r`` and ``is_on``.
    """
    levels, step = Y.levels(), np.zeros(Y.shape[1])
    is_free = np.arange(Y.shape[1]) < Y.n_levels
    is_free[levels[is_on & (levels >= 0)]] = False
    rates = Y @ (1.0 * is_free)
    rows = np.flatnonzero(rates)
    lengths = r[rows] / rates[rows]
    order = np.lexsort((_reluctance(lengths), levels[rows]))
    first = order[np.diff(levels[rows[order]], prepend=-1) > 0]
    step[levels[rows[first]]], is_on[rows[first]] = lengths[first], True
    r -= Y @ step
    return step


def _slide(Y: Block, r: Vector, is_on: np.ndarray) -> Vector | None:
    """Follow each direction that keeps the rows on the fit, until it meets a row."""
    directions = Y[np.flatnonzero(is_on)].flat_directions(_FLAT)
    step = np.zeros(Y.shape[1])
    while directions.shape[1]:
        first, rates = directions[:, 0], Y @ directions[:, 0]
        rows = np.flatnonzero(~is_on & (np.abs(rates) > _STILL * np.abs(rates).max()))
        if not len(rows):
            return None
        lengths = r[rows] / rates[rows]
        best = np.argmin(_reluctance(lengths if rates.sum() >= 0 else -lengths))
        step += lengths[best] * first
        r -= lengths[best] * rates
        is_on[rows[best]] = True
        moves = np.ones(1) @ Y[rows[[best]]] @ directions
        directions = directions[:, 1:] - np.outer(first, moves[1:] / moves[0])
    return step


def vertex_through(basis: Basis, rows: Chunk, Y: Block, coef: Vector) -> Vector | None:
    """Refine the coefficients until the residuals of these rows are 0, or rounding."""
    sizes, unit = rows.sizes(), coef[-1]
    assert sizes.y is not None
    if not (top := sizes.y.max() * unit):
        return np.append(np.zeros(len(coef) - 1), unit)
    largest = rows.largest_entries()
    grid = np.ldexp(_GRID, np.frexp(top)[1] - np.frexp(largest)[1])
    coef = np.append((np.round(coef / grid) * grid)[:-1], unit)
    solve = basis.interpolator(rows, Y)
    for residual in basis.residual, basis.residual, basis.precise().residual:
        if not (r := residual(rows, coef)).any():
            break
        coef = coef - solve(r)
    # Set to 0 a coefficient whose terms are within the rounding of their rows.
    terms = sizes.weighted_sum(sizes.times(np.abs(coef)))
    terms /= sizes.weighted_sum(np.ones(len(rows)))
    is_trace = np.abs(coef) * largest <= 8 * ROUNDOFF * terms
    is_trace |= np.abs(coef) * largest <= ROUNDOFF**1.5 * top
    coef[:-1][is_trace[:-1]] = 0
    return coef if np.isfinite(coef).all() else None
