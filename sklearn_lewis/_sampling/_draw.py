"""Step 2: draw rows or groups from the population, and bring them into memory."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._draw import Draw, PriorityDraw, Shortlist, draw
from .._objective import lp_norm, residual_norms
from .._rows import Table, map_values, persist_on_cluster, positions_within
from .._types import Values, Vector
from ._sample import Population, Sample
from ._weigh import SampleOptions, eligible_scores, positions_and_weights, sampling_p


def sample_of(units: Draw, population: Population) -> Sample:
    """Take the rows of positive weight in units that have been drawn."""
    positions, weights = positions_and_weights(units, population.data)

    def pick(rows: Sample, _: object) -> Sample:
        return rows[positions_within(positions, rows.positions[0], len(rows))]

    sample = population.reduce(pick)
    return sample.with_counts(weights / sample.sample_weight)


def priority_sample(population: Population, draw: PriorityDraw) -> Sample:
    """Draw by the Lewis weights alone, and take the rows in the same read."""
    if population.data.has_groups:
        counts = group_counts(population, draw, [population.scores])
        return population.reduce(lambda rows, _: group_members(rows, counts))

    is_weighted = population.data.sample_weight is not None

    def on_rows(rows: Sample, _: object) -> Shortlist:
        start = rows.positions[0]
        scores = rows.scores * (rows.sample_weight > 0) if is_weighted else rows.scores
        priorities = draw.priorities(start, [scores])
        return draw.shortlist(start, priorities, rows.__getitem__)

    return drawn_rows(population.reduce(on_rows))


def drawn_rows(listed: Shortlist) -> Sample:
    """Return the drawn rows of a shortlist, with their inverse probabilities."""
    index, chances = listed.drawn()
    return listed.carried[index].with_counts(1 / chances)


def group_counts(
    population: Population, draw: PriorityDraw, scores: Sequence[Vector]
) -> Vector:
    """Return how many groups each one stands for, which is 0 if it is not drawn."""
    priorities = draw.priorities(0, [score * population.has_weight for score in scores])
    listed = draw.shortlist(0, priorities, lambda index: index)
    index, chances = listed.drawn()
    counts = np.zeros(len(priorities))
    counts[listed.positions[index]] = 1 / chances
    return counts


def group_members(rows: Sample, counts: Vector) -> Sample:
    """Return the rows of positive weight in the groups that have a count."""
    members = rows[np.flatnonzero(counts[rows.codes] * rows.sample_weight)]
    return members.with_counts(counts[members.codes])


def with_large_residuals(
    units: Draw, count: int, table: Table, predictions: Values, options: SampleOptions
) -> Draw:
    """Add ``count`` draws of units, by their shares of the lp loss at a fit."""
    residuals = (table.y - predictions)[:, None]
    errors = replace(table, X=residuals, precision=table.precision[:1], categories=())
    loss = options.weighed_for
    norms = persist_on_cluster(residual_norms(errors.with_max_weight_one(), loss))
    top, p = lp_norm(norms, np.inf), sampling_p(loss.p)
    if count <= 0 or top == 0:
        return units
    shares = eligible_scores(map_values(lambda _, x: (x / top) ** p, norms), table)
    # A unit may be drawn again unless its probability is 1: the draws are independent.
    chances = units.all_probabilities
    scores = map_values(lambda _, share, old: share * (old < 1), shares, chances)
    return units.joined(draw(scores, count, options.rng))
