"""Exact lp sensitivities.

That of a row ``a`` is ``1 / m ** p``, where ``m`` is the least ``|X x|_p`` over the
``x`` with ``a @ x = 1``.
"""

from typing import Any

import numpy as np

from ._input import check_data, check_p, check_positions, in_memory, locate_labels
from ._linalg import find_dense_basis
from ._regression import least_norms
from ._rows import borrowed_threads
from ._types import Vector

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
        if not basis.rank:
            return np.zeros(len(positions))
        Y = Y @ np.linalg.inv(np.linalg.cholesky(Y.T @ Y)).T  # Orthonormal to rounding.
        chosen, inverse = np.unique(Y[positions], axis=0, return_inverse=True)
        roots = np.hypot.reduce(chosen, axis=1, initial=0)
        if p != 2:  # At p = 2 they are the leverage scores.
            nonzero = roots > 0
            tol = max(_RELATIVE_ERROR / p, 1e-10)  # The power multiplies an error by p.
            directions = chosen[nonzero] / roots[nonzero, None]
            roots[nonzero] /= least_norms(Y, directions, p, tol)
    return np.minimum(roots, 1)[inverse.ravel()] ** p
