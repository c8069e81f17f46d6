"""Lower and upper bounds on lp sensitivities, from Lewis weights.

For ``f = n ** (p/2 - 1)``, and ``t`` the share of a group's squared norm that lies in
its top direction (1 for a row), the sensitivity is between ``t ** (p/2) w min(1, f)``
and ``t ** (p/2) w max(1, f)``. With a ridge, ``n`` is one more than the weights' sum.
"""

import numpy as np

from .._linalg import Probes
from .._rows import WORKSPACE_FLOATS, Rows, group_spectra, map_values
from .._types import LOG_RANGE, ROUNDOFF, TINY, Matrix, Values, Vector
from ._pass import Iterate, Weighing, scaled_rows

# Beyond this, the spectra of all groups would take more passes than the weights.
_MOST_SPECTRUM_FLOATS = 4 * WORKSPACE_FLOATS


def sensitivity_bounds(rows: Rows, iterate: Weighing, alpha: float) -> Values:
    """Return an array of two columns, with one row per weight."""
    p, rank, log_total = iterate.p, iterate.basis.rank, iterate.log_total
    if isinstance(iterate.basis, Probes):  # A sketch proves nothing.
        return map_values(
            lambda _, x: np.tile([0.0, 1], (len(x), 1)), iterate.log_q, width=2
        )
    if not rank:
        return map_values(lambda _, x: np.zeros((len(x), 2)), iterate.log_q, width=2)
    most_dimension = np.fmin(iterate.dimension * (1 + iterate.error_bound), rank)
    log_f = (p / 2 - 1) * np.log(most_dimension + 1 if alpha else rank)
    # Each of log w and log f takes 4 roundings of its size at most, and their sum 4.
    margin = np.log1p(iterate.error_bound) + 8 * ROUNDOFF * (abs(log_f) + LOG_RANGE)
    below, above = min(log_f, 0) - margin, max(log_f, 0) + margin

    def on_block(
        start: int, log_q: Vector, low: Vector | float = 0, high: Vector | float = 0
    ) -> Matrix:
        log_w = p / 2 * log_q - log_total
        bounds = np.stack([log_w + (low + below), log_w + (high + above)])
        np.exp(np.minimum(bounds, 0, out=bounds), out=bounds)
        if not bounds.min() > TINY:
            bounds[0, bounds[0] <= TINY] = 0
            bounds[1] = np.where(log_q > -np.inf, np.maximum(bounds[1], TINY), 0)
        return bounds.T

    if rows.layout.group_sizes is None:
        return map_values(on_block, iterate.log_q, width=2)
    shares = [p / 2 * np.log(share) for share in _top_shares(rows, iterate)]
    return map_values(on_block, iterate.log_q, *shares, width=2)


def _top_shares(rows: Rows, iterate: Weighing) -> tuple[Vector, Vector]:
    """Return a lower and an upper bound on ``t`` for each group."""
    assert rows.layout.group_sizes is not None
    basis, log_q = iterate.basis, iterate.log_q
    ranks = np.minimum(rows.layout.group_sizes, basis.rank)
    low, high = 1 / ranks, np.ones(len(ranks))
    is_affordable = ranks.sum() * basis.rank <= _MOST_SPECTRUM_FLOATS
    if not isinstance(iterate, Iterate) or ranks.max() == 1:
        return low, high
    basis = iterate.basis
    if iterate.grams is not None:
        tops = iterate.grams.map(lambda matrices: np.linalg.eigvalsh(matrices)[:, -1])
        share = tops / np.exp(log_q).clip(TINY)
        # The error of the rows counts twice once squared, as that of the sums does not,
        # and each counts again in q. Eigenvalues are right to 2 * rank roundings.
        depth = rows.group_gram_depth() + 2 * basis.rank + 4 * LOG_RANGE
        noise: Vector | float = 4.4 * (basis.rounding + depth * ROUNDOFF)
    elif is_affordable:
        # A group's QR and its SVD each move a singular value by up to rank * size
        # roundings, and squaring doubles that. The change of basis takes less.
        noise = 4 * basis.rank * (basis.rounding + rows.layout.group_sizes * ROUNDOFF)
        share = np.empty(len(ranks))
        spectra = group_spectra(
            rows, lambda c: scaled_rows(c, basis, log_q), basis.rank
        )
        for groups, singular in spectra:
            share[groups] = singular[:, 0] ** 2
    else:
        return low, high
    return np.clip(share - noise, low, 1), np.clip(share + noise, low, 1)
