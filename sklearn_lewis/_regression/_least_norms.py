"""For many rows ``a`` of length 1, the least norm ``m`` of ``Y x`` with ``a @ x = 1``.

Each such ``x`` bounds ``m`` from above. By Hoelder's inequality, each ``u`` with
``Y'u = a`` bounds it from below by ``1 / |u|_q``, where ``1/p + 1/q = 1``. The columns
of ``Y`` are orthonormal.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from .._objective import LpLoss, Objective, lp_norm
from .._rows import Table, ordered_map
from .._types import ROUNDOFF, Matrix, Vector
from .._warnings import warn_unconverged
from ._solve import fit_exactly

# The floats in all weighted copies of the matrix, for one batch of Newton's method.
_BATCH_FLOATS = 2**19

_MOST_NEWTON_STEPS, _MOST_HALVINGS = 40, 8

# Newton's method smooths abs(r) to hypot(r, width). As shares of a typical r: the first
# width at p = 1, that per unit of Newton's decrement, and the least per unit of tol.
_FIRST_WIDTH, _WIDTH_PER_DECREMENT, _WIDTH_PER_TOL = 0.3, 30, 0.03
_QUICKEST_NARROWING = 0.1  # The least ratio of a width to the one before.


def least_norms(Y: Matrix, directions: Matrix, p: float, tol: float) -> Vector:
    """Return ``m`` for each row of ``directions``, proven to a relative ``tol``."""
    norms = np.full(len(directions), np.nan)

    def solve(batch: slice) -> None:
        with suppress(np.linalg.LinAlgError):
            norms[batch] = _by_newton(Y, directions[batch], p, tol)

    size = max(_BATCH_FLOATS // Y.size, 1)
    list(ordered_map(solve, [slice(i, i + size) for i in range(0, len(norms), size)]))
    for row in np.flatnonzero(np.isnan(norms)):
        norms[row] = _by_regression(Y, directions[row], p, tol)
    return norms


def _by_newton(Y: Matrix, a: Matrix, p: float, tol: float) -> Vector:
    """Take Newton's steps for many rows at once. Leave NaN where ``m`` is not proven.

    On a short table, a call of the exact solver costs far more than its arithmetic.
    Each row of ``r`` is a ``Y x`` over its smoothed norm, which bounds ``m`` above.
    """
    proven, left = np.full(len(a), np.nan), np.arange(len(a))
    columns, typical = np.ascontiguousarray(Y.T), len(Y) ** (-1 / p)
    least_width = _WIDTH_PER_TOL * tol * typical
    first_width = max(_FIRST_WIDTH * (2 - p) * typical, least_width)
    dual_p = p / (p - 1) if p > 1 else np.inf
    r: Matrix = a @ columns
    norms = _row_norms(r * r, p)
    r /= norms
    u, widths = np.zeros(r.shape), np.full(norms.shape, first_width)
    smoothed = _row_norms(r * r + widths**2, p)
    for _ in range(_MOST_NEWTON_STEPS):
        r /= smoothed
        norms, widths = norms * smoothed, widths / smoothed
        slopes, curvatures = _derivatives(r, u, widths, p)
        steps, multipliers = _newton_steps(columns, a, slopes, curvatures)
        u = slopes + curvatures * steps
        # However poor the solve was, Y' maps this to the multiplier times a.
        feasible = u + (multipliers * a - u @ Y) @ columns
        lower = multipliers / _row_norms(feasible * feasible, dual_p)
        is_proven = (norms <= (1 + tol) * lower)[:, 0]
        proven[left[is_proven]] = norms[is_proven, 0]
        if is_proven.all():
            break
        decrements = -_row_products(slopes, steps)
        wanted = _WIDTH_PER_DECREMENT * typical * decrements
        widths = wanted.clip(_QUICKEST_NARROWING * widths, widths).clip(least_width)
        if is_proven.any():
            state: tuple[Any, ...] = left, a, r, u, steps, norms, widths
            left, a, r, u, steps, norms, widths = (own[~is_proven] for own in state)
        r, smoothed = _descended(r, steps, widths, p)
    return proven


def _derivatives(
    r: Matrix, u: Matrix, widths: Matrix, p: float
) -> tuple[Matrix, Matrix]:
    """Return the first two derivatives of ``hypot(r, widths) ** p / p``.

    Below p = 2 the second is that of a primal-dual method, which uses the last step's
    estimate ``u`` of the first. Plain Newton's method overshoots at a kink.
    """
    squares = r * r + widths**2
    weights = squares ** (p / 2 - 1)
    if p > 2:
        return weights * r, (p - 1) * weights
    largest = weights * np.sqrt(squares)
    return weights * r, weights - (2 - p) * u.clip(-largest, largest) * r / squares


def _newton_steps(
    columns: Matrix, a: Matrix, slopes: Matrix, curvatures: Matrix
) -> tuple[Matrix, Matrix]:
    """Return the steps of ``Y x`` that keep ``a @ x``, and the multipliers of that."""
    weighted = (curvatures[:, None, :] * columns).reshape(a.size, -1)
    hessians = (weighted @ columns.T).reshape(*a.shape, -1)
    # At p = 1 the loss is flat along x. Curvature along a changes no allowed step.
    hessians += np.einsum("kii,kj,kl->kjl", hessians, a, a)
    solved = np.linalg.solve(hessians, np.stack([a, slopes @ columns.T], axis=2))
    of_a, of_gradient = solved.transpose(2, 0, 1)
    multipliers = _row_products(a, of_gradient) / _row_products(a, of_a)
    steps = multipliers * of_a - of_gradient
    steps -= _row_products(a, steps) * a  # What the difference has left by rounding.
    return steps @ columns, multipliers


def _descended(
    r: Matrix, steps: Matrix, widths: Matrix, p: float
) -> tuple[Matrix, Matrix]:
    """Halve each step until the smoothed norm falls. Return the new ``r``, and that."""
    moved = r + steps
    norms = _row_norms(moved * moved + widths**2, p)
    for share in *0.5 ** np.arange(1, _MOST_HALVINGS), 0:
        if not len(far := np.flatnonzero(~(norms <= 1 + 8 * ROUNDOFF))):
            break
        moved[far] = r[far] + share * steps[far]
        norms[far] = _row_norms(moved[far] ** 2 + widths[far] ** 2, p)
    return moved, norms


def _row_products(left: Matrix, right: Matrix) -> Matrix:
    return np.einsum("ij,ij->i", left, right)[:, None]


def _row_norms(squares: Matrix, p: float) -> Matrix:
    """Return the lp norms of rows with these squares, as a column."""
    largest = squares.max(axis=1, keepdims=True)
    if p == np.inf:
        return np.sqrt(largest)
    sums = np.sum((squares / largest) ** (p / 2), axis=1, keepdims=True)
    return np.sqrt(largest) * sums ** (1 / p)


def _by_regression(Y: Matrix, direction: Vector, p: float, tol: float) -> float:
    """Return ``m`` for one row, from the exact lp solver."""
    # The first column of this rotation lies along the row, and the others are free.
    rotated = Y @ np.linalg.qr(direction[:, None], mode="complete")[0]
    target, free = rotated[:, 0], rotated[:, 1:]
    if free.size:
        table = Table(free, np.full(free.shape[1], 2 * ROUNDOFF), target)
        (fit,) = fit_exactly(table, [Objective(LpLoss(p))], intercept=False, tol=tol)
        if not fit.converged:
            warn_unconverged(
                f"A sensitivity at p={p:g} is proven only to a relative "
                f"{p * fit.gap:.1e}. Use a smaller p, or the bounds of lewis_weights."
            )
        target = target - free @ fit.coef
    return lp_norm(np.abs(target), p)
