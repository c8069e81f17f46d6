"""Step 1: weigh the rows, and turn their Lewis weights into chances of being drawn."""

import math
from dataclasses import dataclass

import numpy as np

from .._draw import SMALLEST_SCORE, Draw, draw
from .._input import Classes, Data
from .._objective import LpLoss
from .._progress import SILENT, Progress
from .._rows import (
    Rows,
    Table,
    borrowed_threads,
    concatenate,
    map_values,
    positions_within,
    reduce_partitions,
    reduce_values,
    take_values,
)
from .._types import Indices, SolverOptions, Values, Vector
from .._weights import Solution, Weighing, sensitivity_bounds, solve_and_warn
from ._size import sample_size, weights_tol

# The p that stands in for infinity. Beyond it the Lewis weights hardly change.
P_FOR_INFINITY = 32.0

# The share of a sample that is spread evenly. It bounds the sample weights.
_UNIFORM_SHARE = 0.1

# The largest share of the units in a default sample. It is fitted several times, so a
# larger one would cost more than one fit of them all.
_MOST_SHARE = 0.25

# The scores of a unit that must be drawn and, higher, of one that brings in a class.
_CERTAIN_SCORE = 1 / SMALLEST_SCORE
_CLASS_SCORE = 1e20 * _CERTAIN_SCORE


def sampling_p(p: float) -> float:
    """Return the exponent of the Lewis weights, which must be finite."""
    return P_FOR_INFINITY if p == np.inf else p


@dataclass(frozen=True)
class SampleOptions:
    """The user's choices for a sample, all checked."""

    weighed_for: LpLoss  # The loss that the Lewis weights are those of.
    intercept: bool  # Whether they are computed with a column of ones appended.
    target: bool  # Whether they are computed with y appended.
    n_samples: int | float | None  # A count, a fraction, or None for "auto".
    solver: SolverOptions
    rng: np.random.Generator
    n_top_ups: int | None = 0  # None is "auto".
    max_excess: float | None = None
    is_lean: bool = False  # Whether top-ups can make up for a smaller "auto" size.
    may_fit_all: bool = False  # Whether the estimator may be fitted on all rows.

    @property
    def is_default(self) -> bool:
        """Whether the user has left both the size and the top-ups to us."""
        return self.n_samples is None and self.n_top_ups is None

    def is_too_large(self, size: int, n_eligible: int) -> bool:
        """Say whether a sample of this size would save next to nothing."""
        return size >= n_eligible or (
            self.is_default and size > _MOST_SHARE * n_eligible
        )


@dataclass(frozen=True)
class Importance:
    """The Lewis weight of each unit (row or group), and the draws that follow."""

    data: Data
    rows: Rows  # The matrix whose Lewis weights these are.
    solution: Solution[Weighing]
    lewis_weights: Values
    size: int  # The number of units to draw.
    alpha: float = 0.0  # The strength of a ridge.

    @property
    def rank(self) -> int:
        return self.solution.rank

    @property
    def certain_from(self) -> float:
        """The computed weight from which a unit is always drawn.

        A unit that alone carries a direction has an exact weight of at least 1.
        """
        return 1 / (1 + min(self.solution.iterate.error_bound, 1)) - 1e-12

    def draw(self, size: int, rng: np.random.Generator) -> Draw:
        """Draw exactly ``size`` units, so that their weighted loss is unbiased."""
        scores, always_from = self.lewis_weights, self.certain_from
        if self.data.classes is not None:
            scores, always_from = self._scores(floor=0.0), _CLASS_SCORE
        return draw(
            eligible_scores(scores, self.data),
            size,
            rng,
            uniform_share=_UNIFORM_SHARE,
            always_from=always_from,
        )

    def sensitivity_bounds(self) -> Values:
        return sensitivity_bounds(self.rows, self.solution.iterate, self.alpha)

    def scores(self) -> Values:
        """Return scores for a `PriorityDraw` that favour units as `draw` does."""
        floor = _UNIFORM_SHARE / (1 - _UNIFORM_SHARE) * self.rank / self.data.n_units
        return self._scores(max(floor, SMALLEST_SCORE))

    def _scores(self, floor: float) -> Values:
        """Return the weights plus a floor. With classes, half goes equally to each."""
        data, classes = self.data, self.data.classes
        certain_from, rank = self.certain_from, max(self.rank, 1)
        for_classes = None if classes is None else _one_unit_per_class(classes, data)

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

        shares = [] if classes is None else [_shares_of_classes(classes, data)]
        return map_values(on_block, self.lewis_weights, *shares)

    def root_weights(self) -> Values:
        """Return the roots of the weights, which are the `lengths` at p = 2."""
        return map_values(lambda _, block: np.sqrt(block), self.lewis_weights)

    def lengths(self) -> Values:
        """Return the length of each unit in the Lewis basis."""
        iterate = self.solution.iterate
        log_scale = iterate.log_scale
        return map_values(lambda _, x: np.exp(x / 2 + log_scale), iterate.log_q)


