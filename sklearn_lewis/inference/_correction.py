"""Bell and McCaffrey's correction of a sandwich, and its degrees of freedom.

A *unit* is a row or a cluster. A fit leaves too small a residual along a direction in
which a unit has the leverage ``h``, so that residual is divided by ``sqrt(1 - h)``. For
rows this is HC2, and for clusters CR2. A unit's *share* of a coefficient is its part of
the variance if the model holds, and its *boosted share* is that over ``1 - h``.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.utils import gen_batches

from .._draw import fixed_uniform
from .._linalg import scale_rows, with_data
from .._rows import adding_matrix, as_array, ordered_map
from .._types import Indices, Matrix, Vector
from ._information import Information, Responses
from ._spectra import cluster_spectra

# The distance from a leverage of 1 within which a unit decides a direction alone, and
# the largest share of a coefficient in such directions that leaves it an error.
_ALONE, _MOST_LOST = 1e-6, 1e-4

# The share of a coefficient from which a cluster is "heavy", and corrected exactly. All
# are heavy if there are at most _FEW_CLUSTERS, and they take _CHEAP_WORK operations.
_HEAVY_SHARE, _FEW_CLUSTERS, _CHEAP_WORK = 0.05, 1000, 1e9

# The simulated fits that show which share of the variance the light clusters miss, and
# the share above which those count as deciding the coefficient alone.
_N_PROBES, _MOST_MISSED = 4, 0.9

_FLOATS = 4_000_000  # The most floats in the arrays of one batch of coefficients.
_FEW_WANTED = 20
_SURE_LEVERAGE = 0.01  # The leverage from which a row is always in `_sample`.


class Corrected(NamedTuple):
    """An entry for each coefficient."""

    variances: Vector
    df: Vector
    is_alone: np.ndarray


def boosts(leverage: Matrix) -> Matrix:
    """Return ``1 / (1 - h)``, or 0 for a direction that one unit decides."""
    return np.where(1 - leverage > _ALONE, 1 / (1 - leverage), 0)


def correct_rows(
    information: Information, responses: Responses, counts: Vector, variances: Vector
) -> Corrected:
    """Complete the ``variances`` of HC2, for rows that each stand for ``counts``."""
    assert information.leverage is not None
    rows, chances = _sample(information, responses)
    leverage, copies = (information.leverage / counts)[rows], counts[rows] / chances
    weights, boost = np.abs(information.weights / counts)[rows], boosts(leverage)
    parts = []
    for batch, squares in _squares(information, responses, rows):
        lost = (boost == 0) * copies * weights @ squares
        squares *= (weights * (boost > 0))[:, None]
        df = _degrees_of_freedom(squares, squares * boost[:, None], copies)
        parts.append((variances[batch], df, lost > _MOST_LOST))
    return Corrected(*map(np.concatenate, zip(*parts, strict=True)))


class Clusters:
    """Sums over the rows of each cluster, which may stand for several ``copies``."""

    def __init__(
        self, information: Information, codes: Indices, copies: Vector
    ) -> None:
        self.information, self.codes, self.copies = information, codes, copies
        self._matrix = information.regressors.matrix
        self._members = adding_matrix(codes, len(copies)).tocsr()

    def totals(self, by_row: Vector, n_wanted: int) -> Any:
        """Return each cluster's sum of ``by_row * x``, for ``n_wanted`` responses."""
        adding = adding_matrix(self.codes, len(self.copies), by_row)
        if not sparse.issparse(self._matrix):
            return adding @ self._matrix
        if n_wanted <= _FEW_WANTED:  # A product of two sparse matrices is slow.
            return aslinearoperator(adding) @ aslinearoperator(self._matrix)
        return with_data(self._members, by_row[self._members.indices]) @ self._matrix

    def some_totals(self, by_row: Vector, clusters: Indices) -> Matrix:
        """Return the `totals` of one copy of each of these clusters, as columns."""
        distinct, places = np.unique(clusters, return_inverse=True)
        members = self._members[distinct]
        totals = with_data(members, by_row[members.indices]) @ self._matrix
        return as_array(totals)[places].T / self.copies[clusters]

    def hessian(self, cluster: int) -> Callable[[Matrix], Matrix]:
        """Return the function that multiplies by the Hessian of one copy."""
        first, stop = self._members.indptr[cluster : cluster + 2]
        members = self._members.indices[first:stop]
        rows = self._matrix[members]
        weights = self.information.weights[members] / self.copies[cluster]
        weighted = scale_rows(rows, weights).T
        if len(members) > rows.shape[1] or (
            sparse.issparse(rows) and len(members) > 100
        ):
            return (weighted @ rows).__matmul__
        return lambda vectors: weighted @ (rows @ vectors)


