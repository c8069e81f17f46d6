"""A small Lewis weight problem in memory that stands in for all the rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._rows import (
    WORKSPACE_FLOATS,
    Gathered,
    fixed_uniform,
    gather,
    largest,
    reduce_values,
    symmetric_power,
    take_values,
    thin_product,
)
from .._types import TINY, Indices, Matrix, Vector
from ._pass import Iterate, Problem, scaled_rows

# Wide matrices get this many rows per column even beyond the work space.
_FEWEST_ROWS_PER_COLUMN = 20


@dataclass(frozen=True)
class Model:
    """Rows or groups of norm 1. Unit j has weight ``count[j] * q[j] ** (p/2)``."""

    units: Gathered
    log_q: Vector
    log_count: Vector  # How many units each one stands for.
    positions: Indices
    is_complete: bool  # Whether it holds every unit that is not zero.

    @cached_property
    def rank(self) -> int:
        return self.units.rows.shape[1]

    def weights(self, p: float) -> Vector:
        """Return the weights at ``p``, scaled to sum to the rank."""
        log_w = self.log_count + p / 2 * self.log_q
        weights = np.exp(np.maximum(log_w - log_w.max(), -200))
        return weights * (self.rank / weights.sum())

    def gram(self, weights: Vector) -> Matrix:
        scaled = self.units.rows * self.units.spread(np.sqrt(weights))[:, None]
        return scaled.T @ scaled

    def changed(self, change: Matrix) -> "Model":
        """Return the model in the basis ``y @ change``."""
        rows = thin_product(self.units.rows, change)
        squares = np.maximum(self.units.total(np.einsum("ij,ij->i", rows, rows)), TINY)
        rows *= self.units.spread(squares**-0.5)[:, None]
        units = Gathered(rows, self.units.starts)
        log_q = self.log_q + np.log(squares)
        return Model(units, log_q, self.log_count, self.positions, self.is_complete)

    def calibrated(self, gram: Matrix, p: float) -> "Model":
        """Tilt the rows so that the model's Gram matrix is exactly this one.

        The model's gradient is then that of all rows, and sampling error is left in
        its curvature alone.
        """
        own = self.gram(self.weights(p))
        tilted = self.changed(
            symmetric_power(own, -1 / 2) @ symmetric_power(gram, 1 / 2)
        )
        log_count = self.log_count + tilted.log_q - self.log_q
        return replace(tilted, log_q=self.log_q, log_count=log_count)


def most_rows(rank: int) -> int:
    """Return the number of rows that a model may hold."""
    return max(WORKSPACE_FLOATS // rank, _FEWEST_ROWS_PER_COLUMN * rank)


def draw_model(
    problem: Problem,
    current: Iterate,
    n_rows: int,
    powers: tuple[float, ...],
    certain: Indices,
    stream: int,
) -> Model:
    """Draw about ``n_rows`` rows, favouring large ``q ** power`` for each power.

    This is priority sampling: the units with the largest ``score / uniform`` are
    kept, and the first one left out sets the inclusion probabilities.
    """
    rows, log_q, basis = problem.rows, current.log_q, current.basis
    sizes = rows.layout.group_sizes
    cost = None if sizes is None else np.minimum(sizes, basis.rank)
    if (rows.layout.n_rows if cost is None else cost.sum()) <= n_rows:
        (positions, own_log_q) = largest(lambda _, x: (x,), rows.layout.n_units, log_q)
        log_count: Vector = np.zeros(len(positions))
        is_complete = True
    else:
        positions, own_log_q, log_count = _draw(current, n_rows, powers, cost, stream)
        is_complete = not log_count.any()
        log_count[np.isin(positions, certain, assume_unique=True)] = 0.0
        if (missing := np.setdiff1d(certain, positions, assume_unique=True)).size:
            order = np.argsort(np.concatenate([positions, missing]))
            positions = np.concatenate([positions, missing])[order]
            own_log_q = np.concatenate([own_log_q, take_values(log_q, missing)])[order]
            log_count = np.concatenate([log_count, np.zeros(len(missing))])[order]
    group_log_q = None if sizes is None else log_q
    units = gather(
        rows,
        positions,
        lambda chunk: scaled_rows(chunk, basis, group_log_q),
        basis.rank,
    )
    return Model(units, own_log_q, log_count, positions, is_complete)


def _log_totals(current: Iterate, powers: tuple[float, ...]) -> Vector:
    def on_block(start: int, log_q: Vector) -> Vector:
        top = log_q.max()
        if top == -np.inf:
            return np.full(len(powers), top)
        sums = [np.exp(power * (log_q - top)).sum() for power in powers]
        return np.log(sums) + np.multiply(powers, top)

    return reduce_values(on_block, current.log_q, combine=np.logaddexp)


def _draw(
    current: Iterate,
    n_rows: int,
    powers: tuple[float, ...],
    cost: Indices | None,
    stream: int,
) -> tuple[Indices, Vector, Vector]:
    """Return positions, their ``log q``, and minus the log of their probabilities."""
    log_totals = _log_totals(current, powers) if len(powers) > 1 else np.zeros(1)

    def log_score(log_q: Vector) -> Vector:
        score = powers[0] * log_q - log_totals[0]
        for power, log_total in zip(powers[1:], log_totals[1:], strict=True):
            np.maximum(score, power * log_q - log_total, out=score)
        return score

    def priority(start: int, log_q: Vector) -> tuple[Vector, Vector]:
        return log_score(log_q) - np.log(
            fixed_uniform(start, len(log_q), stream)
        ), log_q

    positions, priorities, log_q = largest(priority, n_rows + 1, current.log_q)
    if cost is None:
        threshold = priorities.min() if len(positions) > n_rows else -np.inf
    else:
        order = np.argsort(-priorities)
        beyond = order[np.cumsum(cost[positions[order]]) > n_rows]
        threshold = priorities[beyond[0]] if len(beyond) else -np.inf
    kept = priorities > threshold
    log_count = np.maximum(threshold - log_score(log_q[kept]), 0)
    return positions[kept], log_q[kept], log_count
