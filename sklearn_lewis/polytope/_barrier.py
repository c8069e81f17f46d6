"""The Lewis weight barrier, with its first two derivatives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .._input import check_barrier_p, check_inequalities, check_point
from .._rows import WORKSPACE_FLOATS, MemoryRows, borrowed_threads
from .._types import TINY, Matrix, Vector
from .._warnings import warn_unconverged
from .._weights import WeightsProblem, solve
from ._linalg import orthonormalize
from ._polytope import make_polytope

# The weights are solved to _GOAL, so that differences of gradients mean something. The
# user is warned only above _TOL.
_GOAL = 1e-11
_TOL = 1e-8

# The largest order of the Hessian's dense linear system, which then fills 800 MB.
_LARGEST_SYSTEM = 10_000


@dataclass(frozen=True, eq=False)
class Barrier:
    """The Lewis weight barrier at one point.

    ``A_x`` is ``A`` with each row divided by its slack, ``b - A @ x``, and ``W`` is
    the diagonal matrix of `weights`.

    Attributes
    ----------
    value : float
        ``log det(A_x' W ** (1 - 2/p) A_x) / 2``.
    gradient : ndarray of shape (n_columns,)
        Its gradient, ``A_x' weights``.
    hessian : ndarray of shape (n_columns, n_columns)
        Its exact Hessian, between 1 and ``1 + p`` times ``A_x' W A_x``. It grows
        as ``slack ** -2``, so within 1e-154 of a face it holds ``inf``.
    weights : ndarray of shape (n_rows,)
        The Lewis weights of ``A_x``: how much each face shapes the polytope as seen
        from ``x``. They sum to the number of columns, and a zero row gets 0.
    p : float
        The exponent that was used.

    Examples
    --------
    >>> from sklearn_lewis.polytope import lewis_barrier
    >>> barrier = lewis_barrier([[1], [-1]], [1, 1], [0.5], p=2)
    >>> barrier.weights.round(3)
    array([0.9, 0.1])
    """

    value: float
    gradient: Vector
    hessian: Matrix
    weights: Vector
    p: float


def lewis_barrier(A: Any, b: Any, x: Any, *, p: float | None = None) -> Barrier:
    """Evaluate the Lewis weight barrier of the polytope ``A @ x <= b``.

    The barrier is convex and grows without limit at the boundary. Unlike the
    logarithmic barrier, it pays little heed to repeated and redundant faces.

    Parameters
    ----------
    A : array-like, sparse matrix or data frame of shape (n_rows, n_columns)
        One row per face. It is brought into memory as a dense matrix. Either
        ``n_rows`` is at most 10,000 or ``n_columns`` is at most 140.
    b : array-like of shape (n_rows,)
        The right-hand sides.
    x : array-like of shape (n_columns,)
        A point strictly inside.
    p : float, default=None
        The exponent of the weights, finite and above 0. None is ``max(2, log m)`` for
        ``m`` nonzero rows. At 2 this is the volumetric barrier. With a larger ``p``
        repeated faces count for less, and the Hessian changes faster.

    Returns
    -------
    Barrier
        The value, gradient and Hessian, and the weights behind them.

    Raises
    ------
    ValueError
        If the polytope is empty, flat or unbounded, or ``x`` is not strictly inside.

    Warns
    -----
    ConvergenceWarning
        If the weights could not be certified to 1e-8.

    Examples
    --------
    In the middle of a square, all four faces pull alike.

    >>> from sklearn_lewis.polytope import lewis_barrier
    >>> A, b = [[1, 0], [0, 1], [-1, 0], [0, -1]], [1, 1, 1, 1]
    >>> barrier = lewis_barrier(A, b, [0, 0], p=4)
    >>> barrier.weights.round(3)
    array([0.5, 0.5, 0.5, 0.5])
    >>> barrier.hessian.diagonal().round(3)
    array([5., 5.])
    """
    with borrowed_threads():
        polytope = make_polytope(*check_inequalities(A, b))
        p = check_barrier_p(p, len(polytope.b))
        _check_size(*polytope.A.shape)
        x = polytope.require_inside(check_point(x, "x", polytope.A.shape[1]), "x")
        rows = polytope.A / polytope.slack(x)[:, None]
        Q, _, log_det = orthonormalize(rows)
        iterate = solve(WeightsProblem(MemoryRows.of(Q), p, _GOAL)).iterate
        # In the Lewis basis the determinant is 1, which leaves that of the basis.
        basis = iterate.basis.matrix
        log_det += np.linalg.slogdet(basis)[1] + len(basis) * iterate.log_scale
        own = iterate.weights()
        gradient, hessian = rows.T @ own, _hessian(rows, Q @ basis, own, p)
    if not iterate.error_bound <= _TOL:
        warn_unconverged(
            f"The weights of the barrier at p={p:g} reached an error bound of "
            f"{iterate.error_bound:.1e}, above {_TOL:g}. Use a p nearer to 2."
        )
    weights = np.zeros(polytope.n_rows)
    weights[polytope.positions] = own
    return Barrier(float(-log_det), gradient, hessian, weights, p)


def _check_size(m: int, n: int) -> None:
    if (order := min(m, n * (n + 1) // 2)) > _LARGEST_SYSTEM:
        raise ValueError(
            f"The exact Hessian for A of {m:,} x {n:,} needs a dense system of order "
            f"{order:,}, and at most {_LARGEST_SYSTEM:,} is supported. Drop redundant "
            "rows, or get the weights from lewis_weights(A / (b - A @ x)[:, None], p)."
        )


def _hessian(rows: Matrix, whitened: Matrix, weights: Vector, p: float) -> Matrix:
    """Return ``(1 + p) B'B - (p^2 / 2) B' K (I + a K)^-1 B``, with ``a = p/2 - 1``.

    ``B`` is ``sqrt(W) A_x``. ``K`` is ``Z Z'``, where row i of ``Z`` holds the entries
    of ``v v'``, for row i in the Lewis basis at length ``w ** (1/4)``. The system is
    solved on the shorter side of ``Z``.
    """
    m, n = rows.shape
    sizes = np.abs(rows).max(axis=0)  # Divided out, so that no sum overflows.
    B = rows / sizes * np.sqrt(weights)[:, None]
    lengths = np.maximum(np.linalg.norm(whitened, axis=1), np.sqrt(TINY))
    V = whitened * (weights**0.25 / lengths)[:, None]
    first, second = np.triu_indices(n)
    if m <= len(first):
        system = V @ V.T
        system **= 2
        left, right = system @ B, B
    else:
        system, right = np.zeros((len(first), len(first))), np.zeros((len(first), n))
        twice = np.where(first == second, 1.0, np.sqrt(2))  # Off-diagonals count twice.
        step = max(WORKSPACE_FLOATS // len(first), len(first) // 4)
        for start in range(0, m, step):
            block = V[start : start + step]
            Z = block[:, first] * block[:, second] * twice
            system += Z.T @ Z
            right += Z.T @ B[start : start + step]
        left = right
    system *= p / 2 - 1
    system.flat[:: len(system) + 1] += 1
    factor = linalg.cho_factor(system.T, overwrite_a=True)
    hessian = (1 + p) * (B.T @ B) - p**2 / 2 * (
        left.T @ linalg.cho_solve(factor, right)
    )
    hessian = np.triu(hessian * sizes * sizes[:, None])
    return hessian + np.triu(hessian, 1).T
