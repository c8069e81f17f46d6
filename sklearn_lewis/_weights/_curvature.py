"""Solve the Newton equation ``D + a K(D) = B`` for a symmetric matrix ``D``.

``K(D)`` is the sum of ``w <U, D> U`` over the units, where ``U`` is a unit's Gram
matrix and has trace 1. At the solution its eigenvalues lie in [0, 1].
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from .._rows import SMALL_PRODUCT, THREADED_PRODUCT, Gathered, ordered_map
from .._types import Matrix, Vector

Solver = Callable[[Matrix], Matrix]

# Up to this many rows, one factorisation beats conjugate gradients.
_DIRECT_ROWS = 300

# Forming K costs as much as rank ** 2 / 30 products with it.
_FORMING_COST = 1 / 30
_FORMED_BLOCK = 1024

_MOST_ITERATIONS = 200


def curvature_solver(
    units: Gathered[Matrix], weights: Vector, a: float, accuracy: float, n_uses: int = 1
) -> Solver:
    """Return the map from ``B`` to ``D``, of about this relative accuracy."""
    # The lightest units, up to a total effect of accuracy / 2, are left out.
    rank = units.rows.shape[1]
    kept = abs(a) * weights > accuracy * rank / (2 * len(weights))
    if not kept.any():
        return lambda target: target
    if not kept.all():
        sizes = units.sizes[kept]
        starts = None if units.starts is None else np.cumsum(sizes) - sizes
        units = Gathered(units.rows.compress(units.spread(kept), axis=0), starts)
        weights = weights[kept]
    if len(units.rows) <= _DIRECT_ROWS:
        return _by_units(units, weights, a)
    n_products = n_uses * min(np.sqrt(1 + abs(a)) * np.log(1 / accuracy) / 2, 10)
    if units.starts is None and n_products > _FORMING_COST * rank**2 and a > 0:
        return _by_entries(units.rows, a * weights)
    return _by_products(units, a * weights, accuracy)


def _by_units(units: Gathered[Matrix], weights: Vector, a: float) -> Solver:
    """Solve for one unknown per unit, by the Woodbury identity."""
    scaled = units.rows * units.spread((abs(a) * weights) ** 0.25)[:, None]
    system = units.total(units.total(np.square(scaled @ scaled.T)).T)
    system *= np.sign(a)
    system.flat[:: len(system) + 1] += 1
    factor, failed = lapack.dpotrf(system.T, lower=True, clean=False, overwrite_a=True)

    def solve(target: Matrix) -> Matrix:
        if failed:
            return target / (1 + max(a, 0))
        load = units.total(np.einsum("ij,ij->i", scaled @ target, scaled))
        solution = lapack.dpotrs(factor, load, lower=True)[0]
        return target - np.sign(a) * (scaled.T * units.spread(solution)) @ scaled

    return solve


def _by_entries(rows: Matrix, strength: Vector) -> Solver:
    """Solve for one unknown per entry in the upper triangle of ``D``."""
    rank = rows.shape[1]
    first, second = np.triu_indices(rank)

    def on_block(start: int) -> Matrix:
        block = slice(start, start + _FORMED_BLOCK)
        columns = (rows[block].T * strength[block] ** 0.25).astype(np.float32, "C")
        products = columns[first]
        products *= columns[second]
        return products @ products.T

    # An entry off the diagonal stands for two, so its equation is halved.
    halves = np.where(first == second, 1.0, 0.5)
    system = np.diag(halves)
    for part in ordered_map(on_block, range(0, len(rows), _FORMED_BLOCK)):
        system += part
    factor, pivots, _ = lapack.dgetrf(system.T, overwrite_a=True)

    def solve(target: Matrix) -> Matrix:
        D = np.empty((rank, rank))
        entries = lapack.dgetrs(factor, pivots, target[first, second])[0] * halves
        D[first, second] = D[second, first] = entries
        return D

    return solve


def _by_products(units: Gathered[Matrix], strength: Vector, accuracy: float) -> Solver:
    """Run conjugate gradients. Only a few digits are needed, so float32 will do."""
    columns = np.ascontiguousarray(units.rows.T, dtype=np.float32)
    rank, n_rows = columns.shape
    strength = strength.astype(np.float32)
    step = SMALL_PRODUCT // rank**2 if rank <= 32 else 2048
    threaded = n_rows * rank**2 > THREADED_PRODUCT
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

    return lambda target: conjugate_gradients(apply, target, accuracy)


def conjugate_gradients(apply: Solver, target: Matrix, accuracy: float) -> Matrix:
    """Solve ``apply(D) = target`` for a symmetric matrix."""
    # scipy.sparse.linalg.cg would cost more per iteration than a small product does.
    size = np.linalg.norm(target)
    if not size:
        return target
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
