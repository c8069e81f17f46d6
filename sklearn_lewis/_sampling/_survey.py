"""One read of all rows: the loss of a fit, its gradient, and a sample to improve it.

The sample joins independent draws. One follows the Lewis weights. One favours the rows
that hold the fit in place, which at p = 1 are the nearest. For a quantile other than
the median, a third favours those that pull hardest, which are the few beyond it.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._draw import Lottery
from .._regression import merge_power_sums, power_sum
from .._rows import WORKSPACE_FLOATS, Chunk, Layout, MemoryRows, add
from .._types import Matrix, Vector
from ._objective import Objective
from ._taken import Population, Sample, Taken


@dataclass(frozen=True)
class Survey:
    norm: float  # Of the `Objective.costs`.
    largest: float  # Of them.
    pull: Vector  # Minus the gradient of the loss, for the features and a one.
    ties: Vector  # The weighted sum of the rows on the fit, if there are many.
    totals: Vector  # Of `Objective.totals`.
    sample: Sample


def first_sample(population: Population, lottery: Lottery) -> Sample:
    """Draw by the Lewis weights alone."""
    if population.table.codes is not None:
        counts = _group_counts(population, lottery, [population.scores])
        return _group_sample(
            population.reduce(lambda rows, _: _members(rows, counts)), counts
        )

    def on_rows(rows: Taken, X: Any) -> Any:
        start = rows.positions[0]
        priorities = lottery.priorities(start, [rows.scores * (rows.given > 0)])
        return lottery.shortlist(start, priorities, rows.__getitem__)

    return _row_sample(population.reduce(on_rows))


def survey(
    population: Population, fit: Objective, lottery: Lottery, error: float
) -> Survey:
    """Read the rows once, or twice if they are in groups.

    ``error`` is about how far the fit is off, per unit of a row's length.
    """
    if population.table.codes is not None:
        return _survey_groups(population, fit, lottery)

    def on_chunk(
        chunk: Chunk, given: Vector, lengths: Vector, scores: Vector
    ) -> tuple[Any, Matrix]:
        x, factors = scaled_residuals(fit, chunk)
        stiffness = fit.stiffness(x, factors)
        slopes = x * stiffness * fit.loss.tilt(x)
        holds = lengths * stiffness
        if fit.loss.p == 1:  # Flat over the rows that may cross, and then steep.
            holds = 1 / (1 / (holds * holds) + error**2)
        draws = [scores, lengths * holds]
        if len(lottery.counts) > 2:
            draws.append(lengths * np.abs(slopes))
        if chunk.log_scale is not None:
            draws = [draw * (given > 0) for draw in draws]
        sums = _sums(fit, chunk, x, factors, slopes, given)
        return sums, lottery.priorities(chunk.start, draws)

    def on_rows(rows: Taken, X: Any) -> tuple[Any, Any]:
        sums, priorities = _over_features(fit, rows, X, on_chunk, len(lottery.counts))
        return sums, lottery.shortlist(rows.positions[0], priorities, rows.__getitem__)

    (costs, *sums), listed = population.reduce(on_rows, _pair_merger(fit))
    return _finished(fit, costs, *sums, sample=_row_sample(listed))


def _survey_groups(population: Population, fit: Objective, lottery: Lottery) -> Survey:
    lengths, n_groups = population.lengths, population.table.n_units

    def squares(chunk: Chunk, *_: Vector) -> tuple[None, Matrix]:
        return None, np.square(scaled_residuals(fit, chunk)[0])[:, None]

    def by_group(rows: Taken, X: Any) -> Vector:
        found = _over_features(fit, rows, X, squares, 1)[1][:, 0]
        assert rows.codes is not None
        return np.bincount(rows.codes, found, n_groups).astype(np.float64)

    norms = np.sqrt(population.reduce(by_group))
    per_group = fit.stiffness(norms, 1.0)
    draws = [
        population.scores,
        lengths * lengths * per_group,
        lengths * norms * per_group,
    ]
    counts = _group_counts(population, lottery, draws[: len(lottery.counts)])

    def on_chunk(chunk: Chunk, given: Vector, *_: Vector) -> tuple[Any, Matrix]:
        x, factors = scaled_residuals(fit, chunk)
        own = per_group[chunk.groups] if fit.takes_groups else fit.stiffness(x, factors)
        sums = _sums(fit, chunk, x, factors, x * own * fit.loss.tilt(x), given)
        return sums, np.empty((len(x), 0))

    def on_rows(rows: Taken, X: Any) -> tuple[Any, Taken]:
        return _over_features(fit, rows, X, on_chunk, 0)[0], _members(rows, counts)

    (costs, *sums), members = population.reduce(on_rows, _pair_merger(fit))
    costs = power_sum(norms, fit.power) if fit.takes_groups else costs
    return _finished(fit, costs, *sums, sample=_group_sample(members, counts))


def scaled_residuals(fit: Objective, chunk: Chunk) -> tuple[Vector, Any]:
    """Return the objective's ``x`` for rows of ``[features, 1, y]``, and factors."""
    x = chunk.times(np.append(-fit.coef, 1.0)) / fit.unit
    if chunk.log_scale is None:
        return x, 1.0
    factors = np.exp(chunk.log_scale)
    return x * factors, factors


