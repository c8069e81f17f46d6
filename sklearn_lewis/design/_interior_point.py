"""The D-optimal design of a few units in memory, by a primal-dual method.

It maximises ``log det M(u) - sum(u)`` over masses ``u >= 0``. With variances ``d``
and slacks ``s >= 0``, the optimum has ``d + s = 1`` and ``u * s = 0``, and so
``sum(u) = n``. The Hessian has the entries ``trace(M^-1 C_i M^-1 C_j)``, where ``C_i``
is the Gram matrix of unit i. It is singular when the optimum is not unique, and the
term ``s / u`` of the Newton system makes up for that.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from .._linalg import Direction, PairedSystem, mehrotra_step
from .._rows import Gathered
from .._types import ROUNDOFF, Matrix, Vector

# About 10 steps are usual. The limits only end a run that rounding has stalled.
_MAX_STEPS = 80
_STALLED_STEPS = 6

# A step removes at most this share of the information in any direction, since the
# linear model of the variances fails beyond that.
_LARGEST_LOSS = 0.6

# Above this many floats, the Newton system is solved without being formed.
_DIRECT_FLOATS = 9_000_000
_CG_TOLERANCE = 1e-4
_CG_STEPS = 300


def optimal_masses(units: Gathered[Matrix], tol: float) -> tuple[Vector, Vector]:
    """Return masses with an efficiency of about ``1 - tol``, and their slacks."""
    n_units, rank = len(units.sizes), units.rows.shape[1]
    mass: Vector = np.full(n_units, rank / n_units)
    slack: Vector = np.ones(n_units)
    best, best_gap, n_stalled = (mass, slack), np.inf, 0
    for _ in range(_MAX_STEPS):
        units = _whitened(units, mass)
        variances = units.total(np.einsum("ij,ij->i", units.rows, units.rows))
        gap = max(variances.max() * mass.sum() / rank - 1, mass @ slack / rank)
        if gap < best_gap:
            best, best_gap, n_stalled = (mass, slack), gap, 0
        elif best_gap < np.sqrt(ROUNDOFF):
            n_stalled += 1
        if gap <= tol or n_stalled == _STALLED_STEPS:
            break
        mass, slack = _step(units, variances, mass, slack, tol)
    return best


def _information(units: Gathered[Matrix], mass: Vector) -> Matrix:
    return (units.rows.T * units.spread(mass)) @ units.rows


def _whitened(units: Gathered[Matrix], mass: Vector) -> Gathered[Matrix]:
    factor = np.linalg.cholesky(_information(units, mass))
    return replace(units, rows=units.rows @ lapack.dtrtri(factor, lower=1)[0].T)


def _step(
    units: Gathered[Matrix], variances: Vector, mass: Vector, slack: Vector, tol: float
) -> tuple[Vector, Vector]:
    """Take Mehrotra's predictor and corrector step."""
    solve = _hessian_solver(units, variances, slack / mass)

    def direction(products: Vector | float, _: object) -> Direction:
        d_mass = solve(variances - 1 + products / mass)
        d_slack = (products - slack * d_mass) / mass - slack
        return Direction(d_mass, d_slack, np.empty(0))

    system, gap = PairedSystem(mass, slack, direction), float(mass @ slack)
    # Products that run ahead of the equations d + s = 1 would jam at the boundary.
    residual = float(mass @ np.abs(variances + slack - 1))
    least_gap = max(min(residual / 100, gap), tol * mass.sum() / 10)
    (length,) = mehrotra_step(system, gap, least_gap)
    d_mass, d_slack, _ = system.step
    loss = -np.linalg.eigvalsh(_information(units, d_mass))[0]
    length = min(length, _LARGEST_LOSS / max(loss, _LARGEST_LOSS))
    return mass + length * d_mass, slack + length * d_slack


def _hessian_solver(
    units: Gathered[Matrix], variances: Vector, diagonal: Vector
) -> Callable[[Vector], Vector]:
    """Return a solver for the Hessian plus a diagonal, where ``M`` is the identity."""
    hessian = _hessian(units)
    if hessian is None:
        return _iterative_solver(units, variances, diagonal)
    own = hessian.diagonal().copy()
    jitter = 16 * ROUNDOFF
    while True:  # Rounding can leave a singular Hessian slightly indefinite.
        np.fill_diagonal(hessian, own * (1 + jitter) + diagonal)
        factor, failed = lapack.dpotrf(hessian.T, lower=1, clean=0)
        if not failed or jitter > 1:
            return lambda right: lapack.dpotrs(factor, right, lower=1)[0]
        jitter *= 100


def _hessian(units: Gathered[Matrix]) -> Matrix | None:
    """Form the Hessian in the cheaper of two ways, unless it takes too much memory."""
    Y, n_units = units.rows, len(units.sizes)
    n_rows, rank = Y.shape
    by_rows, by_units = n_rows**2, n_units * max(rank**2, n_units)
    if min(by_rows, by_units) > _DIRECT_FLOATS:
        return None
    if units.starts is not None and by_units < by_rows:
        blocks = np.split(Y, units.starts[1:])
        grams = np.array([(block.T @ block).ravel() for block in blocks])
        return grams @ grams.T
    products = Y @ Y.T
    products *= products
    return products if units.starts is None else units.total(units.total(products).T)


def _iterative_solver(
    units: Gathered[Matrix], variances: Vector, diagonal: Vector
) -> Callable[[Vector], Vector]:
    Y, shape = units.rows, (len(diagonal), len(diagonal))
    scale = variances**2 / units.sizes + diagonal

    def times(change: Vector) -> Vector:
        response = np.einsum("ij,ij->i", Y @ _information(units, change), Y)
        return units.total(response) + diagonal * change

    # The scaled system has a diagonal near 1, however far apart the masses are.
    root = np.sqrt(scale)
    system = LinearOperator(shape, lambda x: times(x / root) / root, dtype=float)
    return lambda right: (
        cg(system, right / root, rtol=_CG_TOLERANCE, maxiter=_CG_STEPS)[0] / root
    )
