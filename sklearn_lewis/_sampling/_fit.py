"""The sampled fit, from the table to the fitted model."""

import numpy as np

from .._losses import LpLoss
from .._progress import Progress
from .._rows import Table, borrowed_threads
from ._learner import Learner
from ._lewis_sample import SampleOptions, Weighed, weigh
from ._local_lp import P_FOR_INFINITY
from ._sample import Model, Population, SampledFit
from ._top_ups import fit_with_top_ups
from ._unknown_loss import fit_by_residuals


def sampling_p(p: float) -> float:
    """Return the exponent of the Lewis weights, which must be finite."""
    return P_FOR_INFINITY if p == np.inf else p


def fit_on_sample(
    table: Table,
    loss: LpLoss,
    intercept: bool,
    options: SampleOptions,
    learner: Learner[Model],
    progress: Progress,
) -> tuple[SampledFit[Model], Weighed]:
    """Weigh the rows for this lp loss, and fit the learner on samples of them."""
    known = learner.known_loss or loss
    # Any other loss takes the roots of the weights as its rows' factors, like p = 2.
    scaled_like = known if isinstance(known, LpLoss) else LpLoss(2.0)
    with borrowed_threads():
        rows = table.rows(
            loss.p, intercept=intercept, target=True, group_loss=loss.group_loss
        )
        weighed = weigh(table, rows, options, progress)
        per_unit = weighed.lengths(), weighed.scores()
        factors = table.log_factors(scaled_like.p, scaled_like.group_loss)
    population = Population(
        table, learner.container, learner.handling, factors, *per_unit
    )
    if learner.known_loss is None:
        best = fit_by_residuals(population, weighed, loss, options, learner, progress)
    else:
        best = fit_with_top_ups(population, weighed, known, options, learner, progress)
    return best, weighed
