"""The best loss of a small table as it is stored, in exact rational arithmetic."""

from fractions import Fraction

import numpy as np

# Moves each target by so little that no loss shows it, and so parts all ties.
_NUDGE = Fraction(1, 2**400)


def rational(values):
    return np.vectorize(lambda value: Fraction(float(value)), otypes=[object])(values)


def loss(r, p, quantile, weights):
    """Return the loss of LpRegressor, without its root."""
    if p == np.inf:
        return max(abs(r))
    quantile = Fraction(quantile)
    return sum(
        w * abs(quantile - (e < 0)) * abs(e) ** p
        for w, e in zip(weights, r, strict=True)
    )


def _pivot(table, row, column):
    """Make one column of a tableau a unit vector, by row operations."""
    table[row] /= table[row, column]
    for other in np.flatnonzero(table[:, column]):
        if other != row:
            table[other] -= table[other, column] * table[row]


def echelon(A):
    """Return independent rows that span the columns of A, and their pivots."""
    table, pivots = A.T.copy(), {}
    for row in range(len(table)):
        if len(entries := np.flatnonzero(table[row])):
            pivots[row] = entries[0]
            _pivot(table, row, entries[0])
    return table[list(pivots)], list(pivots.values())


def best_loss(A, y, p, quantile, weights):
    """Minimise `loss` for p = 1, for p = inf, or for p = 2 with the quantile 1/2."""
    span, pivots = echelon(A)
    if p == 2:
        system = (span * weights) @ np.vstack([span, y]).T
        for row in range(len(span)):
            _pivot(system, row, row)
        return loss(y - system[:, -1] @ span, p, quantile, weights)
    if p == 1:
        return _best_quantile_loss(span, pivots, y, Fraction(quantile), weights)
    return _least_largest_error(span, pivots, y)


def _best_quantile_loss(span, on_fit, y, quantile, weights):
    """Go from vertex to vertex, as Barrodale and Roberts do."""
    nudged = y + _NUDGE * rational(np.random.default_rng(0).random(len(y)))
    r = nudged - nudged[on_fit] @ span
    while True:
        slopes = weights * np.array([(quantile - (e < 0)) * (e != 0) for e in r])
        # How fast the loss changes as the fit leaves one of its rows, up or down.
        gains, own = span @ slopes, weights[on_fit]
        rates = np.array([own * (1 - quantile) - gains, own * quantile + gains])
        side, row = np.unravel_index(np.argmin(rates), rates.shape)
        if (rate := rates[side, row]) >= 0:
            return loss(y - y[on_fit] @ span, 1, quantile, weights)
        moves = span[row] * (1 - 2 * int(side))
        ahead = [i for i in np.flatnonzero(moves) if r[i] / moves[i] > 0]
        for met in sorted(ahead, key=lambda i: r[i] / moves[i]):
            if (rate := rate + weights[met] * abs(moves[met])) >= 0:
                break
        r, on_fit[row] = r - r[met] / moves[met] * moves, met
        _pivot(span, row, met)


def _least_largest_error(span, pivots, y):
    """Maximise y'u with span @ u = 0 and sum(abs(u)) <= 1, by the simplex method."""
    (rank, n_rows), one = span.shape, Fraction(1)
    table = np.full((rank + 2, 2 * n_rows + 2), Fraction(0))
    table[:rank, :-2], table[-2], table[-1, :-2] = np.c_[span, -span], one, np.r_[-y, y]
    basic = [*pivots, 2 * n_rows]
    for row, column in enumerate(pivots):
        _pivot(table, row, column)
    while len(gaining := np.flatnonzero(table[-1, :-1] < 0)):
        column = gaining[0]  # Bland's rule, which cannot cycle.
        rows = np.flatnonzero(table[:-1, column] > 0)
        row = min(rows, key=lambda i: (table[i, -1] / table[i, column], basic[i]))
        basic[row] = column
        _pivot(table, row, column)
    return table[-1, -1]
