"""Fit an estimator whose loss is known, and refit on samples calibrated to all rows."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._draw import Lottery
from .._progress import Progress
from .._regression import Loss
from .._rows import borrowed_threads
from ._calibration import calibrated
from ._excess import estimate_excess, objective_value
from ._lewis_sample import SampleOptions, Weighed
from ._local import LocalSample
from ._objective import Objective
from ._size import count_eligible
from ._survey import first_sample, survey
from ._taken import Population, Sample, SampledFit, sample_of

# Shares of the sample: for the first fit, and for two of the draws of a survey.
_FIRST_SHARE = 0.4
_BY_WEIGHT, _BY_PULL = 0.2, 0.2

# Units per unit of rank. With fewer than the first, one plain draw gets them all. The
# second are drawn by Lewis weights if there is room, so that no rare level is missed.
_FEWEST_FOR_TOP_UPS = 6
_FEWEST_BY_WEIGHT = 12

# From this p a few units decide a fit. The next sample keeps them, lest it undo that.
_LARGE_P = 8

# At p = inf this share of the sample goes to Lewis weights and to the units kept. A
# third of it is kept at most, and at most so many per column.
_BY_WEIGHT_AT_INFINITY, _KEPT_PER_COLUMN = 0.8, 20

# With "auto", the top-ups end at this estimate of the excess, outliers aside.
_GOOD_ENOUGH = 5e-6

# Below this p, rows clumped near a fit can make its estimate far too low. So the
# estimate counts only once a refit has gained less than this.
_KINKED_BELOW = 1.2
_SMALL_GAIN = 5e-4

# An estimate must be this share of `max_excess`, and come from so many units per rank.
_MARGIN = 0.5
_FEWEST_TO_TRUST = 20
_GROWTH = 2


def fit_with_top_ups(
    population: Population,
    weighed: Weighed,
    loss: Loss,
    options: SampleOptions,
    fit: Callable[[Sample], Any],
    describe: Callable[[Any], Objective],
    progress: Progress,
) -> SampledFit:
    """Return the best of the fits. ``fit`` runs with BLAS's own threads."""
    size, rank, rng = weighed.size, max(weighed.rank, 1), options.rng
    n_eligible, limit = count_eligible(population.table), options.max_excess

    def is_plain(size: int) -> bool:
        has_room = _FEWEST_FOR_TOP_UPS * rank <= size < n_eligible
        return options.n_top_ups == 0 or not has_room

    n_planned = 0 if is_plain(size) else options.n_top_ups or _most_top_ups(loss)
    with borrowed_threads():
        if is_plain(size):
            sample = sample_of(weighed.draw(size, rng), population)
        else:
            count = min(max(int(_FIRST_SHARE * size), _FEWEST_BY_WEIGHT * rank), size)
            sample = first_sample(population, _lottery([count], rng))
    best = SampledFit(None, sample.rows.positions, np.inf, np.inf)
    is_kinked = loss.p < _KINKED_BELOW
    n_met, n_looks = 0, 2 if is_kinked and options.n_top_ups != 0 else 1
    for n_refits in itertools.count():
        model, is_trusted = fit(sample), size >= _FEWEST_TO_TRUST * rank
        if size >= n_eligible:
            return SampledFit(model, sample.rows.positions, 0.0)
        if n_refits >= n_planned and limit is not None and not n_met:
            size *= _GROWTH  # The survey draws the next sample, in case it is needed.
        with borrowed_threads():
            lottery = _lottery(_counts(size, rank, loss), rng)
            review = _Review(population, sample, describe(model), lottery, not n_refits)
            before, bulk = best.value, review.local.bulk_share()
            if best.model is None or review.improves_on(best):
                best = review.of(model, sample)
            is_good = options.n_top_ups is None and best.excess <= _GOOD_ENOUGH * bulk
            if is_kinked and best.excess:
                is_good &= before <= best.value * (1 + _SMALL_GAIN * bulk)
            is_done = is_good or n_refits >= n_planned
            if limit is not None:
                is_met = is_trusted and best.excess <= _MARGIN * limit
                n_met = (n_met + 1) * is_met
                is_done &= n_met >= n_looks
            if is_done or progress.was_stopped:
                break
            if is_plain(size):
                sample = sample_of(weighed.draw(size, rng), population)
            else:
                sample = calibrated(review.local, review.found)
            del review
    return best


class _Review:
    """What one read of all rows shows of a fit to a sample."""

    def __init__(
        self,
        population: Population,
        sample: Sample,
        fit: Objective,
        lottery: Lottery,
        is_first: bool,
    ) -> None:
        fitted = LocalSample.at(sample, fit).rescaled()
        is_rough = fit.loss.p == 1 and (is_first or fitted.fit.has_ties)
        error = fitted.plain_error() if is_rough else 0.0
        if fit.loss.p >= _LARGE_P:
            count = _n_kept(lottery.counts[0], len(fit.coef), fit.loss.p)
            lottery = replace(lottery, certain=fitted.worst_units(count))
        self.found = survey(population, fitted.fit, lottery, error)
        self.local = LocalSample.at(self.found.sample, fitted.fit)
        self.excess = estimate_excess(fitted, self.local, self.found)
        self.value = objective_value(self.local, self.found)

    def of(self, model: Any, sample: Sample) -> SampledFit:
        return SampledFit(model, sample.rows.positions, self.excess, self.value)

    def improves_on(self, best: SampledFit) -> bool:
        fit = self.local.fit
        if fit.is_transformed and fit.penalty():  # Refitted steps change its meaning.
            return self.excess <= best.excess
        return self.value <= best.value


def _n_kept(first: int, width: int, p: float) -> int:
    """Return how many of the first draw's places go to the last sample's worst units.

    The others go by Lewis weights. Without those a rare level could be left out, and
    its coefficient would then be anything.
    """
    if p < np.inf:
        return min(2 * width, first // 2)
    return min(_KEPT_PER_COLUMN * width, first // 3)


def _lottery(counts: list[int], rng: np.random.Generator) -> Lottery:
    return Lottery(counts, int(rng.integers(2**62)))


def _most_top_ups(loss: Loss) -> int:
    """Return the limit of "auto". A tail or a large p starts from a poorer fit."""
    if loss.p == np.inf:
        return 10
    return 3 if loss.p <= 4 and 0.1 <= loss.quantile <= 0.9 else 4


def _counts(size: int, rank: int, loss: Loss) -> list[int]:
    """Split the size of a sample among the draws of a survey."""
    size = max(size, _FEWEST_FOR_TOP_UPS * rank)
    first = max(int(_BY_WEIGHT * size), min(_FEWEST_BY_WEIGHT * rank, size // 2))
    if loss.p == np.inf:
        first = int(_BY_WEIGHT_AT_INFINITY * size)
    if loss.quantile == 0.5:
        return [first, size - first]
    last = int(_BY_PULL * (size - first))
    return [first, size - first - last, last]
