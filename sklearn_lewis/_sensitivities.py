"""Exact lp sensitivities.

That of a row ``a`` is ``1 / m ** p``, where ``m`` is the least ``|Y x|_p`` over the
``x`` with ``a @ x = 1``. Each such ``x`` bounds ``m`` from above. By Hoelder's
inequality, each ``u`` with ``Y'u = a`` bounds it from below by ``1 / |u|_q``, where
``1/p + 1/q = 1``.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.utils import gen_batches

from ._input import check_data, check_p, check_positions, in_memory, locate_labels
from ._linalg import find_dense_basis
from ._objective import LpLoss, Objective, lp_norm
from ._regression import fit_exactly
from ._rows import Table, borrowed_threads
from ._types import ROUNDOFF, Matrix, Vector
from ._warnings import warn_unconverged

_RELATIVE_ERROR = 1e-8

# The floats in all weighted copies of the matrix, for one batch of Newton's method.
_BATCH_FLOATS = 2**19

_MOST_NEWTON_STEPS, _MOST_HALVINGS = 25, 8

# The least residual that a weight tells from zero, as a share of the residuals' norm.
_LEAST_RESIDUAL = 1e-12


def sensitivities(X: Any, p: float, *, rows: Any = None) -> Vector:
    """Compute the largest share of an lp loss that each row can have.

    The sensitivity of row ``i`` is the maximum over ``x`` of
    ``abs(X[i] @ x) ** p / sum(abs(X @ x) ** p)``. Each takes one regression on a dense
    copy of ``X``, so choose the rows first by the bounds that `lewis_weights` gives
    for all of them.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame or Dask collection
        The matrix, with one row per sample.
    p : float
        The exponent, finite and at least 1.
    rows : array-like of int or bool, default=None
        The positions of the rows wanted, or a mask. A pandas ``Index`` holds labels
        of the frame ``X``. None is all rows.

    Returns
    -------
    ndarray of shape (n_chosen,)
        The sensitivities, in the order of ``rows``, to a relative 1e-8.

    Examples
    --------
    >>> from sklearn_lewis import sensitivities
    >>> sensitivities([[1], [2], [1]], p=1).round(6)
    array([0.25, 0.5 , 0.25])
    """
    p = check_p(p, minimum=1)
    data = check_data(X, compute=True)
    (rows,) = in_memory(rows=rows)
    positions = check_positions(locate_labels(rows, data.frame, "rows"), data.n_rows)
    with borrowed_threads():
        basis = find_dense_basis(data.rows()).rounding_below(_RELATIVE_ERROR / 1e3)
        Y = data.rows().map(basis, width=basis.rank)
        if not basis.rank:
            return np.zeros(len(positions))
        Y = Y @ np.linalg.inv(np.linalg.cholesky(Y.T @ Y)).T  # Orthonormal to rounding.
        chosen, inverse = np.unique(Y[positions], axis=0, return_inverse=True)
        roots = np.hypot.reduce(chosen, axis=1, initial=0)
        if p != 2:  # At p = 2 they are the leverage scores.
            nonzero = roots > 0
            roots[nonzero] /= _least_norms(Y, chosen[nonzero] / roots[nonzero, None], p)
    return np.minimum(roots, 1)[inverse.ravel()] ** p


def _least_norms(Y: Matrix, directions: Matrix, p: float) -> Vector:
    """Return ``m`` for rows of unit length."""
    norms = np.full(len(directions), np.nan)
    tol = max(_RELATIVE_ERROR / p, 1e-10)  # The power p multiplies an error by p.
    if p > 1 and len(directions):
        for batch in gen_batches(len(directions), max(_BATCH_FLOATS // Y.size, 1)):
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                norms[batch] = _by_newton(Y, directions[batch], p, tol)
    for row in np.flatnonzero(np.isnan(norms)):
        norms[row] = _by_regression(Y, directions[row], p, tol)
    return norms


def _by_newton(Y: Matrix, directions: Matrix, p: float, tol: float) -> Vector:
    """Take Newton's steps for many rows at once. Leave NaN where ``m`` is not proven.

    On a short table, a call of the exact solver costs far more than its arithmetic.
    """
    proven, left = np.full(len(directions), np.nan), np.arange(len(directions))
    columns = np.ascontiguousarray(Y.T)
    fitted = directions @ columns
    norms = _row_norms(fitted, p)
    for _ in range(_MOST_NEWTON_STEPS):
        a = directions[left]
        shares = np.abs(fitted) / norms[:, None]
        weights = np.maximum(shares, _LEAST_RESIDUAL) ** (p - 2)
        x = np.linalg.solve((weights[:, None, :] * columns) @ Y, a[:, :, None])[:, :, 0]
        reweighted = x @ columns
        u = weights * reweighted
        u += (a - u @ Y) @ columns  # Then Y'u = a, however poor the solve was.
        is_proven = norms * _row_norms(u, p / (p - 1)) <= 1 + tol
        proven[left[is_proven]] = norms[is_proven]
        if is_proven.all():
            break
        # Newton's step is that of reweighted least squares, divided by p - 1.
        steps = (reweighted / np.sum(a * x, axis=1, keepdims=True) - fitted) / (p - 1)
        is_open = ~is_proven
        left, fitted, norms = left[is_open], fitted[is_open], norms[is_open]
        _descend(fitted, norms, steps[is_open], p)
    return proven


def _descend(fitted: Matrix, norms: Vector, steps: Matrix, p: float) -> None:
    """Move each row of ``fitted`` by its step, halved until its norm does not rise."""
    waiting = np.arange(len(fitted))
    for _ in range(_MOST_HALVINGS):
        moved = fitted[waiting] + steps
        new_norms = _row_norms(moved, p)
        falls = new_norms <= norms[waiting]
        fitted[waiting[falls]], norms[waiting[falls]] = moved[falls], new_norms[falls]
        if falls.all():
            break
        waiting, steps = waiting[~falls], steps[~falls] / 2


def _row_norms(values: Matrix, p: float) -> Vector:
    sizes = np.abs(values)
    largest = sizes.max(axis=1)
    sizes /= largest[:, None]
    return largest * np.sum(sizes**p, axis=1) ** (1 / p)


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