def rows_to_weigh(data: Data, options: SampleOptions) -> Rows:
    loss = options.weighed_for
    added = {"intercept": options.intercept, "target": options.target}
    return data.rows(loss.p, **added, group_loss=loss.group_loss)


def weigh(
    data: Data,
    options: SampleOptions,
    progress: Progress = SILENT,
    rows: Rows | None = None,
    guess: Values | None = None,
) -> Importance:
    """Compute the Lewis weights, and from their rank the size of the sample.

    ``rows`` are the `rows_to_weigh`, if at hand. ``guess`` is `WeightsProblem.guess`.
    """
    p, n_samples = sampling_p(options.weighed_for.p), options.n_samples
    aim = weights_tol(options.solver.tol, n_samples, data)
    with borrowed_threads():
        rows = rows or rows_to_weigh(data, options)
        solution = solve_and_warn(rows, p, options.solver, progress, aim, guess)
        # Under a ridge, the sum of the weights takes the place of the rank.
        dimension = min(math.ceil(solution.iterate.dimension), solution.rank)
        size = sample_size(n_samples, dimension, data, is_lean=options.is_lean)
        weights = solution.iterate.weights()
        return Importance(data, rows, solution, weights, size, options.solver.alpha)


def _one_unit_per_class(classes: Classes, table: Table) -> Indices:
    """Return the sorted rows or groups that bring every class into a sample."""
    rows = np.sort(classes.first_rows)
    return rows if table.codes is None else np.unique(take_values(table.codes, rows))


def _shares_of_classes(classes: Classes, table: Table) -> Values:
    """Return each unit's share of its class, scaled so that all add up to 1."""
    totals, n_groups = classes.totals, table.n_units
    per_weight = 1 / np.where(totals > 0, totals, np.inf) / np.count_nonzero(totals)

    def on_block(start: int, y: Vector, weights: Vector | float = 1.0) -> Vector:
        return per_weight[y.astype(np.intp)] * weights

    weights = [] if table.sample_weight is None else [table.sample_weight]
    by_row = map_values(on_block, table.y, *weights)
    if table.codes is None:
        return by_row
    return reduce_partitions(
        lambda _, codes, shares: np.bincount(codes, shares, n_groups),
        table.codes,
        by_row,
    )


def eligible_scores(scores: Values, table: Table) -> Values:
    """Give each unit a positive score, and those of zero sample weight none."""
    if table.sample_weight is None:
        return map_values(lambda _, block: np.maximum(block, SMALLEST_SCORE), scores)
    weights = table.sample_weight
    if table.has_groups:
        weights = table.group_sizes(positive_only=True)
    return map_values(
        lambda _, block, weight: np.maximum(block, SMALLEST_SCORE) * (weight > 0),
        scores,
        weights,
    )


def positions_and_weights(units: Draw, table: Table) -> tuple[Indices, Vector]:
    """Return the rows of positive weight in the drawn units, and their new weights."""
    positions, probabilities = units.positions, units.probabilities
    if table.has_groups:
        by_group = np.zeros(table.n_units)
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
