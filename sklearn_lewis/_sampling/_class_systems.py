"""Solve a linear system that has one block of unknowns per class.

Written out, its matrix would have (columns times classes) squared entries, and would
not stay sparse. So it is solved by conjugate gradients, which only need its products.
The diagonal blocks, which are Gram matrices of the rows, are the preconditioner.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._linalg import Factor
from .._types import Vector

# The relative residual at which to stop. A Newton gain is right to about its square.
_ACCURACY = 1e-3
_MOST_ITERATIONS = 200


def solve_by_blocks(
    times: Callable[[list[Vector]], list[Vector]],
    diagonal: Sequence[Factor],
    targets: Sequence[Vector],
) -> list[Vector]:
    """Return ``x`` with ``times(x) == targets``, for a positive semidefinite map."""
    ends = np.cumsum([len(target) for target in targets])

    def split(flat: Vector) -> list[Vector]:
        return np.split(flat, ends[:-1])

    def precondition(flat: Vector) -> Vector:
        pairs = zip(diagonal, split(flat), strict=True)
        return np.concatenate([factor.solve(part) for factor, part in pairs])

    shape = ends[-1], ends[-1]
    matrix = LinearOperator(
        shape, lambda x: np.concatenate(times(split(x))), dtype=float
    )
    inverse = LinearOperator(shape, precondition, dtype=float)
    target = np.concatenate(targets)
    return split(
        cg(matrix, target, rtol=_ACCURACY, maxiter=_MOST_ITERATIONS, M=inverse)[0]
    )
