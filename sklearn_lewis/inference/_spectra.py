"""The leverages of a cluster, along the directions that one coefficient depends on.

A cluster whose own Hessian is ``C`` has the eigenvalues of ``G^-1 C`` as its leverages.
Lanczos's method finds those that matter in a few solves with ``G``, however many rows
and columns the cluster has. Here it runs for many pairs of a cluster and a coefficient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._types import Indices, Matrix, Vector
from ._information import Information, Responses

# The tolerance and the most Lanczos steps for a pair's solve of ``(G - C) x = t``.
_TOL, _MOST_STEPS = 1e-5, 20

_BREAKDOWN = 1e-6  # The length below which a new Lanczos direction is rounding.


class Spectra(NamedTuple):
    """A row for each pair. Its directions have unit length under ``G``."""

    leverages: Matrix
    loadings: Matrix  # The response along each. Their squares add up to 1.
    scores: Matrix  # The cluster's gradient along each.


def cluster_spectra(
    information: Information,
    hessian_of: Callable[[int], Callable[[Matrix], Matrix]],
    clusters: Indices,
    responses: Responses,
    gradients: Matrix,
) -> Spectra:
    """Each pair has an entry of the sorted ``clusters``, and a column of the others."""
    n_pairs, roots = len(clusters), np.sqrt(responses.sizes)
    tridiagonal = np.zeros((n_pairs, _MOST_STEPS, _MOST_STEPS))
    scores = np.zeros((n_pairs, _MOST_STEPS))
    # A dual is G times its vector, so that no product with G is needed.
    vectors: Any = responses.vectors / roots
    duals: Any = responses.targets / roots
    active: Any = np.arange(n_pairs)
    earlier, lengths = np.zeros_like(duals), np.zeros_like(roots)
    pivots, left = np.ones_like(roots), np.ones_like(roots)
    for step in range(_MOST_STEPS):
        products = _by_cluster(hessian_of, clusters[active], vectors)
        leverages = np.einsum("ij,ij->j", vectors, products)
        tridiagonal[active, step, step] = leverages
        if step:
            tridiagonal[active, step, step - 1] = lengths
        scores[active, step] = np.einsum("ij,ij->j", vectors, gradients)
        products -= leverages * duals + lengths * earlier
        pivots = 1 - leverages - lengths**2 / pivots
        vectors = information.solve(products)
        lengths = np.sqrt(np.abs(np.einsum("ij,ij->j", vectors, products)))
        left *= lengths / np.abs(pivots)
        goes_on = (left > _TOL) & (lengths > _BREAKDOWN)
        if not goes_on.any():
            break
        active, lengths, pivots, left, earlier, gradients = (
            part[..., goes_on]
            for part in (active, lengths, pivots, left, duals, gradients)
        )
        vectors, duals = vectors[:, goes_on] / lengths, products[:, goes_on] / lengths
    used = slice(step + 1)
    eigenvalues, turns = np.linalg.eigh(tridiagonal[:, used, used])
    along = np.einsum("pij,pi->pj", turns, scores[:, used])
    return Spectra(eigenvalues, turns[:, 0], along)


def _by_cluster(
    hessian_of: Callable[[int], Callable[[Matrix], Matrix]],
    clusters: Indices,
    vectors: Matrix,
) -> Vector:
    distinct, starts = np.unique(clusters, return_index=True)
    parts = zip(distinct.tolist(), np.split(vectors, starts[1:], axis=1), strict=True)
    return np.hstack([hessian_of(cluster)(part) for cluster, part in parts])
