"""Algorithm 1 of the paper: replace the weights by the leverage that they induce."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._linalg import DenseBasis, symmetric_power
from .._rows import Rows, group_spectra, map_values, persist, reduce_values
from .._types import Matrix, Values, Vector
from ._pass import (
    Iterate,
    WeightsProblem,
    advance,
    log_norms,
    log_weighted_gram,
    measure,
    scaled_rows,
)
from ._ridge import Balance

# The largest condition number that one step whitens to nearly full precision. Each
# further step undoes 13 orders of magnitude, and sample weights may span 600.
_WELL_CONDITIONED = 1e4
_MOST_WHITENINGS = 50

# The relative error of a row above which a basis is applied in extended precision.
_COARSE_ROUNDING = 1e-11

# The largest singular value of a group that is noise, in multiples of the rounding.
_RANK_MARGIN = 8

# The error of weights that equal their groups' ranks: one logarithm and exponential.
_RANK_ERROR = 1e-14

_AS_IT_IS = Balance(log_total=0.0)  # Leaves the scale of a basis unchanged.


def _block_ranks(rows: Rows, basis: DenseBasis) -> Values:
    """Return the numerical rank of each row or group."""
    if rows.layout.group_sizes is None:
        log_q = log_norms(rows, basis)
        return persist(map_values(lambda _, block: 1.0 * (block > -np.inf), log_q))
    basis = basis.rounding_below(_COARSE_ROUNDING)
    noise = _RANK_MARGIN * max(basis.rounding, rows.layout.precision.max())
    ranks = np.zeros(rows.layout.n_units)
    # Every row at length 1: a small sample weight must not hide a direction.
    spectra = group_spectra(rows, lambda chunk: scaled_rows(chunk, basis), basis.rank)
    for groups, singular in spectra:
        ranks[groups] = (singular > noise * singular[:, :1]).sum(axis=1)
    return ranks


def _start(rows: Rows, basis: DenseBasis) -> tuple[Values, int]:
    """Return ``log(rank * r / R)`` for block ranks ``r``, and their sum ``R``."""
    ranks = _block_ranks(rows, basis)
    total = round(reduce_values(lambda _, block: block.sum(), ranks))
    share = basis.rank / total
    return persist(map_values(lambda _, block: np.log(share * block), ranks)), total


def _whitening(rows: Rows, basis: DenseBasis, log_w: Values, p: float) -> Matrix:
    """Return the change of basis that makes ``X' W ** (1 - 2/p) X`` the identity."""
    change, log_factor = np.eye(basis.rank), (1 - 2 / p) * log_w
    for _ in range(_MOST_WHITENINGS):
        shift, gram = log_weighted_gram(rows, basis.then(change), log_factor)
        change = change @ symmetric_power(gram, -1 / 2) * np.exp(-shift / 2)
        if np.linalg.cond(gram) < _WELL_CONDITIONED:
            break
    return change


def _update(log_w: Values, log_q: Values, p: float) -> Values:
    """Return the leverage ``w ** (1 - 2/p) * q``, which keeps small weights precise."""

    def on_block(start: int, log_w: Vector, log_q: Vector) -> Vector:
        return (1 - 2 / p) * log_w + log_q

    return persist(map_values(on_block, log_w, log_q))


def paper_iterates(rows: Rows, basis: DenseBasis, p: float) -> Iterator[Values]:
    """Yield the logarithms of w0, w1, ... without end, for a rank of at least 1."""
    basis = basis.rounding_below(_COARSE_ROUNDING)
    log_w, _ = _start(rows, basis)
    while True:
        yield log_w
        basis = basis.then(_whitening(rows, basis, log_w, p))
        log_w = _update(log_w, log_norms(rows, basis), p)


def fixed_point(problem: WeightsProblem, basis: DenseBasis) -> Iterator[Iterate]:
    """Yield the final conversion, ``q ** (p/2)``, of each of the paper's N rounds."""
    rows, p = problem.rows, problem.p
    log_w, total_rank = _start(rows, basis)
    current = measure(problem, basis.then(_whitening(rows, basis, log_w, p)))
    if total_rank == basis.rank:  # Independent blocks: the weights are their ranks.
        log_q = 2 / p * log_w
        yield replace(current, log_q=log_q, balance=_AS_IT_IS, error_bound=_RANK_ERROR)
        return
    yield current
    log_ratio = math.log(8 * p * math.sqrt(total_rank)) - math.log(min(problem.tol, 1))
    for _ in range(math.ceil(p * log_ratio) - 1):
        log_w = _update(log_w, current.log_q, p)
        change = _whitening(rows, current.basis, log_w, p)
        # The whitening sets the scale of the basis, so `advance` must leave it be.
        current = advance(problem, replace(current, balance=_AS_IT_IS), change)
        yield current
