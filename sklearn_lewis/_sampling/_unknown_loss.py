"""Fit an estimator whose loss is not known, and add the rows that it serves worst."""

import math
from dataclasses import replace

import numpy as np

from .._draw import Draw, draw
from .._objective import LpLoss, lp_norm, residual_norms
from .._progress import Progress
from .._rows import Table, borrowed_threads, map_values, persist_on_cluster
from .._types import Values
from ._learner import Learner
from ._lewis_sample import SampleOptions, Weighed, eligible_scores
from ._sample import Model, Population, SampledFit, sample_of
from ._size import count_eligible


def fit_by_residuals(
    population: Population,
    weighed: Weighed,
    loss: LpLoss,
    options: SampleOptions,
    learner: Learner[Model],
    progress: Progress,
) -> SampledFit[Model]:
    """Return the last fit. The top-ups share half of its sample."""
    table, size, first = population.table, weighed.size, weighed.size
    is_whole = size >= count_eligible(table)
    if options.n_top_ups and not is_whole:
        first = min(max(size // 2, 2 * weighed.rank, 1), size)
    excess = 0.0 if is_whole else np.nan

    def fit(units: Draw) -> SampledFit[Model]:
        model = learner.fit(sample := sample_of(units, population), None)
        progress.report_fit(len(sample.rows), excess)
        return SampledFit(model, sample.rows.positions, excess)

    with borrowed_threads():
        units = weighed.draw(first, options.rng)
    fitted = fit(units)
    for n_left in range((options.n_top_ups or 0) * (first < size), 0, -1):
        if progress.was_stopped:
            break
        with borrowed_threads():
            norms = _norms(table, learner.predict(fitted.model), loss)
            count = math.ceil((size - len(units.positions)) / n_left)
            units = _topped_up(units, norms, count, table, options)
        fitted = fit(units)
    return fitted


def _norms(table: Table, predictions: Values, loss: LpLoss) -> Values:
    """Return the norm of each unit's residuals, from a table of those alone."""
    residuals = (table.y - predictions)[:, None]
    errors = replace(table, X=residuals, precision=table.precision[:1])
    return persist_on_cluster(residual_norms(errors.with_max_weight_one(), loss))


def _topped_up(
    units: Draw, norms: Values, count: int, table: Table, options: SampleOptions
) -> Draw:
    """Draw more units, by their shares of the loss."""
    top, p = lp_norm(norms, np.inf), options.p
    if count <= 0 or top == 0:
        return units
    shares = eligible_scores(map_values(lambda _, x: (x / top) ** p, norms), table)
    # A unit may be drawn again unless its probability is 1: the draws are independent.
    chances = units.all_probabilities
    scores = map_values(lambda _, share, old: share * (old < 1), shares, chances)
    return units.joined(draw(scores, count, options.rng))
