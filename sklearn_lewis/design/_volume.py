"""Exact volume sampling."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._input import Data, check_data, check_tilt, make_generator
from .._linalg import find_dense_basis
from .._rows import borrowed_threads
from .._types import ROUNDOFF, Indices, Matrix, Vector
from ._candidates import Candidates

# The largest ratio of tilts at which a Gram matrix still sees the rows of small tilt.
_WIDEST_PLAIN_TILT = 1e10

# What is left of a row counts as zero within _NOISE_MARGIN times its rounding. The cap
# of _LARGEST_NOISE keeps real remainders in data that has few digits left.
_NOISE_MARGIN = 8.0
_LARGEST_NOISE = 1e-4

# Proposals made at once, as a multiple of the number that one acceptance takes.
_SPARE_PROPOSALS = 3


def volume_sample(X: Any, *, tilt: Any = None, random_state: Any = None) -> Indices:
    """Draw as many rows as the rank, in proportion to the squared volume they span.

    A set ``S`` has a probability proportional to ``det(X[S]) ** 2 * prod(tilt[S])``,
    so its rows are always independent. The chance that a row is in it is the row's
    leverage score in ``sqrt(tilt)[:, None] * X``. The draw is exact up to rounding.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame or Dask collection
        The matrix, of any rank and scale. Dask input is brought into memory.
    tilt : array-like of shape (n_rows,), default=None
        A non-negative factor per row; None is all ones. With the allocation of
        ``lewis_design(X, p)``, each row's chance is its Lewis weight. The rows of
        positive tilt must have the rank of ``X``.
    random_state : int, RandomState, Generator or None, default=None
        Pass an int for the same rows each time, or one generator for many draws.

    Returns
    -------
    ndarray of shape (rank,)
        The sorted positions of the rows.

    Examples
    --------
    Only the last row has the second direction, and the first is left out.

    >>> from sklearn_lewis.design import volume_sample
    >>> volume_sample([[1, 0], [2, 0], [0, 1]], tilt=[0, 1, 1], random_state=0)
    array([1, 2])
    """
    rng = make_generator(random_state)
    data = check_data(X, compute=True)
    factors = np.ones(data.n_rows) if tilt is None else check_tilt(tilt, data)
    kept = np.flatnonzero(factors)
    with borrowed_threads():
        candidates = _candidates_among(data, kept)
        if candidates is None:
            return np.empty(0, dtype=np.intp)
        factors = factors[kept]
        if factors.max() > _WIDEST_PLAIN_TILT * factors.min():
            tilted = check_data(_staircase(candidates, np.log(factors) / 2))
            candidates, factors = Candidates.of(tilted), np.ones(len(kept))
        return kept[_draw(candidates, factors / factors.max(), rng)]


def _candidates_among(data: Data, kept: Indices) -> Candidates | None:
    """Return the kept rows, which must have the rank of all. None for a rank of 0."""
    if len(kept) == data.n_rows:
        candidates = Candidates.of(data)
        return candidates if candidates.rank else None
    rank = find_dense_basis(data.rows()).rank
    if not rank:
        return None
    among = Candidates.of(replace(data, X=data.X[kept])) if len(kept) else None
    if among is None or among.rank < rank:
        raise ValueError(
            f"The rows of positive tilt have rank {among.rank if among else 0} and X "
            f"has rank {rank}, so every set has probability 0. Give more rows a "
            "positive tilt, or drop the others from X."
        )
    return among


def _staircase(candidates: Candidates, log_scale: Vector) -> Matrix:
    """Return the scaled rows in a basis where no entry is above 1, for any scales.

    Each axis is what remains of the largest scaled row. A row that earlier axes span
    gets exact zeros from there on, as its rounding could outweigh the smaller rows.
    """
    basis, rank = candidates.basis, candidates.rank
    remainder = candidates.rows.map(basis, width=rank)
    precision = np.minimum(candidates.data.precision, candidates.noise)
    stored = (np.abs(basis.inverse) * precision) @ np.abs(basis.head)
    noise = _NOISE_MARGIN * (np.linalg.norm(stored) + rank * ROUNDOFF)
    floors = min(noise, _LARGEST_NOISE) * np.linalg.norm(remainder, axis=1)
    scaled = np.empty_like(remainder)
    for column in scaled.T:
        lengths = np.linalg.norm(remainder, axis=1)
        remainder[lengths <= floors] = 0.0
        log_sizes = np.where(lengths > floors, np.log(lengths) + log_scale, -np.inf)
        pivot = log_sizes.argmax()
        axis = remainder[pivot] / lengths[pivot]
        along = remainder @ axis
        remainder -= np.outer(along, axis)
        log_entries = np.log(np.abs(along)) + log_scale - log_sizes[pivot]
        column[:] = np.sign(along) * np.exp(log_entries)
    return scaled


def _draw(candidates: Candidates, tilt: Vector, rng: np.random.Generator) -> Indices:
    """Draw each row by the square of its part outside the span of the earlier ones.

    That is the chain rule for orthonormal columns. A row is proposed by its leverage
    and accepted by the share of it that lies outside, so no step reads all rows.
    """
    rank = candidates.rank
    # The second whitening removes the rounding of the first.
    basis = candidates.whitened(tilt, candidates.whitened(tilt, candidates.basis))
    totals = np.cumsum(tilt * candidates.rows.unit_sums(basis.squared_norms))
    totals /= totals[-1]
    outside = np.eye(rank)  # Projects away from the rows drawn so far.
    drawn: list[int] = []
    while len(drawn) < rank:
        count = _SPARE_PROPOSALS * rank // (rank - len(drawn))
        proposed = np.searchsorted(totals, rng.random(count), side="right")
        distinct, position = np.unique(proposed, return_inverse=True)
        rows = candidates.rows.take(distinct, basis)[position]
        parts = rows @ outside
        shares = (parts**2).sum(axis=1) / (rows**2).sum(axis=1)
        accepted = np.flatnonzero(rng.random(count) < shares)
        if len(accepted):
            part = parts[accepted[0]] @ outside
            outside -= np.outer(part, part / (part @ part))
            drawn.append(proposed[accepted[0]])
    return np.sort(drawn)
