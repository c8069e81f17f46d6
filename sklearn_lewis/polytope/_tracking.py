"""Follow the Lewis basis of a matrix that changes a little at a time.

A walk solves one small weight problem per step, each from a good start. The general
solver would spend its time on set-up and certificates, so it is only the fallback.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._rows import MemoryRows
from .._types import Matrix
from .._weights import WeightsProblem, solve

# The final |H - I|, which is about the relative error of a walk's metric. A chain
# would need some 1e8 independent samples to show it.
_TOL = 1e-4

# Momentum needs about 3 sqrt(p) iterations. Far beyond that, it has gone astray.
_ITERATIONS_PER_ROOT_P = 20


def refine_basis(
    columns: Matrix, p: float, rough: float = 0.0
) -> Iterator[tuple[Matrix, float]]:
    """Yield ``S`` such that ``S @ columns`` holds the rows in their Lewis basis.

    Each comes with its distance ``|H - I|``. The last counts as exact, with distance
    0. Before it there may be one that is only within ``rough``.
    """
    n, root = len(columns), math.sqrt(p / 2)
    # Polyak's heavy ball, for a curvature between 1 and p/2. It factorises nothing.
    rate, momentum = 2 / (1 + root) ** 2, ((root - 1) / (root + 1)) ** 2
    goal = _TOL * min(p / 2, 1)
    identity = np.eye(n)
    change, Y, velocity = identity, columns, np.zeros((n, n))
    for _ in range(int(_ITERATIONS_PER_ROOT_P * math.sqrt(max(p, 4 / p)))):
        q = np.einsum("ij,ij->j", Y, Y)
        factors = q ** (p / 2 - 1)
        mean_weight = factors.dot(q) / n
        residual = (Y * factors).dot(Y.T)
        residual *= -1 / mean_weight
        residual += identity
        distance = math.sqrt(np.vdot(residual, residual))
        if not math.isfinite(distance):
            break
        if distance < goal:
            yield change * mean_weight ** (-1 / p), 0.0
            return
        if distance < rough:
            yield change * mean_weight ** (-1 / p), distance
            rough = 0.0
        # Far from the solution the curvature is larger, so steps must be shorter.
        damping = 1 / (1 + distance / math.sqrt(n))
        residual *= damping * rate
        velocity *= damping * momentum
        velocity += residual
        change = change + velocity.dot(change)
        Y = change.dot(columns)
    iterate = solve(WeightsProblem(MemoryRows.of(columns.T), p, _TOL)).iterate
    yield iterate.basis.matrix.T * np.exp(iterate.log_scale), 0.0
