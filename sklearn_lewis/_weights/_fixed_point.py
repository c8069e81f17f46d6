"""Algorithm 1 of the paper: replace the weights by the leverage that they induce."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._rows import Basis, Rows, group_spectra, keep, map_values, reduce_values
from .._rows import symmetric_power as power
from .._types import Matrix, Values, Vector
from ._pass import (
    Iterate,
    Problem,
    advance,
    log_norms,
    measure,
    scaled_rows,
    weighted_gram,
)

# A Gram matrix this well conditioned whitens to nearly full precision in one step.
_WELL_CONDITIONED = 1e4


def _block_ranks(rows: Rows, basis: Basis) -> Values:
    """Return the numerical rank of each row or group."""
    log_q = log_norms(rows, basis)
    if rows.layout.group_sizes is None:
        return keep(map_values(lambda _, block: 1.0 * (block > -np.inf), log_q))
    noise = 8 * max(basis.rounding, rows.layout.precision.max())
    ranks = np.zeros(len(log_q))
    spectra = group_spectra(rows, lambda c: scaled_rows(c, basis, log_q), basis.rank)
    for groups, singular in spectra:
        ranks[groups] = (singular > min(noise, 1e-3)).sum(axis=1)
    return ranks


def _start(rows: Rows, basis: Basis) -> tuple[Values, int]:
    """Return ``log(n r / R)`` for block ranks ``r``, and their sum ``R``."""
    ranks = _block_ranks(rows, basis)
    total = round(reduce_values(lambda _, block: block.sum(), ranks))
    share = basis.rank / total
    return keep(map_values(lambda _, block: np.log(share * block), ranks)), total


def _whitening(rows: Rows, basis: Basis, log_w: Values, p: float) -> Matrix:
    """Return the change of basis that makes ``X' W ** (1 - 2/p) X`` the identity."""
    change = np.eye(basis.rank)
    for _ in range(8):  # More than once only where sample weights are far apart.
        shift, gram = weighted_gram(rows, basis.then(change), (1 - 2 / p) * log_w)
        change = change @ power(gram, -1 / 2) * np.exp(-shift / 2)
        if np.linalg.cond(gram) < _WELL_CONDITIONED:
            break
    return change


def _update(log_w: Values, log_q: Values, p: float, log_shift: float = 0.0) -> Values:
    def on_block(start: int, log_w: Vector, log_q: Vector) -> Vector:
        return (1 - 2 / p) * log_w + log_q + log_shift

    return keep(map_values(on_block, log_w, log_q))


def paper_iterates(rows: Rows, basis: Basis, p: float) -> Iterator[Values]:
    """Yield the logarithms of w0, w1, ... without end."""
    log_w, _ = _start(rows, basis)
    while True:
        yield log_w
        basis = basis.then(_whitening(rows, basis, log_w, p))
        log_w = _update(log_w, log_norms(rows, basis), p)


def fixed_point(problem: Problem, basis: Basis) -> Iterator[Iterate]:
    """Yield the final conversion, ``q ** (p/2)``, of each of the paper's N rounds."""
    rows, p, rank = problem.rows, problem.p, basis.rank
    log_w, total_rank = _start(rows, basis)
    current = measure(problem, basis.then(_whitening(rows, basis, log_w, p)))
    if total_rank == rank:  # Independent blocks: the weights are their ranks.
        log_q = 2 / p * (log_w + current.log_total)
        yield replace(current, log_q=log_q, error_bound=min(1e-14, current.error_bound))
        return
    n_rounds = p * math.log(8 * p * math.sqrt(total_rank) / min(problem.tol, 1))
    yield current
    log_w = _update(log_w, current.log_q, p)
    for _ in range(math.ceil(n_rounds) - 1):
        change = _whitening(rows, current.basis, log_w, p)
        whitened_log_det = current.basis.log_det + np.linalg.slogdet(change)[1]
        current = advance(problem, current, change)
        yield current
        rescaled_by = (current.basis.log_det - whitened_log_det) / rank
        log_w = _update(log_w, current.log_q, p, -2 * rescaled_by)
