"""The last digits: Newton steps with a fixed, sampled curvature, which passes correct.

``H`` is the reweighted Gram matrix of all rows, and is the identity at the solution.
"""

import numpy as np

from .._linalg import symmetric_power
from .._types import Matrix, Vector
from ._curvature import curvature_solver
from ._surrogate import Surrogate

# Of each solve with the sampled curvature, whose own error is larger than this anyway.
_ACCURACY = 0.01

# How often that solver will be used, which decides whether to factor the curvature.
_EXPECTED_STEPS = 5

_RIDGE = 1e-10  # Keeps residuals that nearly repeat from getting huge shares.


def anderson_shares(products: Matrix) -> Vector:
    """Return the shares, of sum 1, that mix residuals with these products to least."""
    sizes = np.sqrt(products.diagonal()) + 1e-150
    system = products / sizes / sizes[:, None] + _RIDGE * np.eye(len(products))
    shares = np.linalg.solve(system, 1 / sizes) / sizes
    return shares / shares.sum()


class AndersonSteps:
    """Anderson acceleration, for iterates so near that ``H`` is linear in the step.

    Each pass shows what the last step did to ``H``. What past steps can cancel of the
    residual is cancelled by them, and only the rest is left to the surrogate.
    """

    def __init__(self, surrogate: Surrogate, p: float) -> None:
        self._solve = curvature_solver(
            surrogate.units, surrogate.weights(p), p / 2 - 1, _ACCURACY, _EXPECTED_STEPS
        )
        self._residuals: list[Matrix] = []
        self._steps: list[Matrix] = []

    def change(self, gram: Matrix) -> Matrix:
        """Return the next change of basis, given the ``H`` that the last one led to."""
        identity = np.eye(len(gram))
        residual = identity - gram
        self._residuals.append(residual)
        step = np.zeros_like(gram)
        if self._steps:
            effects = -np.diff(self._residuals, axis=0).reshape(len(self._steps), -1)
            sizes = np.linalg.norm(effects, axis=1) + 1e-300
            shares = (
                np.linalg.lstsq(effects.T / sizes, residual.ravel(), 1e-8)[0] / sizes
            )
            step = np.tensordot(shares, self._steps, axes=1)
            residual = residual - (shares @ effects).reshape(gram.shape)
        self._steps.append(step + self._solve(residual))
        return symmetric_power(identity + self._steps[-1], 1 / 2)
