"""Weigh the rows, draw by their Lewis weights, and give the sample its weights."""

from dataclasses import dataclass

import numpy as np

from .._draw import SMALLEST_SCORE, Draw, draw
from .._progress import SILENT, Progress
from .._rows import Rows, Table, concatenate, map_values, reduce_values, take_values
from .._types import Indices, SolverOptions, Values, Vector
from .._weights import Solution, Weighing, sensitivity_bounds, solve_and_warn
from ._size import sample_size, weights_tol

# The share of a sample that is spread evenly. It bounds the sample weights.
_UNIFORM_SHARE = 0.1


@dataclass(frozen=True)
class SampleOptions:
    """The user's choices for a sample."""

    p: float
    n_samples: int | float | None  # A count, a fraction, or None for "auto".
    solver: SolverOptions
    rng: np.random.Generator
    n_top_ups: int | None = 0  # None is "auto".
    max_excess: float | None = None


@dataclass(frozen=True)
class Weighed:
    """The Lewis weights of all units of a table."""

    table: Table
    solution: Solution[Weighing]
    rows: Rows
    lewis_weights: Values
    size: int  # The units that a sample may have.

    @property
    def rank(self) -> int:
        return self.solution.iterate.basis.rank

    @property
    def certain_from(self) -> float:
        """The computed weight from which a unit is always drawn.

        A unit that alone carries a direction has an exact weight of at least 1.
        """
        return 1 / (1 + min(self.solution.iterate.error_bound, 1)) - 1e-12

    def draw(self, size: int, rng: np.random.Generator) -> Draw:
        """Draw exactly so many units, so that their weighted loss is unbiased."""
        return draw(
            eligible_scores(self.lewis_weights, self.table),
            size,
            rng,
            uniform_share=_UNIFORM_SHARE,
            always_from=self.certain_from,
        )

    def sensitivity_bounds(self) -> Values:
        return sensitivity_bounds(self.rows, self.solution.iterate)

    def scores(self) -> Values:
        """Return scores for a `PriorityDraw` that favour units as `draw` does."""
        floor = _UNIFORM_SHARE / (1 - _UNIFORM_SHARE) * self.rank / self.table.n_units
        floor, certain_from = max(floor, SMALLEST_SCORE), self.certain_from

        def on_block(start: int, weights: Vector) -> Vector:
            scores = weights + floor
            scores[weights >= certain_from] = 1 / SMALLEST_SCORE
            return scores

        return map_values(on_block, self.lewis_weights)

    def lengths(self) -> Values:
        """Return the length of each unit in the Lewis basis."""
        iterate = self.solution.iterate
        log_scale = iterate.log_scale
        return map_values(lambda _, x: np.exp(x / 2 + log_scale), iterate.log_q)


def weigh(
    table: Table, rows: Rows, options: SampleOptions, progress: Progress = SILENT
) -> Weighed:
    """Compute the Lewis weights of ``rows``, which are read from ``table``."""
    aim = weights_tol(options.solver.tol, options.n_samples, table)
    solution = solve_and_warn(rows, options.p, options.solver, progress, aim)
    size = sample_size(options.n_samples, solution.iterate.basis.rank, table)
    return Weighed(table, solution, rows, solution.iterate.weights(), size)


def eligible_scores(scores: Values, table: Table) -> Values:
    """Give each unit a positive score, and those of zero sample weight none."""
    if table.sample_weight is None:
        return map_values(lambda _, block: np.maximum(block, SMALLEST_SCORE), scores)
    weights = table.sample_weight
    if table.labels is not None:
        weights = table.group_sizes(positive_only=True)
    return map_values(
        lambda _, block, weight: np.maximum(block, SMALLEST_SCORE) * (weight > 0),
        scores,
        weights,
    )


def weighted_rows(units: Draw, table: Table) -> tuple[Indices, Vector]:
    """Return the rows of positive weight in the drawn units, and their new weights."""
    positions, probabilities = units.positions, units.probabilities
    if table.labels is not None:
        by_group = np.zeros(len(table.labels))
        by_group[positions] = probabilities

        def members(start: int, codes: Indices) -> tuple[Indices, Vector]:
            index = np.flatnonzero(by_group[codes])
            return start + index, by_group[codes[index]]

        found = reduce_values(members, table.codes, combine=concatenate)
        positions, probabilities = found
    if table.sample_weight is None:
        return positions, 1 / probabilities
    weights = take_values(table.sample_weight, positions) / probabilities
    return positions[weights > 0], weights[weights > 0]
