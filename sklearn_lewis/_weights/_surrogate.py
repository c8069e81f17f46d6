"""The surrogate problem: Lewis weights of a weighted sample that stands for all rows.

``q`` is the squared norm of a row or a group in the present basis. The surrogate is in
memory, so it can be solved between two passes over the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from .._draw import (
    STREAM_LENGTH,
    PriorityDraw,
    Shortlist,
    draw_by_priority,
    scores_from_logs,
)
from .._linalg import DenseBasis, symmetric_power
from .._rows import (
    WORKSPACE_FLOATS,
    Chunk,
    Gathered,
    Rows,
    gather,
    largest,
    take_values,
    thin_product,
)
from .._types import TINY, Indices, Matrix, Vector
from ._minimize import Solver, curvature_solver, reweighted
from ._pass import Iterate, WeightsProblem, log_power_sums, scaled_rows
from ._ridge import RidgeTerm

# The rows per column that a surrogate may hold even beyond the work space.
_FEWEST_ROWS_PER_COLUMN = 20


# The streams of random numbers set aside for each pool. It uses one for each power.
_STREAMS_PER_POOL = 64


@dataclass(frozen=True)
class Surrogate:
    """Rows or groups of norm 1. Methods without a docstring are those of `Units`."""

    units: Gathered[Matrix]
    log_q: Vector
    log_count: Vector  # How many units each one stands for.
    positions: Indices
    is_complete: bool  # Whether no unit in it stands for others.
    ridge: RidgeTerm = field(default_factory=RidgeTerm)

    @cached_property
    def rank(self) -> int:
        return self.units.rows.shape[1]

    def gram(self, weights: Vector) -> Matrix:
        scaled = self.units.rows * self.units.spread(np.sqrt(weights))[:, None]
        return scaled.T @ scaled

    def forms(self, matrix: Matrix) -> Vector:
        rows = self.units.rows
        return self.units.total(np.einsum("ij,ij->i", thin_product(rows, matrix), rows))

    def curvature_solver(self, weights: Vector, a: float, accuracy: float) -> Solver:
        return curvature_solver(self.units, weights, a, accuracy)

    def changed(self, change: Matrix) -> "Surrogate":
        rows = thin_product(self.units.rows, change)
        squares = np.maximum(self.units.total(np.einsum("ij,ij->i", rows, rows)), TINY)
        rows *= self.units.spread(squares**-0.5)[:, None]
        units = Gathered(rows, self.units.starts)
        log_q, ridge = self.log_q + np.log(squares), self.ridge.changed(change)
        return replace(self, units=units, log_q=log_q, ridge=ridge)

    def calibrated(self, gram: Matrix, p: float) -> "Surrogate":
        """Tilt the rows so that the surrogate's Gram matrix is exactly this one.

        The surrogate's gradient is then that of all rows, and sampling error is left in
        its curvature alone.
        """
        own = reweighted(self, p)[1]
        tilted = self.changed(
            symmetric_power(own, -1 / 2) @ symmetric_power(gram, 1 / 2)
        )
        # Only the Gram matrix is to change, and not how the weights depend on the
        # basis. So each unit keeps its q, and its change in length goes into its count.
        log_count = self.log_count + tilted.log_q - self.log_q
        return replace(tilted, log_q=self.log_q, log_count=log_count)


def most_rows(rank: int) -> int:
    """Return the number of rows that a surrogate may hold."""
    return max(WORKSPACE_FLOATS // rank, _FEWEST_ROWS_PER_COLUMN * rank)


def draw_surrogate(
    problem: WeightsProblem,
    current: Iterate,
    n_rows: int,
    powers: tuple[float, ...],
    certain: Indices,
    stream: int,
) -> Surrogate:
    """Draw about ``n_rows`` rows, favouring large ``q ** power`` for each power.

    The ``certain`` units are added, and stand for themselves alone.
    """
    rows, log_q, basis = problem.rows, current.log_q, current.basis
    sizes = rows.layout.group_sizes
    cost = None if sizes is None else np.minimum(sizes, basis.rank)
    if (rows.layout.n_rows if cost is None else cost.sum()) <= n_rows:
        positions, own_log_q = largest(rows.layout.n_units, log_q)
        log_count: Vector = np.zeros(len(positions))
        is_complete = True
    else:
        positions, own_log_q, probabilities = draw_by_priority(
            log_q, n_rows, _score(current, powers), costs=cost, stream=stream
        )
        log_count = -np.log(probabilities)
        is_complete = not log_count.any()
        log_count[np.isin(positions, certain, assume_unique=True)] = 0.0
        if (missing := np.setdiff1d(certain, positions, assume_unique=True)).size:
            order = np.argsort(np.concatenate([positions, missing]))
            positions = np.concatenate([positions, missing])[order]
            own_log_q = np.concatenate([own_log_q, take_values(log_q, missing)])[order]
            log_count = np.concatenate([log_count, np.zeros(len(missing))])[order]
    group_log_q = None if sizes is None else log_q
    in_basis = partial(scaled_rows, basis=basis, log_q=group_log_q)
    units = gather(rows, positions, in_basis, basis.rank)
    return Surrogate(units, own_log_q, log_count, positions, is_complete, current.ridge)


def _score(current: Iterate, powers: tuple[float, ...]) -> Callable[[Vector], Vector]:
    """Return the map from ``log q`` to its largest share of any ``sum(q ** power)``."""
    is_single = len(powers) == 1  # Its sum would only scale all scores alike.
    log_totals = np.zeros(1) if is_single else log_power_sums(current.log_q, powers)

    def score(log_q: Vector) -> Vector:
        logs = powers[0] * log_q - log_totals[0]
        for power, log_total in zip(powers[1:], log_totals[1:], strict=True):
            np.maximum(logs, power * log_q - log_total, out=logs)
        return scores_from_logs(logs)

    return score


@dataclass(frozen=True)
class _Listed:
    """Rows of norm 1, with ``log q`` as a last column."""

    table: Matrix

    def __getitem__(self, index: np.ndarray) -> "_Listed":
        return _Listed(self.table[index])

    def __add__(self, later: "_Listed") -> "_Listed":
        return _Listed(np.concatenate([self.table, later.table]))


@dataclass(frozen=True)
class Pool:
    """The candidates for one draw, of up to ``size`` rows, by one of these powers.

    Rows are drawn by a power of ``q``, their squared norm. Which power is known only
    once the pass has ended, so a pass over lazy rows lists candidates for each. Rows in
    memory get the same draw after the pass.
    """

    powers: tuple[float, ...]
    size: int
    number: int  # Counts the earlier draws, so that each has its own random numbers.

    def _draw(self, counts: list[int]) -> PriorityDraw:
        return PriorityDraw(
            counts, offset=self.number * _STREAMS_PER_POOL * STREAM_LENGTH
        )

    def _scores(self, log_q: Vector, counts: list[int]) -> list[Vector | None]:
        pairs = zip(self.powers, counts, strict=True)
        return [scores_from_logs(a * log_q) if count else None for a, count in pairs]

    def watch(self, chunk: Chunk, basis: DenseBasis, log_q: Vector) -> Shortlist:
        """List the rows of a chunk that the draw may want."""

        def take(index: np.ndarray) -> _Listed:
            rows = scaled_rows(chunk[index], basis)
            return _Listed(np.column_stack([rows, log_q[index]]))

        counts = [self.size] * len(self.powers)
        draw = self._draw(counts)
        priorities = draw.priorities(chunk.start, self._scores(log_q, counts))
        return draw.shortlist(chunk.start, priorities, take)

    def surrogate(
        self, rows: Rows, current: Iterate, power: float, size: int
    ) -> Surrogate:
        """Draw ``size`` rows by this power."""
        counts, log_q = [0] * len(self.powers), current.log_q
        counts[self.powers.index(power)] = size

        def take(index: np.ndarray) -> _Listed:
            found = rows.take(index, partial(scaled_rows, basis=current.basis))
            return _Listed(np.column_stack([found, log_q[index]]))

        if (listed := current.watched) is None:
            draw = self._draw(counts)
            priorities = draw.priorities(0, self._scores(log_q, counts))
            listed = draw.shortlist(0, priorities, take)
        index, chances = listed.drawn(counts)
        table = listed.carried.table[index]
        units, log_count = Gathered(np.asfortranarray(table[:, :-1])), -np.log(chances)
        positions = listed.positions[index]
        is_complete = not log_count.any()
        return Surrogate(
            units, table[:, -1], log_count, positions, is_complete, current.ridge
        )
