"""The paper's fixed-point iteration: its rounds, and the rate of their convergence."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from .._draw import fixed_uniform
from .._input import check_data, check_fixed_point_p
from .._linalg import find_dense_basis
from .._rows import Rows, borrowed_threads, largest, map_values, reduce_values
from .._types import Matrix, Values, Vector
from .._warnings import warn_unconverged
from .._weights import WeightsProblem, log_norms, paper_iterates, scaled_rows, solve

# The precision of the weights behind a rate.
_WEIGHTS_TOL = 1e-8

# The matrix K of `local_rate` is formed up to the larger of these two sizes. Beyond,
# Lanczos iterations find its smallest eigenvalue to within _LANCZOS_TOL.
_DENSE_ROWS = 1500
_DENSE_ROWS_PER_COLUMN = 4
_LANCZOS_TOL = 1e-6
_LANCZOS_VECTORS = 60


def lewis_iterates(X: Any, p: float, *, groups: Any = None) -> Iterator[Values]:
    """Iterate over the weights of the paper's Algorithm 1, from w0 and without end.

    w0 is proportional to the rank of each row or group. Each later iterate holds the
    leverage scores of ``X`` after its rows are multiplied by ``w ** (1/2 - 1/p)``.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame or Dask collection
        The matrix, of any rank and scale. Each iterate reads it again, so do not
        change it in between.
    p : float
        The exponent, finite and above 2.
    groups : array-like of shape (n_rows,), default=None
        A label per row. Each group then gets one weight, in the order of the sorted
        labels.

    Returns
    -------
    iterator of ndarray of shape (n_rows,) or (n_groups,)
        Each is a new array that sums to the rank, and is 0 for a zero row or group.
        They are Dask arrays for Dask input without groups.

    See Also
    --------
    sklearn_lewis.lewis_weights : The limit of the iterates, with a proven error.

    Notes
    -----
    A small step does not prove a small error: near the limit, the error is up to
    about ``p / 2`` times the step.

    Examples
    --------
    >>> from itertools import islice
    >>> from sklearn_lewis.diagnostics import lewis_iterates
    >>> for weights in islice(lewis_iterates([[1, 0], [0, 1], [0, 2]], p=4), 3):
    ...     print(weights.round(3))
    [0.667 0.667 0.667]
    [1.  0.2 0.8]
    [1.    0.111 0.889]
    """
    p = check_fixed_point_p(p)
    data = check_data(X, groups=groups)
    return (data.partitioned(weights) for weights in _iterates(data.rows(p), p))


def _iterates(rows: Rows, p: float) -> Iterator[Values]:
    with borrowed_threads():
        basis = find_dense_basis(rows)
    logs = paper_iterates(rows, basis, p)
    while True:
        # Closed before each yield, so that the caller keeps its threads.
        with borrowed_threads():
            if basis.rank:
                weights = map_values(lambda _, log_w: np.exp(log_w), next(logs))
            else:
                weights = rows.unit_sums(lambda chunk: np.zeros(len(chunk)))
        yield weights


def local_rate(X: Any, p: float) -> float:
    """Predict the factor by which a round of Algorithm 1 shrinks a small error.

    This is the spectral radius of the update's Jacobian at the Lewis weights ``w``:
    ``(1 - 2/p) * (1 - smallest eigenvalue of K)``, where ``K = P ** 2 / w`` and ``P``
    is the projection whose diagonal is ``w``. Zero rows are left out.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame or Dask collection
        The matrix, of any rank and scale.
    p : float
        The exponent, finite and above 2.

    Returns
    -------
    float
        The rate, between 0 and ``1 - 2/p``. Above 1,500 rows it may be off by 1e-6.

    Notes
    -----
    At rank ``n``, ``K`` has a rank of at most ``n (n + 1) / 2``. With more nonzero
    rows than that the rate is ``1 - 2/p``, and no weights are computed.

    The rate is that of the slowest direction. A repeated row makes it ``1 - 2/p``,
    the rate at which unequal weights of the copies even out. `lewis_iterates` starts
    copies equal, and may then converge faster.

    Examples
    --------
    >>> from sklearn_lewis.diagnostics import local_rate
    >>> round(local_rate([[1, 0], [0, 1], [1, 1]], p=4), 6)
    0.25
    >>> local_rate([[1, 0], [0, 1], [1, 1], [1, -1]], p=4)
    0.5
    """
    p = check_fixed_point_p(p)
    rows = check_data(X).rows(p)
    with borrowed_threads():
        basis = find_dense_basis(rows)
        if not basis.rank:
            return 0.0
        log_q = log_norms(rows, basis)
        n_nonzero = reduce_values(lambda _, x: int((x > -np.inf).sum()), log_q)
        if n_nonzero == basis.rank:  # One round gives the exact weights, all 1.
            return 0.0
        if n_nonzero > basis.rank * (basis.rank + 1) // 2:
            return 1 - 2 / p
        smallest = _smallest_eigenvalue(_kernel_factor(rows, p, n_nonzero))
    return (1 - 2 / p) * (1 - float(np.clip(smallest, 0, 1)))


def _kernel_factor(rows: Rows, p: float, n_nonzero: int) -> Matrix:
    """Return ``V`` such that ``K`` is similar to ``(V @ V.T) ** 2``."""
    solution = solve(WeightsProblem(rows, p, _WEIGHTS_TOL))
    if not solution.converged:
        warn_unconverged(solution.shortfall(_WEIGHTS_TOL))
    iterate = solution.iterate
    positions, log_q = largest(n_nonzero, iterate.log_q)
    directions = rows.take(positions, lambda chunk: scaled_rows(chunk, iterate.basis))
    return directions * np.exp((p / 2 * log_q - iterate.log_total) / 4)[:, None]


def _smallest_eigenvalue(V: Matrix) -> float:
    """Return the least eigenvalue of ``(V @ V.T) ** 2``. All lie in [0, 1]."""
    n_rows, rank = V.shape
    if n_rows <= max(_DENSE_ROWS, _DENSE_ROWS_PER_COLUMN * rank):
        return np.linalg.eigvalsh(np.square(V @ V.T))[0]
    smallest_diagonal = np.einsum("ij,ij->i", V, V).min() ** 2
    if smallest_diagonal < _LANCZOS_TOL:  # It bounds the smallest eigenvalue.
        return smallest_diagonal

    def complement(vector: Vector) -> Vector:
        return vector - np.einsum("ij,ij->i", V @ ((V.T * vector) @ V), V)

    # ARPACK's tolerance is relative, so ask for the eigenvalue near 1, of I - K.
    (top,) = eigsh(
        LinearOperator((n_rows, n_rows), complement, dtype=np.float64),
        k=1,
        which="LA",
        v0=fixed_uniform(0, n_rows) - 0.5,
        ncv=_LANCZOS_VECTORS,
        tol=_LANCZOS_TOL,
        return_eigenvectors=False,
    )
    return 1 - top
