"""Solve the Newton equation ``D + a K(D) = B`` for a symmetric matrix ``D``.

``K(D)`` is the sum of ``w <U, D> U`` over the units, where ``U`` is a unit's Gram
matrix and has trace 1. At the solution its eigenvalues lie in [0, 1].
"""

import numpy as np
from scipy.linalg import lapack

from .._rows import Gathered, ordered_map
from .._types import Matrix, Vector

# Up to this many rows, one factorisation beats conjugate gradients.
_DIRECT_ROWS = 300

# Operations per block of a product, which OpenBLAS then does without repacking.
# Threads pay only from many blocks on.
_BLOCK_FLOPS = 960_000
_THREADED_FLOPS = 5e7

_MOST_ITERATIONS = 200


def solve_newton_equation(
    units: Gathered, weights: Vector, a: float, target: Matrix, accuracy: float
) -> Matrix:
    """Return ``D``, to about this relative accuracy."""
    # The lightest units, up to a total effect of accuracy / 2, are left out.
    rank = len(target)
    kept = abs(a) * weights > accuracy * rank / (2 * len(weights))
    if not kept.any():
        return target
    if not kept.all():
        sizes = units.sizes[kept]
        starts = None if units.starts is None else np.cumsum(sizes) - sizes
        units = Gathered(units.rows.compress(units.spread(kept), axis=0), starts)
        weights = weights[kept]
    if len(units.rows) <= _DIRECT_ROWS:
        return _solve_directly(units, weights, a, target)
    return _solve_iteratively(units, a * weights, target, accuracy)


def _solve_directly(
    units: Gathered, weights: Vector, a: float, target: Matrix
) -> Matrix:
    """Solve for one unknown per unit, by the Woodbury identity."""
    scaled = units.rows * units.spread((abs(a) * weights) ** 0.25)[:, None]
    system = units.total(units.total(np.square(scaled @ scaled.T)).T)
    system *= np.sign(a)
    system.flat[:: len(system) + 1] += 1
    load = units.total(np.einsum("ij,ij->i", scaled @ target, scaled))
    _, solution, failed = lapack.dposv(system.T, load, lower=True, overwrite_a=True)
    if failed:
        return target / (1 + max(a, 0))
    return target - np.sign(a) * (scaled.T * units.spread(solution)) @ scaled


def _solve_iteratively(
    units: Gathered, strength: Vector, target: Matrix, accuracy: float
) -> Matrix:
    """Run conjugate gradients. Only a few digits are needed, so float32 will do."""
    columns = np.ascontiguousarray(units.rows.T, dtype=np.float32)
    rank, n_rows = columns.shape
    strength = strength.astype(np.float32)
    step = _BLOCK_FLOPS // rank**2 if rank <= 32 else 2048
    threaded = n_rows * rank**2 > _THREADED_FLOPS
    blocks = [slice(first, first + step) for first in range(0, n_rows, step)]

    def apply(matrix: Matrix) -> Matrix:
        single = matrix.astype(np.float32)

        def quadratic_form(rows: slice) -> Vector:
            return np.einsum("ij,ij->j", single @ columns[:, rows], columns[:, rows])

        def gram(rows: slice) -> Matrix:
            return (columns[:, rows] * factors[rows]) @ columns[:, rows].T

        forms = np.concatenate(
            [*ordered_map(quadratic_form, blocks, threaded=threaded)]
        )
        factors = units.spread(strength * units.total(forms))
        return sum(ordered_map(gram, blocks, threaded=threaded), matrix)

    # scipy.sparse.linalg.cg would cost more per iteration than a small product does.
    size = np.linalg.norm(target)
    residual = target / size
    solution, direction, energy = np.zeros_like(target), residual, 1.0
    for _ in range(_MOST_ITERATIONS):
        product = apply(direction)
        length = energy / np.vdot(direction, product)
        solution += length * direction
        residual = residual - length * product
        previous, energy = energy, np.vdot(residual, residual)
        if not energy > accuracy**2:
            break
        direction = residual + energy / previous * direction
    return size * (solution + solution.T) / 2
