"""The types and floating-point constants that every layer shares."""

from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.floating[Any]]
Matrix: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.signedinteger[Any]]

# One entry per row or per group: a NumPy array, or a lazy Dask array.
Values: TypeAlias = Any

# What a function makes of some rows, to be combined with that of other rows.
Summary = TypeVar("Summary")

# The largest relative error of one float64 operation.
ROUNDOFF = 2.0**-53
TINY = float(np.finfo(np.float64).tiny)
LOG_RANGE = 745.0  # No float above 0 has a logarithm of a larger size.

# The size, relative to y, up to which a residual may be rounding and counts as 0.
RESIDUAL_NOISE = 1e3 * ROUNDOFF

# The rounding error of a float64 residual, relative to the size of its terms.
TERM_NOISE = 4 * ROUNDOFF

# The largest relative gap to the best fit that may go without a warning, unless the
# user's own tolerance allows more.
NEGLIGIBLE_GAP = 1e-6

# A floor on powers, beside a largest of 1. It keeps slow subnormal numbers away.
LEAST_POWER = 1e-200

# The range of squared norms that neither underflow nor overflow in a Gram matrix.
SAFE_SQUARES = (1e-200, 1e200)


class SolverOptions(NamedTuple):
    """The user's choices for the Lewis weights."""

    tol: float
    solver: str = "auto"
    max_iter: int | None = None
    alpha: float = 0.0
    n_probes: int | None = None  # Of a sketch. None is "auto".
    seed: int = 0  # Of a sketch.


FEWEST_SPARSE_COLUMNS = 48  # With fewer, dense products are as quick.
