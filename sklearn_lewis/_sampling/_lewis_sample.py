"""Weigh the rows, draw by their Lewis weights, and give the sample its weights."""

from dataclasses import dataclass

import numpy as np

from .._draw import SMALLEST_SCORE, Draw, draw
from .._progress import Progress
from .._rows import Rows, Table, concatenate, map_values, reduce_values, take_values
from .._types import Indices, SolverOptions, Values, Vector
from .._weights import Solution, Weighing, sensitivity_bounds, solve_and_warn
from ._size import first_draw_size, sample_size, weights_tol

# The share of a sample that is spread evenly. It bounds the sample weights.
_UNIFORM_SHARE = 0.1


@dataclass(frozen=True)
class SampleOptions:
    """The user's choices for a sample."""

    p: float
    n_samples: int | float | None  # A count, a fraction, or None for "auto".
    solver: SolverOptions
    rng: np.random.Generator
    n_top_ups: int = 0


@dataclass(frozen=True)
class LewisSample:
    """The Lewis weights of all units, and the rows of those that were drawn."""

    solution: Solution[Weighing]
    lewis_weights: Values
    sensitivity_bounds: Values
    most_units: int  # The size that top-ups may fill.
    has_room: bool  # Whether the first draw left any of it to them.
    units: Draw
    positions: Indices  # Of the rows.
    weights: Vector  # Of the rows: the sample weight over the inclusion probability.


def draw_lewis_sample(
    table: Table, rows: Rows, options: SampleOptions, progress: Progress
) -> LewisSample:
    """Draw by the Lewis weights of ``rows``, which are read from ``table``."""
    aim = weights_tol(options.solver.tol, options.n_samples, table)
    solution = solve_and_warn(rows, options.p, options.solver, progress, aim)
    iterate, rank = solution.iterate, solution.iterate.basis.rank
    lewis_weights, bounds = iterate.weights(), sensitivity_bounds(rows, iterate)
    size = sample_size(options.n_samples, rank, table)
    first = first_draw_size(size, rank, table) if options.n_top_ups else size
    units = draw(
        eligible_scores(lewis_weights, table),
        first,
        options.rng,
        uniform_share=_UNIFORM_SHARE,
        # A unit that alone carries a direction has an exact weight of at least 1.
        always_from=1 / (1 + min(iterate.error_bound, 1)) - 1e-12,
    )
    drawn = weighted_rows(units, table)
    return LewisSample(
        solution, lewis_weights, bounds, size, first < size, units, *drawn
    )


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
