"""The weighted normal equations that every interior point step solves."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from .._rows import ordered_map
from .._types import TINY, Matrix, Vector

_BLOCK_FLOATS = 100_000  # Stays in cache, and spares a copy of all the rows.
_THREADED_FLOPS = 5e7


def weighted_gram(Y: Matrix, weights: Vector) -> Matrix:
    """Return ``Y' diag(weights) Y``, for weights that are not negative."""
    roots = np.sqrt(weights)[:, None]
    size = max(_BLOCK_FLOATS // Y.shape[1], 512)

    def on_block(start: int) -> Matrix:
        block = Y[start : start + size] * roots[start : start + size]
        return block.T @ block

    threaded = Y.size * Y.shape[1] > _THREADED_FLOPS
    parts = ordered_map(on_block, range(0, len(Y), size), threaded=threaded)
    return sum(parts, np.zeros((Y.shape[1], Y.shape[1])))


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
