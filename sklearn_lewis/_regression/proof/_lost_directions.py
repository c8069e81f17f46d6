"""Decide whether a fit may leave out a direction that is not exactly zero.

If float64 cannot resolve it, coefficients that use it would have to be so large that
their predictions round by as much as they gain. It is left out in silence if it is only
the last bits of a plain dependence, such as splines that add up to 1, and says nothing
of ``y``. Otherwise the fit is not that of the table, and has no proven gap.

The rounding of float32 columns is left out by the same test, and is fitted otherwise.
"""

import numpy as np
from scipy import sparse
from scipy.special import betaincc, ndtri

from ..._linalg import ColumnSpace, Dropped, probe_amounts
from ..._rows import Chunk, Rows
from ..._types import NEGLIGIBLE_GAP, Indices, Matrix, Values, Vector
from .._problem import FitProblem

# The columns of a plain dependence vary by this share of their size, and in every other
# direction too. With less, as among raw powers, rounding may hide a real direction.
_LEAST_VARIATION = 1e-6

# Singular values below this are those of the dropped directions themselves.
_DROPPED_BELOW = 1e-14

# The chance that mere rounding is taken to say something of y.
_FALSE_ALARMS = 1e-5

# Rows are hashed into this prime number of clusters.
_N_CLUSTERS = 4093

# From this squared correlation on, a test that suits few rows is used too.
_LARGE_SHARE = 0.2


def lost_columns(problem: FitProblem, coef: Vector) -> Indices:
    """Return the columns of the dropped directions that this fit cannot do without."""
    found, dropped = problem.remainders, problem.dropped
    if found is None or dropped is None:
        return np.empty(0, dtype=np.intp)
    matters = ~found.is_rounding | _has_nearly_constant_column(
        dropped.rows, found.vectors
    )
    matters |= [_is_ill_conditioned(dropped, vector) for vector in found.vectors.T]
    matters |= _explains_residuals(problem, found.vectors, found.values, coef)
    return found.columns(matters & ~found.is_zero)


def telling_columns(problem: FitProblem, space: ColumnSpace, beta: Vector) -> Indices:
    """Return the columns whose stored rounding may say something of ``y``."""
    amounts = probe_amounts(space.rounding.shape[1])
    padding = [(0, len(beta) + 1 - len(space.rounding)), (0, 0)]  # For the target.
    vectors, own = (
        np.pad(part @ amounts, padding) for part in space.rounded_combinations()
    )
    values = problem.rows.map(lambda chunk: chunk.times(vectors), width=own.shape[1])
    is_telling = _explains_residuals(problem, own, values, np.append(-beta, 1))
    is_telling |= _has_nearly_constant_column(problem.rows, own)
    return np.flatnonzero(own[:, is_telling].any(axis=1))


def _has_nearly_constant_column(rows: Rows, vectors: Matrix) -> np.ndarray:
    """Say which combinations have one."""
    own = np.flatnonzero(vectors.any(axis=1))

    def extremes(chunk: Chunk) -> Matrix:
        """Return the largest entry of each column and minus its least, zeros aside."""
        entries = sparse.coo_array(chunk.matrix()[:, own])
        tops = np.full((2, len(own)), -np.inf)
        np.maximum.at(tops[0], entries.col, entries.data)
        np.maximum.at(tops[1], entries.col, -entries.data)
        return tops

    tops = rows.reduce(extremes, combine=np.maximum)
    spread = tops.sum(axis=0) / np.abs(tops).max(axis=0)
    return vectors[own[(spread > 0) & (spread < _LEAST_VARIATION)]].any(axis=0)


def _is_ill_conditioned(dropped: Dropped, vector: Vector) -> bool:
    """Say whether the columns of a combination nearly depend in some other way too."""
    singular = np.linalg.svd(dropped.root[:, vector != 0], compute_uv=False)
    return bool(np.any((singular > _DROPPED_BELOW) & (singular < _LEAST_VARIATION)))


def _explains_residuals(
    problem: FitProblem, vectors: Matrix, values: Values, coef: Vector
) -> np.ndarray:
    """Test how each combination's values correlate with the residuals and their signs.

    Any direction explains a little by chance. Rows that agree in a probe's columns have
    the same rounding, so they count as one cluster: else the rounding of splines of the
    hour would be credited with what y does by the hour. The signs show an effect that
    an outlier would hide.
    """
    quantile = problem.loss.quantile
    mixing = vectors * np.random.default_rng(0).uniform(1, 2, vectors.shape)

    def on_chunk(chunk: Chunk, remainders: Matrix) -> tuple[Matrix, ...]:
        r = chunk.precise_times(coef[:, None])[:, 0]
        scores = np.stack([r, (quantile - (r < 0)) * (r != 0)])
        keys = chunk.times(np.pad(mixing, [(0, len(coef) - len(mixing)), (0, 0)]))
        # The last bits of a product may depend on the row's place in the chunk.
        clusters = (np.ascontiguousarray(keys.T).view(np.int64) >> 16) % _N_CLUSTERS
        pairs = list(zip(clusters, remainders.T, strict=True))
        totals = [
            [np.bincount(c, s * z, _N_CLUSTERS) for c, z in pairs] for s in scores
        ]
        squares = np.square(scores).sum(axis=1), np.square(remainders).sum(axis=0)
        return np.array(totals), *squares

    totals, *squares = problem.rows.reduce(on_chunk, values)
    products = totals.sum(axis=2)
    shares = np.nan_to_num(products**2 / np.outer(*squares))
    level = _FALSE_ALARMS / products.size
    # This allows for unequal variances, but needs some sixty clusters to show anything.
    is_significant = products**2 > ndtri(level / 2) ** 2 * np.square(totals).sum(axis=2)
    n_free = max(problem.rows.layout.n_rows - problem.rank - 1, 1)
    is_unlikely = betaincc(1 / 2, n_free / 2, np.minimum(shares, 1)) < level
    is_significant |= is_unlikely & (shares > _LARGE_SHARE)
    return np.any(is_significant & (shares / 2 > NEGLIGIBLE_GAP), axis=0)
