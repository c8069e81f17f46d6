"""Type aliases and floating-point constants that every layer shares."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.floating[Any]]
Matrix: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.signedinteger[Any]]

# One entry per row or per group: a NumPy array, or a lazy Dask array.
Values: TypeAlias = Any

# The largest relative error of one float64 operation.
ROUNDOFF = 2.0**-53
TINY = float(np.finfo(np.float64).tiny)
