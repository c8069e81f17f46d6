"""Weigh the rows, draw by their Lewis weights, and give the sample its weights."""

from dataclasses import dataclass

import numpy as np

from .._draw import SMALLEST_SCORE, Draw, draw
from .._progress import SILENT, Progress
from .._rows import (
    Rows,
    Table,
    concatenate,
    map_values,
    positions_within,
    reduce_values,
    take_values,
)
from .._types import Indices, SolverOptions, Values, Vector
from .._weights import Solution, Weighing, sensitivity_bounds, solve_and_warn
from ._classes import Classes
from ._size import sample_size, weights_tol

# The share of a sample that is spread evenly. It bounds the sample weights.
_UNIFORM_SHARE = 0.1

# The score of a unit that must be drawn. Those that bring in a class come before it.
_CERTAIN_SCORE = 1 / SMALLEST_SCORE
_CLASS_SCORE = 1e20 * _CERTAIN_SCORE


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
    classes: Classes | None = None

    @property
    def rank(self) -> int:
        return self.solution.iterate.basis.rank

    @property
    def n_parameters(self) -> int:
        """The number of free coefficients in a linear model of these rows."""
        n_predictions = 1 if self.classes is None else len(self.classes) - 1
        return max(self.rank, 1) * n_predictions

    @property
    def certain_from(self) -> float:
        """The computed weight from which a unit is always drawn.

        A unit that alone carries a direction has an exact weight of at least 1.
        """
        return 1 / (1 + min(self.solution.iterate.error_bound, 1)) - 1e-12

    def draw(self, size: int, rng: np.random.Generator) -> Draw:
        """Draw exactly so many units, so that their weighted loss is unbiased."""
        scores, always_from = self.lewis_weights, self.certain_from
        if self.classes is not None:
            scores, always_from = self._scores(floor=0.0), _CLASS_SCORE
        return draw(
            eligible_scores(scores, self.table),
            size,
            rng,
            uniform_share=_UNIFORM_SHARE,
            always_from=always_from,
        )

    def sensitivity_bounds(self) -> Values:
        return sensitivity_bounds(self.rows, self.solution.iterate)

    def scores(self) -> Values:
        """Return scores for a `PriorityDraw` that favour units as `draw` does."""
        floor = _UNIFORM_SHARE / (1 - _UNIFORM_SHARE) * self.rank / self.table.n_units
        return self._scores(max(floor, SMALLEST_SCORE))

    def _scores(self, floor: float) -> Values:
        """Half of a classifier's scores are spread equally over its classes."""
        certain_from, rank, classes = self.certain_from, max(self.rank, 1), self.classes
        for_classes = None if classes is None else classes.certain_units(self.table)

        def on_block(
            start: int, weights: Vector, shares: Vector | None = None
        ) -> Vector:
            scores = floor + (
                weights if shares is None else (weights + rank * shares) / 2
            )
            scores[weights >= certain_from] = _CERTAIN_SCORE
            if for_classes is not None:
                scores[positions_within(for_classes, start, len(scores))] = _CLASS_SCORE
            return scores

        shares = [] if classes is None else [classes.shares(self.table)]
        return map_values(on_block, self.lewis_weights, *shares)

    def root_weights(self) -> Values:
        """Return the roots of the weights, which are the `lengths` at p = 2."""
        return map_values(lambda _, block: np.sqrt(block), self.lewis_weights)

    def lengths(self) -> Values:
        """Return the length of each unit in the Lewis basis."""
        iterate = self.solution.iterate
        log_scale = iterate.log_scale
        return map_values(lambda _, x: np.exp(x / 2 + log_scale), iterate.log_q)


def weigh(
    table: Table,
    rows: Rows,
    options: SampleOptions,
    progress: Progress = SILENT,
    classes: Classes | None = None,
) -> Weighed:
    """Compute the Lewis weights of ``rows``, which are read from ``table``."""
    aim = weights_tol(options.solver.tol, options.n_samples, table)
    solution = solve_and_warn(rows, options.p, options.solver, progress, aim)
    size = sample_size(options.n_samples, solution.iterate.basis.rank, table)
    if classes is not None:
        size = min(max(size, len(classes)), table.n_units)
    return Weighed(table, solution, rows, solution.iterate.weights(), size, classes)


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
