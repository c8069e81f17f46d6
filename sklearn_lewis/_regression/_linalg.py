"""What the interior point methods share: normal equations, and the length of a step."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from .._types import TINY, Matrix, Vector


def cholesky(matrix: Matrix) -> Matrix:
    """Factor a positive semidefinite matrix, with the least ridge that allows it."""
    ridge = 1e-16 * np.diag(matrix) + 1e-24 * np.trace(matrix) + TINY
    for _ in range(12):
        factor, failed = lapack.dpotrf(matrix + np.diag(ridge))
        if not failed:
            break
        ridge *= 30
    return factor


def solver_for(matrix: Matrix) -> Callable[[Vector], Vector]:
    """Return a solver for a positive semidefinite matrix."""
    factor = cholesky(matrix)
    return lambda target: lapack.dpotrs(factor, target)[0]


def longest_step(*pairs: tuple[Vector, Vector]) -> float:
    """Return the longest step, up to 1, with each ``value + step * change >= 0``."""
    steepest = min(float(np.min(change / value)) for value, change in pairs)
    return 1 / max(-steepest, 1.0)
