"""Exact quantile regression on tall data, by narrowing a band around the fit.

Rows far from the fit count by their side alone, so they are merged into one row above
and one below (Portnoy and Koenker, 1997). While the band is large it is sampled by
leverage, which narrows it further. The last band is solved whole, and the answer is
exact if no merged row has changed sides.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._draw import draw_in_block
from .._rows import (
    WORKSPACE_FLOATS,
    Chunk,
    map_values,
    persist_on_cluster,
    reduce_values,
)
from .._types import Indices, Matrix, Values, Vector
from ._histogram import Histogram
from ._interior_point import solve_quantile
from ._problem import Dual, FitProblem, Proposal
from ._smooth import smooth_newton

# The size of a sample: larger ones narrow the band more, and take longer to solve.
_ROWS_PER_COLUMN = (30, 300)
_FEWEST_ROWS = 2000

# A fit from s rows leaves about sqrt(n / s) of its band on the wrong side. The next
# band is this many times as wide.
_MARGIN = 3.5

_SAMPLE_ACCURACY = 1e-3


@dataclass(frozen=True)
class _Band:
    """Rows in memory. The last two are the merged rows, above and below."""

    positions: Indices
    Y: Matrix
    residual: Vector


def quantile_regression(problem: FitProblem, coef: Vector) -> Iterator[Proposal]:
    """Yield the fit of each band."""
    rows, basis, rank = problem.rows, problem.basis, problem.rank
    n_rows, quantile = rows.layout.n_rows, problem.loss.quantile
    fewest, most = (rank * count for count in _ROWS_PER_COLUMN)
    size = max(min(most, WORKSPACE_FLOATS // (2 * rank)), fewest, _FEWEST_ROWS)
    most_rows = max(3 * size, (WORKSPACE_FLOATS + 4 * n_rows) // (rank + 8))
    narrowing = _MARGIN * np.sqrt(rank / size)
    lengths = map_values(lambda _, block: np.sqrt(block), problem.leverage())
    total_length = reduce_values(lambda _, block: block.sum(), lengths)

    wanted, n_draws = float(n_rows), 0
    is_sampled = n_rows > 3 * size
    distances = _distances(problem, coef, lengths)
    while True:
        histogram = Histogram.of(distances)
        limit, count = histogram.covering(wanted)
        if wanted >= n_rows or count == n_rows:
            limit = np.inf
        if not is_sampled and count > most_rows:  # So many ties that no band will do.
            yield from smooth_newton(problem, coef)
            return
        n_draws += 1
        # Probabilities are a mix of the Lewis weights for p = 2 and their roots.
        rates = size * n_rows / count * np.array([0.7 / total_length, 0.3 / rank])
        used = rates if is_sampled else None
        band = _collect(problem, coef, distances, lengths, limit, used, n_draws)
        accuracy = _SAMPLE_ACCURACY if is_sampled else min(problem.tol / 1e3, 1e-11)
        noise = problem.noise(coef)
        step, u = solve_quantile(band.Y, band.residual, quantile, accuracy, noise)
        dual = functools.partial(_extend, problem, coef, band.positions, u)
        moved = basis.moved(coef, step)
        new_distances = _distances(problem, moved, lengths)
        if is_sampled:
            yield Proposal(moved, dual, count / n_rows * rank / size, is_ready=False)
            coef, distances, wanted = moved, new_distances, wanted * narrowing
            is_sampled = wanted > 2 * size
            continue

        slack = accuracy * histogram.typical(0.99)
        n_crossed = _count_crossed(distances, new_distances, limit, slack)
        estimate = max(accuracy, (n_crossed / n_rows) ** 2)
        yield Proposal(moved, dual, estimate, is_ready=not n_crossed)
        if not n_crossed and n_draws > 1 and wanted >= n_rows:
            return
        if n_crossed < count / 10:
            coef, distances = moved, new_distances
        wanted = 2.0 * max(count, wanted)


def _distances(problem: FitProblem, coef: Vector, lengths: Values) -> Values:
    """Return residuals per unit of row length: the step that takes each across."""
    basis = problem.basis

    def on_chunk(chunk: Chunk, length: Vector) -> Vector:
        residual = basis.residual(chunk, coef)
        return np.where(length > 0, residual / length, np.copysign(np.inf, residual))

    size = problem.rows.layout.task_rows
    return persist_on_cluster(problem.rows.map(on_chunk, lengths, chunk_rows=size))


def _collect(
    problem: FitProblem,
    coef: Vector,
    distances: Values,
    lengths: Values,
    limit: float,
    rates: Vector | None,
    stream: int,
) -> _Band:
    """Take the band, or a sample of it, and merge the rest.

    The merged rows hold all that the sample does not stand for, so the gradient at
    ``coef`` is exact.
    """
    basis = problem.basis
    is_plain_sample = rates is not None and limit == np.inf

    def on_chunk(
        chunk: Chunk, distance: Vector, length: Vector
    ) -> tuple[list[Indices], list[Matrix], Matrix]:
        is_inside = np.abs(distance) < limit
        if rates is None:
            index = np.flatnonzero(is_inside)
            counts = np.ones(len(index))
        else:
            chances = (rates[0] + rates[1] * length) * length * is_inside
            drawn, probabilities = draw_in_block(chunk.start, chances, stream)
            index, counts = drawn - chunk.start, 1 / probabilities
        merged = np.zeros((2, basis.rank + 1))
        if is_plain_sample:
            taken = basis.rows(chunk[index])
        else:
            Y = basis.rows(chunk)
            sides = np.stack([distance > 0, distance <= 0]) * 1.0
            sides[:, index] *= 1 - counts
            residual = np.where(length > 0, distance * length, 0)
            merged, taken = np.column_stack([sides @ Y, sides @ residual]), Y[index]
        taken = np.column_stack([taken, distance[index] * length[index]])
        return [chunk.start + index], [taken * counts[:, None]], merged

    positions, blocks, merged = problem.rows.reduce(on_chunk, distances, lengths)
    block = np.concatenate([*blocks, merged])
    return _Band(np.concatenate(positions), block[:, :-1], block[:, -1].copy())


def _extend(problem: FitProblem, coef: Vector, positions: Indices, u: Vector) -> Dual:
    """Give each merged row the dual value of the row that it went into."""
    basis, quantile = problem.basis, problem.loss.quantile

    def dual(chunk: Chunk, Y: Matrix) -> Vector:
        is_above = basis.residual(chunk, coef) > 0
        values = np.where(is_above, u[-2], u[-1])
        is_zero = ~Y.any(axis=1) if not chunk.intercept else np.zeros(len(Y), bool)
        values[is_zero] = 2 * quantile - 2 * ~is_above[is_zero]
        first, last = np.searchsorted(
            positions, [chunk.start, chunk.start + len(chunk)]
        )
        values[positions[first:last] - chunk.start] = u[first:last]
        return values

    return dual


def _count_crossed(old: Values, new: Values, limit: float, slack: float) -> int:
    def on_block(start: int, old: Vector, new: Vector) -> int:
        crossed = (np.abs(old) >= limit) & (np.where(old > 0, new, -new) < -slack)
        return int(np.count_nonzero(crossed))

    return reduce_values(on_block, old, new)
