"""How far a penalty's gradient is off, when a scaler was fitted on the sample.

The scales of the columns do not change what a linear model can fit. They do change what
its penalty charges for each column, and so they move the fit.
"""

import numpy as np

from .._draw import fixed_uniform
from .._rows import adding_matrix, as_plain_matrix
from .._types import Matrix, Vector
from ._local_sample import LocalSample
from ._objective import StepError

# A scale that ignores the weights may be off by a factor of 2. That changes the
# gradient of a quadratic penalty by this many times itself.
_BIAS = 3.0


def penalty_errors(fitted: LocalSample, penalty_gradient: Matrix) -> list[Matrix]:
    """Return plausible errors of this gradient, which has a column per class."""
    if fitted.fit.step_error == StepError.NONE or not penalty_gradient.any():
        return []
    errors = _BIAS * penalty_gradient
    if fitted.fit.step_error == StepError.NOISY_SCALES:
        errors = penalty_gradient * _variance_errors(fitted)[:, None]
    # The errors may share their sign, or not, and either can cost the more.
    signs = np.where(fixed_uniform(0, len(errors)) < 0.5, -1.0, 1.0)
    return [errors, errors * signs[:, None]]


def _variance_errors(fitted: LocalSample) -> Vector:
    """Return the relative standard error of each column's weighted variance."""
    counts, given = fitted.sample.counts, fitted.sample.rows.given
    weights, A = given / (counts @ given), as_plain_matrix(fitted.A)
    means = (counts * weights) @ A
    # A unit adds weight * (a - mean) ** 2. Written out, that keeps sparse columns
    # sparse.
    units = np.arange(len(counts)) if fitted.units is None else fitted.units
    adding = adding_matrix(units, units.max() + 1, weights).tocsr()
    own = adding @ (A * A - A * (2 * means))
    constants, unit_counts = fitted.unit_sums(weights), fitted.per_unit(counts)
    variances = unit_counts @ own + means**2
    odds = unit_counts * (unit_counts - 1)  # A certain unit adds no error.
    squares = odds @ (own * own) + 2 * means**2 * ((odds * constants) @ own)
    squares += means**4 * (odds @ constants**2)
    return np.fmin(np.sqrt(np.abs(squares)) / np.abs(variances), 1)
