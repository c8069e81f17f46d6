"""Anderson acceleration: go on from the mixture of past iterates of least residual."""

import numpy as np

from .._linalg import symmetric_power
from .._types import Matrix, Vector
from ._minimize import curvature_solver, unit_weights
from ._surrogate import Surrogate

# The relative accuracy of a solve. The sampled curvature's own error is larger anyway.
_ACCURACY = 0.01

_RIDGE = 1e-10  # Keeps residuals that nearly repeat from getting huge shares.


def anderson_shares(products: Matrix) -> Vector:
    """Return the shares, of sum 1, of the shortest mixture of some residuals.

    ``products`` is the matrix of their inner products.
    """
    sizes = np.sqrt(products.diagonal()) + 1e-150
    system = products / sizes / sizes[:, None] + _RIDGE * np.eye(len(products))
    shares = np.linalg.solve(system, 1 / sizes) / sizes
    return shares / shares.sum()


class AndersonSteps:
    """Newton steps with a fixed, sampled curvature, for a dense basis's last digits.

    The iterates are so near that the reweighted Gram matrix ``H`` of all rows is linear
    in the step. What past steps can cancel of ``I - H`` is cancelled by them, and only
    the rest is left to the surrogate.
    """

    def __init__(self, surrogate: Surrogate, p: float) -> None:
        self._solve = curvature_solver(
            surrogate.units, unit_weights(surrogate, p)[0], p / 2 - 1, _ACCURACY
        )
        self._residuals: list[Matrix] = []
        self._offsets: list[Matrix] = []  # The step from here to each past iterate.

    def change(self, gram: Matrix) -> Matrix:
        """Return the next change of basis, given the ``H`` that the last one led to."""
        identity = np.eye(len(gram))
        self._residuals.append(identity - gram)
        self._offsets.append(np.zeros_like(gram))
        flat = np.reshape(self._residuals, (len(self._residuals), -1))
        shares = anderson_shares(flat @ flat.T)
        step = np.tensordot(shares, self._offsets, axes=1)
        step += self._solve((shares @ flat).reshape(gram.shape))
        self._offsets = [offset - step for offset in self._offsets]
        return symmetric_power(identity + step, 1 / 2)
