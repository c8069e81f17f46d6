"""Fit on a Lewis sample, and top it up with the rows that the fit serves worst."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._draw import draw
from .._progress import Progress
from .._regression import Loss, lp_norm, residual_norms
from .._rows import Table, borrowed_threads, map_values, persist_on_cluster
from .._types import Indices, Values, Vector
from ._lewis_sample import (
    LewisSample,
    SampleOptions,
    draw_lewis_sample,
    eligible_scores,
    weighted_rows,
)


def sampling_p(p: float) -> float:
    """Return the finite exponent of the Lewis weights and the top-ups for a loss."""
    return 32.0 if p == np.inf else p


def fit_on_sample(
    table: Table,
    loss: Loss,
    intercept: bool,
    options: SampleOptions,
    fit: Callable[[Indices, Vector], Any],
    predict: Callable[[Any], Values],
    progress: Progress,
) -> tuple[Any, LewisSample]:
    """Return the last ``fit(positions, weights)``, and the sample that it was given.

    ``predict`` maps a result of ``fit`` to all rows. Neither runs on borrowed threads.
    """
    with borrowed_threads():  # At an infinite loss.p, sample weights only remove rows.
        rows = table.rows(
            loss.p, intercept=intercept, target=True, group_loss=loss.group_loss
        )
        sample = draw_lewis_sample(table, rows, options, progress)
    fitted = fit(sample.positions, sample.weights)
    for n_left in range(options.n_top_ups if sample.has_room else 0, 0, -1):
        if progress.was_stopped:
            break
        residuals = (table.y - predict(fitted))[:, None]
        errors = replace(table, X=residuals, precision=table.precision[:1])
        with borrowed_threads():
            norms = residual_norms(errors.with_max_weight_one(), loss)
            sample = _top_up(sample, norms, table, options, n_left)
        fitted = fit(sample.positions, sample.weights)
    return fitted, sample


def _top_up(
    sample: LewisSample,
    norms: Values,
    table: Table,
    options: SampleOptions,
    n_left: int,
) -> LewisSample:
    """Draw for one of ``n_left`` parts of the room, by each unit's share of loss."""
    count = math.ceil((sample.most_units - len(sample.units.positions)) / n_left)
    norms, p = persist_on_cluster(norms), options.p
    top = lp_norm(norms, np.inf)
    if count <= 0 or top == 0:
        return sample
    shares = eligible_scores(map_values(lambda _, x: (x / top) ** p, norms), table)
    # Only certain units are left out, so that the draws are independent. They overlap.
    chances = sample.units.all_probabilities
    scores = map_values(lambda _, share, old: share * (old < 1), shares, chances)
    units = sample.units.joined(draw(scores, count, options.rng))
    positions, weights = weighted_rows(units, table)
    return replace(sample, units=units, positions=positions, weights=weights)
