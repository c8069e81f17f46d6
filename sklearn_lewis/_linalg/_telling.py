"""Test whether a direction that may be mere rounding says something of a target."""

import numpy as np
from scipy import sparse
from scipy.special import betaincc, ndtri

from .._rows import Chunk, Rows
from .._types import NEGLIGIBLE_GAP, ROUNDOFF, Matrix, Values, Vector
from ._choice import ColumnSpace
from ._dropped import probe_amounts

# The least relative variation of the columns of a harmless dependence, in every other
# direction. With less, as among raw powers, rounding may hide a real direction.
LEAST_VARIATION = 1e-6

# The significance level: the chance that mere rounding is taken to predict y.
_FALSE_ALARMS = 1e-5

# The number of clusters that rows are hashed into. It is prime.
_N_CLUSTERS = 4093

# The least squared correlation at which a beta test, which suits few rows, counts too.
_LARGE_SHARE = 0.2


def finer_precision(space: ColumnSpace, rows: Rows, scores: Values) -> Vector | None:
    """Give float64 precision to the columns whose apparent rounding predicts y.

    Return each column's precision, or None if there is no such column. ``scores`` has
    columns of residuals, from a fit without the directions of that rounding.
    """
    amounts = probe_amounts(space.rounding.shape[1])
    padding = [(0, rows.layout.n_columns - len(space.rounding)), (0, 0)]  # A target.
    vectors, own = (
        np.pad(part @ amounts, padding) for part in space.rounded_combinations()
    )
    values = rows.map(lambda chunk: chunk.times(vectors), width=own.shape[1])
    is_telling = explains_scores(rows, space.basis.rank, own, values, scores)
    is_telling |= has_nearly_constant_column(rows, own)
    if not (is_finer := own[:, is_telling].any(axis=1)).any():
        return None
    precision, finest = rows.layout.precision, 2 * ROUNDOFF
    # If those columns are float64 already, the coarser ones must be the cause.
    is_finer |= precision[is_finer].max() <= finest
    return np.where(is_finer, np.minimum(precision, finest), precision)


def has_nearly_constant_column(rows: Rows, vectors: Matrix) -> np.ndarray:
    """Say which combinations include a column whose nonzeros are nearly constant."""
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
    return vectors[own[(spread > 0) & (spread < LEAST_VARIATION)]].any(axis=0)


def explains_scores(
    rows: Rows, rank: int, vectors: Matrix, values: Values, scores: Values
) -> np.ndarray:
    """Test how each combination's values correlate with each column of scores.

    Any direction explains a little by chance. Rows that agree in a probe's columns have
    the same rounding, so they count as one cluster: else the rounding of splines of the
    hour would be credited with what y does by the hour.
    """
    mixing = vectors * np.random.default_rng(0).uniform(1, 2, vectors.shape)
    mixing = np.pad(mixing, [(0, rows.layout.n_columns - len(mixing)), (0, 0)])

    def on_chunk(chunk: Chunk, remainders: Matrix, own: Matrix) -> tuple[Matrix, ...]:
        keys = chunk.times(mixing)
        # The last bits of a product may depend on the row's place in the chunk.
        clusters = (np.ascontiguousarray(keys.T).view(np.int64) >> 16) % _N_CLUSTERS
        pairs = list(zip(clusters, remainders.T, strict=True))
        totals = [[np.bincount(c, s * z, _N_CLUSTERS) for c, z in pairs] for s in own.T]
        squares = np.square(own).sum(axis=0), np.square(remainders).sum(axis=0)
        return np.array(totals), *squares

    totals, *squares = rows.reduce(on_chunk, values, scores)
    products = totals.sum(axis=2)
    shares = np.nan_to_num(products**2 / np.outer(*squares))
    level = _FALSE_ALARMS / products.size
    # A cluster-robust z test. It needs some sixty clusters to show anything.
    is_significant = products**2 > ndtri(level / 2) ** 2 * np.square(totals).sum(axis=2)
    n_free = max(rows.layout.n_rows - rank - 1, 1)
    is_unlikely = betaincc(1 / 2, n_free / 2, np.minimum(shares, 1)) < level
    is_significant |= is_unlikely & (shares > _LARGE_SHARE)
    return np.any(is_significant & (shares / 2 > NEGLIGIBLE_GAP), axis=0)