def correct_clusters(
    clusters: Clusters, responses: Responses, gradients: Vector, totals: Any
) -> Corrected:
    """Correct each heavy cluster by its leverages, and the light ones by their mean.

    ``totals`` are those of the rows' ``gradients``.
    """
    information, copies = clusters.information, clusters.copies
    rows, chances = _sample(information, responses)
    codes = clusters.codes[rows]
    weights = np.abs(information.weights[rows]) / chances / copies[codes]
    adding = adding_matrix(codes, len(copies), weights).tocsr()
    least = 0.0 if _are_few(clusters) else _HEAVY_SHARE
    probes = [] if _are_few(clusters) else _probe_totals(clusters, len(responses.sizes))
    heavy = partial(_heavy_pairs, clusters, cache(clusters.hessian), gradients)
    parts = []
    for batch, squares in _squares(information, responses, rows, len(copies)):
        some, shares = responses.some(batch), adding @ squares
        is_light, pairs = shares < least, np.nonzero(shares >= least)
        missed = np.zeros(len(some.sizes))
        for probe in probes:
            missed += 1 / copies @ (is_light * (probe @ some.vectors) ** 2) / some.sizes
        boost = 1 / (1 - np.minimum(missed, _MOST_MISSED))
        is_alone = missed > _MOST_MISSED
        boosted, scores = shares * boost, totals @ some.vectors / copies[:, None]
        scores[pairs], shares[pairs], boosted[pairs], lost = heavy(some, *pairs)
        is_alone |= (
            np.bincount(pairs[1], lost * copies[pairs[0]], len(boost)) > _MOST_LOST
        )
        df = _degrees_of_freedom(shares, boosted, copies)
        parts.append((copies @ scores**2 * boost, df, is_alone))
    return Corrected(*map(np.concatenate, zip(*parts, strict=True)))


def _are_few(clusters: Clusters) -> bool:
    information, count = clusters.information, len(clusters.copies)
    width = information.regressors.coordinates.size
    work = count * width**2 * (width - information.n_levels + 50)
    return count <= _FEW_CLUSTERS and work <= _CHEAP_WORK


def _probe_totals(clusters: Clusters, n_wanted: int) -> list[Any]:
    """Return the gradients that fits take out of each cluster, if y is pure noise."""
    information = clusters.information
    matrix, weights = information.regressors.matrix, information.weights
    roots = np.sqrt(np.abs(weights) / _N_PROBES)

    def of_probe(probe: int) -> Any:
        noise = np.copysign(roots, fixed_uniform(0, len(roots), probe + 1) - 0.5)
        point = information.solve((noise @ matrix)[:, None], tol=1e-3)[:, 0]
        return clusters.totals(weights * (matrix @ point), n_wanted)

    return list(ordered_map(of_probe, range(_N_PROBES)))


def _heavy_pairs(
    clusters: Clusters,
    hessian_of: Callable[[int], Callable[[Matrix], Matrix]],
    gradients: Vector,
    responses: Responses,
    units: Indices,
    coefficients: Indices,
) -> Matrix:
    """Return each pair's score, share, boosted share and lost share."""
    found = np.empty((4, len(units)))
    size = max(_FLOATS // 4 // max(len(responses.vectors), 100), 1)
    for batch in gen_batches(len(units), size) if len(units) else ():
        own, some = units[batch], responses.some(coefficients[batch])
        totals = clusters.some_totals(gradients, own)
        leverages, loadings, scores = cluster_spectra(
            clusters.information, hessian_of, own, some, totals
        )
        boost, shares = boosts(leverages), np.abs(leverages) * loadings**2
        terms = np.sqrt(boost * some.sizes[:, None]) * loadings * scores
        factors = boost > 0, boost, boost == 0
        found[:, batch] = np.sum([terms, *(shares * own for own in factors)], axis=-1)
    return found


def _sample(information: Information, responses: Responses) -> tuple[Indices, Vector]:
    """Draw the rows that show the shares. No row has a share above its leverage."""
    chances = 1.0 * (information.weights != 0)
    n_shares = np.count_nonzero(chances) * len(responses.sizes)
    if n_shares > _FLOATS and information.leverage is not None:
        least = _FLOATS / 8 / n_shares
        by_leverage = np.abs(information.leverage) / _SURE_LEVERAGE
        chances *= np.minimum(np.maximum(by_leverage, least), 1)
    rows = np.flatnonzero(fixed_uniform(0, len(chances)) < chances)
    return rows, chances[rows]


def _squares(
    information: Information, responses: Responses, rows: Indices, n_units: int = 0
) -> Iterator[tuple[slice, Matrix]]:
    """Yield batches of coefficients, with each row's share of them over its weight."""
    matrix = information.regressors.matrix[rows]
    scaled = responses.vectors / np.sqrt(responses.sizes)
    size = max(_FLOATS // max(len(rows), n_units), 1)
    for batch in gen_batches(len(responses.sizes), size):
        products = matrix @ scaled[:, batch]
        yield batch, np.square(products, out=products)


def _degrees_of_freedom(shares: Matrix, boosted: Matrix, copies: Vector) -> Vector:
    """Approximate Satterthwaite's degrees of freedom, from a row for each unit.

    The corrected variance has a mean of ``sum(shares)``. Half its own variance is
    ``sum(shares ** 2)``, plus terms for the pairs of units. Those add at most
    ``sum(shares * (boosted - shares))``, which they reach in a balanced design. The
    largest unit pairs only with smaller ones, so its part is scaled to the next.
    """
    spread = np.einsum("i,ij,ij->j", copies, shares, boosted)
    top = boosted.argmax(axis=0), np.arange(boosted.shape[1])
    largest = boosted[top]
    boosted[top] *= copies[top[0]] > 1
    excess = 1 - boosted.max(axis=0) / largest
    spread -= shares[top] * (largest - shares[top]) * excess
    return np.fmax((copies @ shares) ** 2 / spread, 1)
