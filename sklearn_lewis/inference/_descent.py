"""A test that coefficients are not the fit of the rows that came with them.

It takes one step down the gradient. If the loss then falls by more than the fit's
proven gap allows, that proves other rows, targets or weights than those of the fit.
"""

import numpy as np

from .._objective import LpLoss, lp_norm
from .._types import NEGLIGIBLE_GAP, TERM_NOISE, Vector
from ._sandwich import Regressors


def has_better_fit(
    regressors: Regressors, loss: LpLoss, coef: Vector, gap: float
) -> bool:
    """Say whether a step shows the excess of ``coef`` to be well above ``gap``."""
    table, both = regressors.table, np.append(-coef, 1)
    rows = table.rows(intercept=regressors.intercept, target=True)
    weights = table.row_weights()
    r = rows.map(lambda chunk: chunk.times(both)) * (weights > 0)
    if not (unit := np.abs(r).max()):
        return False
    r /= unit
    factors = weights ** (1 / loss.p)
    norm = lp_norm(factors * loss.costs(r), loss.p)
    gradient = regressors.Y.T @ (weights * loss.gradient(r, np.zeros(len(r))))

    def falls_by(share: float) -> bool:
        # If any step on this line gains that share of a quadratic loss, then so does
        # the one whose first-order gain is twice as much.
        with np.errstate(all="ignore"):
            length = 2 * share * np.power(norm, loss.p) / (gradient @ gradient)
            moved = r + regressors.Y @ (length * gradient)
            return bool(
                lp_norm(factors * loss.costs(moved), loss.p) < (1 - share) * norm
            )

    # Below an excess of 1 / n_rows, the fits differ by about a standard error at most.
    share = gap + NEGLIGIBLE_GAP + 1 / np.count_nonzero(weights)
    if not falls_by(share):
        return False
    terms = rows.map(lambda chunk: chunk.sizes().times(np.abs(both)))
    rounding = TERM_NOISE * len(both) * lp_norm(factors * terms, loss.p) / unit
    return falls_by(share + rounding / norm)
