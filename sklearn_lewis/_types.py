"""Type aliases and floating-point constants that every layer shares."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.floating[Any]]
Matrix: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.signedinteger[Any]]

# One entry per row or per group: a NumPy array, or a lazy Dask array.
Values: TypeAlias = Any

# Told the number of each pass and its bound. Returns True to stop the solver.
Report: TypeAlias = Callable[[int, float], bool]

# The largest relative error of one float64 operation.
ROUNDOFF = 2.0**-53
TINY = float(np.finfo(np.float64).tiny)


def no_report(n_iter: int, bound: float) -> bool:
    """Show nothing, and let the solver go on."""
    return False
