"""Exact lp sensitivities, one regression per row."""

from typing import Any

import numpy as np

from ._input import check_data, check_p, check_positions, in_memory, locate_labels
from ._linalg import find_dense_basis
from ._objective import LpLoss, Objective, lp_norm
from ._regression import fit_exactly
from ._rows import Table, borrowed_threads
from ._types import ROUNDOFF, Matrix, Vector
from ._warnings import warn_unconverged

# A sensitivity is a norm to the power p, so the norm gets this over p.
_RELATIVE_ERROR = 1e-8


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
        distinct, inverse = np.unique(positions, return_inverse=True)
        values = np.array([_sensitivity(Y, Y[row], p) for row in distinct])
    return values[inverse]


def _sensitivity(Y: Matrix, row: Vector, p: float) -> float:
    """Return ``(|row| / min |Y x|_p) ** p`` over the ``x`` with ``row @ x = |row|``."""
    length = np.hypot.reduce(row, initial=0)
    if length == 0:
        return 0.0
    # The first column of this rotation lies along the row, and the others are free.
    rotated = Y @ np.linalg.qr(row[:, None] / length, mode="complete")[0]
    target, free = rotated[:, 0], rotated[:, 1:]
    if free.size:
        table = Table(free, np.full(free.shape[1], 2 * ROUNDOFF), target)
        tol = max(_RELATIVE_ERROR / p, 1e-10)
        (fit,) = fit_exactly(table, [Objective(LpLoss(p))], intercept=False, tol=tol)
        if not fit.converged:
            warn_unconverged(
                f"A sensitivity at p={p:g} is proven only to a relative "
                f"{p * fit.gap:.1e}. Use a smaller p, or the bounds of lewis_weights."
            )
        target = target - free @ fit.coef
    return min(float(length / lp_norm(np.abs(target), p)), 1.0) ** p
