"""The covariance ``G^-1 B G^-1`` of some coefficients, by rows or by clusters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator
from sklearn.utils import gen_batches

from .._linalg import dense_gram
from .._types import Indices, Matrix, Vector
from ._correction import Clusters, Corrected, boosts, correct_clusters, correct_rows
from ._information import Information, Responses

# The degrees of freedom below which an error is at least the homoscedastic one, since
# the residuals may all be small by chance.
_FEW_DEGREES = 10

_BATCH_FLOATS = 4_000_000


class Scores(NamedTuple):
    """The weighted derivatives of the rows' losses, at the best fit."""

    gradients: Vector
    information: Information
    counts: Vector  # How many identical rows each stands for.
    is_counted: np.ndarray  # A separated row is not.
    are_residuals: bool = True  # If not, the gradients are known standard deviations.
    is_crowded: np.ndarray | None = None  # Whether a row's curvature is far off.


def shares_on(scores: Scores, responses: Responses, is_chosen: np.ndarray) -> Vector:
    """Return the part of each variance that these rows give, if the model holds."""
    weights = scores.information.weights[is_chosen]
    rows = scores.information.regressors.matrix[is_chosen]
    return _covariance(rows, weights, responses).diagonal() / responses.sizes


def plain_covariance(
    scores: Scores, responses: Responses, clusterings: Sequence[Indices]
) -> Matrix:
    """Return statsmodels' ``"HC0"``, or its ``"cluster"`` in one or two ways."""
    information, counts = scores.information, scores.counts
    if not clusterings:
        weights = scores.gradients**2 / counts
        return _covariance(information.regressors.matrix, weights, responses)
    n_rows = counts @ scores.is_counted
    covariance = np.zeros((len(responses.sizes),) * 2)
    for sign, codes in _with_intersection(clusterings):
        n_clusters = np.count_nonzero(np.bincount(codes, scores.is_counted))
        factor = (
            np.divide(n_clusters, n_clusters - 1) * (n_rows - 1) / _residual_df(scores)
        )
        clusters = Clusters(information, codes, np.ones(codes.max() + 1))
        totals = clusters.totals(scores.gradients, len(responses.sizes))
        covariance += sign * factor * _covariance(totals, clusters.copies, responses)
    return covariance


def corrected_covariance(
    scores: Scores, responses: Responses, clusterings: Sequence[Indices]
) -> tuple[Matrix, Corrected]:
    """Return the covariance that allows for leverage, and its degrees of freedom."""
    if len(clusterings) == 2:
        covariance, corrected = _two_way(scores, responses, clusterings)
    else:
        covariance, corrected = _one_way(scores, responses, *clusterings)
    floor = _dispersion(scores) * responses.sizes * (corrected.df < _FEW_DEGREES)
    return _with_variances(covariance, np.fmax(corrected.variances, floor)), corrected


def _one_way(
    scores: Scores, responses: Responses, codes: Indices | None = None
) -> tuple[Matrix, Corrected]:
    information, counts = scores.information, scores.counts
    if codes is None and information.leverage is not None:
        weights = scores.gradients**2 / counts
        if scores.are_residuals:
            weights *= boosts(information.leverage / counts)
        covariance = _covariance(information.regressors.matrix, weights, responses)
        variances = covariance.diagonal()
        return covariance, correct_rows(information, responses, counts, variances)
    if codes is None:
        clusters = Clusters(information, np.arange(len(counts)), counts)
    else:
        clusters = Clusters(information, codes, np.ones(codes.max() + 1))
    totals = clusters.totals(scores.gradients, len(responses.sizes))
    corrected = correct_clusters(clusters, responses, scores.gradients, totals)
    covariance = _covariance(totals, 1 / clusters.copies, responses)
    return _with_variances(covariance, corrected.variances), corrected


def _two_way(
    scores: Scores, responses: Responses, clusterings: Sequence[Indices]
) -> tuple[Matrix, Corrected]:
    """Add both one-way sandwiches, less their intersection's, but stay above each."""
    (first, one), (second, other), (both, shared) = (
        _one_way(scores, responses, codes)
        for _, codes in _with_intersection(clusterings)
    )
    variances = np.maximum(one.variances, other.variances)
    variances = np.maximum(
        variances, one.variances + other.variances - shared.variances
    )
    covariance = first + second - both
    corrected = Corrected(
        variances,
        np.minimum(one.df, other.df),
        one.is_alone | other.is_alone,
    )
    # The difference need not be a covariance. The sum then gives the correlations.
    scaled = _with_variances(covariance, np.ones(len(variances)))
    is_sound = np.all(covariance.diagonal() > 0) and np.linalg.eigvalsh(scaled)[0] >= 0
    return covariance if is_sound else first + second, corrected


def _with_intersection(clusterings: Sequence[Indices]) -> list[tuple[int, Indices]]:
    """Return the terms of a clustered sandwich, with their signs."""
    terms = [(1, codes) for codes in clusterings]
    if len(clusterings) == 2:
        first, second = clusterings
        pairs = first.astype(np.int64) * (int(second.max()) + 1) + second
        terms.append((-1, np.unique(pairs, return_inverse=True)[1]))
    return terms


def _covariance(totals: Any, weights: Vector, responses: Responses) -> Matrix:
    """Return ``R' totals' diag(weights) totals R``, in the cheaper order."""
    vectors = responses.vectors
    width, n_wanted = vectors.shape
    if isinstance(totals, LinearOperator):
        return dense_gram(totals @ vectors, weights)
    if width <= 2 * n_wanted:
        covariance = vectors.T @ dense_gram(totals, weights) @ vectors
        return _with_variances((covariance + covariance.T) / 2, covariance.diagonal())
    batches = gen_batches(len(weights), _BATCH_FLOATS // n_wanted)
    return np.sum(
        [dense_gram(totals[rows] @ vectors, weights[rows]) for rows in batches], axis=0
    )


def _with_variances(covariance: Matrix, variances: Vector) -> Matrix:
    """Keep the correlations, and put ``variances`` on the diagonal."""
    given = covariance.diagonal()
    factors = np.sqrt(np.where(given > 0, np.abs(variances) / given, 0))
    scaled = covariance * np.outer(factors, factors)
    np.fill_diagonal(scaled, np.abs(variances))
    return scaled


def _residual_df(scores: Scores) -> float:
    information = scores.information
    rank = information.regressors.coordinates.size
    if information.leverage is not None:
        rank = round(information.leverage.sum())
    return max(float(scores.counts @ scores.is_counted) - rank, 1)


def _dispersion(scores: Scores) -> float:
    """Return the variance of a gradient over its curvature, if all rows share it."""
    information, counts = scores.information, scores.counts
    left = _residual_df(scores) / (counts @ scores.is_counted)
    if information.leverage is not None:
        left = 1 - information.leverage / counts
    return float(
        np.sum(scores.gradients**2 / counts) / np.sum(information.weights * left)
    )
