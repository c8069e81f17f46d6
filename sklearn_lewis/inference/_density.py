"""The curvature of an lp loss below p = 2, which lies in the residuals near 0."""

import numpy as np
from scipy.stats import norm

from .._objective import LpLoss
from .._types import Vector

# The fit at a row of leverage h is about as precise as a mean of 4 / h rows.
_ROWS_PER_INVERSE_LEVERAGE = 4
_GRID = 12  # The number of sample sizes between which bandwidths are interpolated.

# The largest leverage that leaves a density. With fewer than six rows per coefficient,
# or none beyond the quantile, the errors of simulated fits are 1.5 to 4 times too
# large.
_MOST_LEVERAGE = 0.17

# The largest share of the window that may be tied on the fit, for a density to exist.
_MOST_TIED = 0.35

# The rows that a fit crosses from sample to sample, per standard deviation of the count
# below it. A step between values of the target that holds fewer does no harm.
_WOBBLE = 1.25

# The central part of one step of the target, which under an even density holds the same
# share of that step's residuals, and the relative error allowed in that share.
_CENTRE, _MOST_RIPPLE = 0.25, 0.1

# The least standard deviation of the fitted values, in steps of the target. With less,
# the fit sticks to a step in many samples, if not in the one at hand.
_LEAST_SMEAR = 0.6


def smoothed_curvatures(
    loss: LpLoss, r: Vector, leverage: Vector, counts: Vector
) -> Vector | None:
    """Return the change of the gradient across a window, or None if ties fill that.

    The method is Powell's (1991), with the width of Hall and Sheather (1988). Rows on
    the fit must have residuals of exactly 0. Each row stands for ``counts`` copies, and
    has the ``leverage`` of one.
    """
    n_rows, is_off = counts.sum(), r != 0
    share = (
        loss.quantile
        if loss.p == 1
        else np.clip(counts @ (r < 0) / n_rows, 1e-3, 1 - 1e-3)
    )
    sizes = np.geomspace(1, n_rows, _GRID)
    windows = _windows(share, sizes)
    n_tied = counts @ (~is_off - leverage)  # The fit itself passes through the others.
    if not is_off.any() or (
        loss.p == 1 and n_tied > max(_MOST_TIED * 2 * windows[-1] * n_rows, 1)
    ):
        return None
    others, ends = _in_order(r[is_off], counts[is_off])
    places = (
        counts @ (r < 0) + np.rint(np.outer([-1, 1], windows) * ends[-1]) - [[1], [0]]
    )
    below, above = others[np.searchsorted(ends, places.clip(0, ends[-1] - 1), "right")]
    half = np.maximum((above - below) / 2, np.abs(others).min())
    log_sizes = np.log(_ROWS_PER_INVERSE_LEVERAGE / np.maximum(leverage, 1e-300))
    widths = np.interp(log_sizes, np.log(sizes), half)
    smoothed = (loss.gradient(r, widths) - loss.gradient(r, -widths)) / (2 * widths)
    if loss.p > 1:
        return smoothed
    # Over a wide window the mean density is below the central one, as a normal's is.
    spans = norm.ppf(share + windows) - norm.ppf(share - windows)
    peaks = norm.pdf(norm.ppf(share)) * spans / (2 * windows)
    smoothed *= np.interp(log_sizes, np.log(sizes), peaks)
    # The fit passes through some rows by construction. They say nothing of the density,
    # so each counts only by its leverage, which is 1 for the only row of a level.
    return smoothed * np.where(is_off, 1, np.minimum(leverage, 1))


def crowded_rows(quantile: float, leverage: Vector) -> np.ndarray:
    """Say around which rows the fit passes through too many to leave a density."""
    return leverage > min(_MOST_LEVERAGE, 0.9 * min(quantile, 1 - quantile))


def sticks_to_steps(
    y: Vector, r: Vector, quantile: float, rank: int, counts: Vector
) -> bool:
    """Say whether the steps between the values of ``y`` show in the residuals near 0.

    They do not if the fit varies enough to smear them, or if they are smaller than its
    own error. Otherwise the fit sticks to a clump of residuals, and is far from normal.
    """
    wobble = _WOBBLE * np.sqrt(quantile * (1 - quantile) * counts.sum() * rank)
    if len(gaps := np.diff(values := np.unique(y))) < 1:
        return False
    sizes, n_near = np.abs(r), min(int((wobble + rank) / counts.mean()), len(r) - 1)
    nearest = np.argpartition(sizes, n_near)[: n_near + 1]
    places = np.searchsorted(values, y[nearest]).clip(max=len(gaps) - 1)
    half_step = np.median(gaps[places]) / 2
    # The fit passes through as many rows as its rank, whatever the target.
    n_within, n_central = (
        counts @ (sizes < share * half_step) - rank for share in (1, _CENTRE)
    )
    if n_within <= wobble:
        return False
    if np.sqrt(np.cov(y - r, aweights=counts, ddof=0)) < _LEAST_SMEAR * 2 * half_step:
        return True
    noise = 3 * np.sqrt(_CENTRE * (1 - _CENTRE) / n_within)
    return bool(abs(n_central / n_within - _CENTRE) > _MOST_RIPPLE * _CENTRE + noise)


def _in_order(values: Vector, counts: Vector) -> tuple[Vector, Vector]:
    """Return the values sorted, and how many copies there are up to each."""
    order = np.argsort(values)
    return values[order], np.cumsum(counts[order])


def _windows(share: float, counts: Vector) -> Vector:
    """Return the share of the rows to take on each side of a quantile."""
    score = norm.ppf(share)
    cube = norm.ppf(0.975) ** 2 * 1.5 * norm.pdf(score) ** 2 / (2 * score**2 + 1)
    return np.minimum((cube / counts) ** (1 / 3), 0.75 * min(share, 1 - share))
