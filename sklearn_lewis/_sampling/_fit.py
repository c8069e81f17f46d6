"""The sampled fit, from the table to the fitted model."""

import numpy as np

from .._objective import HuberLoss, Loss, LpLoss
from .._progress import Progress
from .._rows import Table, borrowed_threads
from ._classes import Classes
from ._learner import Learner
from ._lewis_sample import SampleOptions, Weighed, weigh
from ._local_lp import P_FOR_INFINITY
from ._sample import Model, Population, SampledFit
from ._size import warn_if_raised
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
    classes: Classes | None = None,
) -> tuple[SampledFit[Model], Weighed]:
    """Weigh the rows for this lp loss, and fit the learner on samples of them.

    The target has a part in the weights, unless it holds the numbers of ``classes``.
    """
    with borrowed_threads():
        rows = table.rows(
            loss.p,
            intercept=intercept,
            target=classes is None,
            group_loss=loss.group_loss,
        )
        weighed = weigh(table, rows, options, progress, classes)
        population = _population(weighed, learner, learner.known_loss or loss)
    warn_if_raised(options.n_samples, weighed.size, weighed.rank, table)
    if (known := learner.known_loss) is None:
        best = fit_by_residuals(population, weighed, loss, options, learner, progress)
    else:
        best = fit_with_top_ups(population, weighed, known, options, learner, progress)
    return best, weighed


def _population(weighed: Weighed, learner: Learner[Model], loss: Loss) -> Population:
    # Any loss but an lp loss has the roots of the weights as its rows' factors.
    like = loss if isinstance(loss, LpLoss) else LpLoss(2.0)
    factors = weighed.table.log_factors(like.p, like.group_loss)
    # A loss that is nearly quadratic needs the rows' leverage, whatever p they were
    # weighed for. Lewis weights are near that, and squared lengths only at p = 2.
    has_own_p = isinstance(loss, LpLoss | HuberLoss)
    lengths = weighed.lengths() if has_own_p else weighed.root_weights()
    return Population(
        weighed.table,
        learner.container,
        learner.handling,
        factors,
        lengths,
        weighed.scores(),
    )
