"""The rate at which the paper's iteration converges near its limit."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from .._draw import fixed_uniform
from .._input import check_data, check_fixed_point_p
from .._linalg import find_dense_basis
from .._rows import Rows, borrowed_threads, largest, reduce_values
from .._types import Matrix, Vector
from .._warnings import warn_unconverged
from .._weights import WeightsProblem, log_norms, scaled_rows, solve

# The precision of the weights behind a rate.
_WEIGHTS_TOL = 1e-8

# K is formed up to this many rows, or this many per column. Beyond both, Lanczos
# iterations find its smallest eigenvalue to the given absolute error.
_DENSE_ROWS = 1500
_DENSE_ROWS_PER_COLUMN = 4
_LANCZOS_TOL = 1e-6
_LANCZOS_VECTORS = 60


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
    """Return that of ``(V @ V.T) ** 2``, whose spectrum lies in [0, 1]."""
    n_rows, rank = V.shape
    if n_rows <= max(_DENSE_ROWS, _DENSE_ROWS_PER_COLUMN * rank):
        return np.linalg.eigvalsh(np.square(V @ V.T))[0]
    smallest_diagonal = np.einsum("ij,ij->i", V, V).min() ** 2
    if smallest_diagonal < _LANCZOS_TOL:  # The eigenvalue is between 0 and this.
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
