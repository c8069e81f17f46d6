"""Turn priority draws of rows or of groups into samples."""

from collections.abc import Sequence

import numpy as np

from .._draw import PriorityDraw, Shortlist
from .._types import Vector
from ._sample import Population, Sample, SampledRows


def first_sample(population: Population, draw: PriorityDraw) -> Sample:
    """Draw by the Lewis weights alone, in one read."""
    if population.table.codes is not None:
        counts = group_counts(population, draw, [population.scores])
        members = population.reduce(lambda rows, _: group_members(rows, counts))
        return group_sample(members, counts)

    is_weighted = population.table.sample_weight is not None

    def on_rows(rows: SampledRows, _: object) -> Shortlist:
        start = rows.positions[0]
        scores = rows.scores * (rows.given > 0) if is_weighted else rows.scores
        priorities = draw.priorities(start, [scores])
        return draw.shortlist(start, priorities, rows.__getitem__)

    return row_sample(population.reduce(on_rows))


def row_sample(listed: Shortlist) -> Sample:
    """Return the drawn rows of a list that carries its `SampledRows`."""
    index, chances = listed.drawn()
    return Sample(listed.carried[index], 1 / chances)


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


def group_members(rows: SampledRows, counts: Vector) -> SampledRows:
    """Return the rows of positive weight in the groups that were drawn."""
    return rows[np.flatnonzero(counts[rows.codes] * rows.given)]


def group_sample(members: SampledRows, counts: Vector) -> Sample:
    return Sample(members, counts[members.codes])
