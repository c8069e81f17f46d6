"""Dense square matrices: how large they may be, and their Cholesky factor."""

import numpy as np
from scipy.linalg import lapack

from .._rows import Rows
from .._types import Matrix, Vector

# The largest order of a dense square matrix: 10,000 features, the intercept and y.
MOST_DENSE_COLUMNS = 10_002


# The order up to which a square matrix costs little, however few the rows are.
_SMALL_SQUARE = 100

_RIDGE_GROWTH = 30
_MOST_TRIES = 14


class TooWideError(ValueError):
    """The rows need a dense square matrix that is too large."""


def check_dense_width(n_columns: int, n_levels: int = 0) -> None:
    """Refuse, before it is allocated, a Gram matrix too large to factor."""
    if n_columns > MOST_DENSE_COLUMNS:
        beside = f", beside {n_levels:,} levels of one category" * (n_levels > 1)
        raise TooWideError(
            f"This takes a dense matrix of {n_columns:,} columns{beside}, and at most "
            "10,000 are supported. Only one set of columns that never share a row, "
            "such as the dummies of a category, does not count. Select or combine "
            "columns of X first, as by min_frequency in an encoder or max_features in "
            "a vectorizer. To estimate the Lewis weights of all columns, give "
            'solver="sketch" to lewis_weights or LewisWeightSampler.'
        )


def has_few_rows(rows: Rows, n_columns: int) -> bool:
    """Say whether the rows are far smaller than a square of order ``n_columns``."""
    return n_columns > max(2 * rows.layout.n_rows, _SMALL_SQUARE)


def regularised_cholesky(
    matrix: Matrix, ridge: Vector | float, least_retry: float = 0.0
) -> Matrix:
    """Return the upper factor of ``matrix + diag(ridge)``, from its upper triangle.

    The ridge grows until the factorisation succeeds, and after a failure it is at least
    ``least_retry``. If it never succeeds, the result is not a factor.
    """
    for _ in range(_MOST_TRIES):
        ridged = np.array(matrix, order="F")
        ridged.T.flat[:: len(ridged) + 1] += ridge
        upper, failed = lapack.dpotrf(ridged, overwrite_a=True)
        if not failed:
            break
        ridge = np.maximum(ridge * _RIDGE_GROWTH, least_retry)
    return upper
