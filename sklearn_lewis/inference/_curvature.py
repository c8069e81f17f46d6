"""Each row's curvature under the loss, with kinks smoothed.

Below p = 2 the curvature lies in the rows near the fit. It is the change of the
gradient across a window, as by Powell (1991), of the width of Hall and Sheather (1988).
"""

import numpy as np
from scipy.stats import norm

from .._objective import LpLoss
from .._types import Vector

# The fit at a row of leverage h is about as precise as a mean of this / h rows.
_ROWS_PER_INVERSE_LEVERAGE = 4
_GRID = 12  # The widths are interpolated between so many counts of rows.

# There is no density if more than this share of the window lies on the fit.
_MOST_TIED = 0.35


def curvatures(loss: LpLoss, r: Vector, leverage: Vector) -> Vector | None:
    """Return the second derivatives, or None if ties leave the residuals no density.

    Rows on the fit must have residuals of exactly 0.
    """
    if loss.p >= 2:
        return loss.curvature(r, np.zeros(len(r)))
    share = loss.quantile if loss.p == 1 else np.clip(np.mean(r < 0), 1e-3, 1 - 1e-3)
    counts = np.geomspace(1, len(r), _GRID)
    windows = _windows(share, counts)
    n_tied = np.count_nonzero(r == 0) - leverage.sum()  # The fit itself explains these.
    if not r.any() or (
        loss.p == 1 and n_tied > max(_MOST_TIED * 2 * windows[-1] * len(r), 1)
    ):
        return None
    others = np.sort(r[r != 0])
    places = np.rint(np.outer([-1, 1], windows) * len(others))
    places = np.clip(
        np.searchsorted(others, 0) + places - [[1], [0]], 0, len(others) - 1
    )
    below, above = others[places.astype(np.intp)]
    own = np.log(_ROWS_PER_INVERSE_LEVERAGE / np.maximum(leverage, 1e-300))
    half = np.maximum((above - below) / 2, np.abs(others).min())
    widths = np.interp(own, np.log(counts), half)
    smoothed = (loss.gradient(r, widths) - loss.gradient(r, -widths)) / (2 * widths)
    if loss.p > 1:
        return smoothed
    # The fit passes through some rows by construction. They say nothing of the density,
    # so each counts only by its leverage, which is 1 for the only row of a level.
    return smoothed * np.where(r == 0, np.minimum(leverage, 1), 1)


def _windows(share: float, counts: Vector) -> Vector:
    """Return the share of the rows to take on each side of a quantile."""
    score = norm.ppf(share)
    cube = norm.ppf(0.975) ** 2 * 1.5 * norm.pdf(score) ** 2 / (2 * score**2 + 1)
    return np.minimum((cube / counts) ** (1 / 3), 0.75 * min(share, 1 - share))