def _sums(
    fit: Objective, chunk: Chunk, x: Vector, factors: Any, slopes: Vector, given: Vector
) -> tuple[Any, Vector, Vector, Vector]:
    features = replace(chunk, y=None)
    ties: Vector = np.zeros(0)
    if fit.has_ties:
        ties = features.weighted_sum(fit.on_the_fit(x) * given)
    return (
        power_sum(fit.costs(x, factors), fit.power),
        features.weighted_sum(slopes * factors),
        ties,
        np.array([column.sum() for column in fit.totals(x, factors, given).T]),
    )


def _merger(fit: Objective) -> Callable[[Any, Any], Any]:
    def merge(left: Any, right: Any) -> Any:
        if left is None:
            return None
        return merge_power_sums(left[0], right[0], fit.power), *add(left[1:], right[1:])

    return merge


def _pair_merger(fit: Objective) -> Callable[[Any, Any], Any]:
    return lambda left, right: (_merger(fit)(left[0], right[0]), left[1] + right[1])


def _over_features(
    fit: Objective, rows: Taken, X: Any, function: Callable[..., Any], width: int
) -> tuple[Any, Matrix]:
    """Apply ``function(chunk, given, lengths, scores)`` to the rows' features."""

    def run(rows: Taken, X: Any) -> tuple[Any, Matrix]:
        # Products with a vector suit the longest chunks.
        layout = Layout(len(rows), precision=np.zeros(1))
        log_scale = rows.log_factors if rows.log_factors.any() else None
        whole = Chunk(X, True, rows.y, log_scale, rows.codes, int(rows.positions[0]))
        return MemoryRows(whole, layout).reduce_and_map(
            function,
            rows.given,
            rows.lengths,
            rows.scores,
            combine=_merger(fit),
            width=width,
        )

    if not fit.is_transformed:
        return run(rows, X)
    # The steps get copies, a part at a time, since they may work in place.
    n_parts = min(X.size // WORKSPACE_FLOATS + 1, len(rows))
    parts = (rows[index] for index in np.array_split(np.arange(len(rows)), n_parts))
    sums, mapped = zip(
        *(run(part, fit.features(part.X)) for part in parts), strict=True
    )
    return functools.reduce(_merger(fit), sums), np.concatenate(mapped)


def _finished(fit: Objective, costs: Any, *sums: Vector, sample: Sample) -> Survey:
    top, total = costs
    return Survey(
        top * total ** (1 / fit.power), top, sums[0], sums[1], sums[2], sample
    )


def _row_sample(listed: Any) -> Sample:
    index, chances = listed.drawn()
    return Sample(listed.carried[index], 1 / chances)


def _group_counts(
    population: Population, lottery: Lottery, draws: list[Vector]
) -> Vector:
    """Return how many groups each one stands for, which is 0 if it is not drawn."""
    priorities = lottery.priorities(0, [draw * population.has_weight for draw in draws])
    listed = lottery.shortlist(0, priorities, lambda index: index)
    index, chances = listed.drawn()
    counts = np.zeros(len(priorities))
    counts[listed.positions[index]] = 1 / chances
    return counts


def _members(rows: Taken, counts: Vector) -> Taken:
    return rows[np.flatnonzero(counts[rows.codes] * rows.given)]


def _group_sample(members: Taken, counts: Vector) -> Sample:
    return Sample(members, counts[members.codes])
