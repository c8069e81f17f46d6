"""The Cholesky factor of a matrix that may be singular, or indefinite by rounding."""

import numpy as np
from scipy.linalg import lapack

from .._types import Matrix, Vector

_RIDGE_GROWTH = 30
_MOST_TRIES = 14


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
