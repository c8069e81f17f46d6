"""The function that computes Lewis weights, and its result."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._input import check_data, check_p, check_solver_options, check_verbose
from ._progress import Progress
from ._rows import borrowed_threads
from ._state import storable
from ._types import Values
from ._weights import sensitivity_bounds, solve_and_warn


@dataclass(frozen=True, eq=False)
class LewisResult:
    """Lewis weights, with a certificate of their precision.

    Attributes
    ----------
    weights : ndarray of shape (n_rows,) or (n_groups,)
        One per row, or one per group. They sum to `rank`, and a zero row or group
        gets 0. A Dask array for Dask input without groups.
    sensitivity_bounds : ndarray of shape (len(weights), 2)
        A lower and an upper bound, within [0, 1], on each lp sensitivity: the largest
        share of ``sum(abs(X @ x) ** p)`` that the row or group has for any ``x``.
    error_bound : float
        A bound on ``abs(weights / exact - 1)`` for every weight above the smallest
        normal float, with ``X`` reduced to its numerical rank. It allows for rounding
        and holds whether or not the solver converged. It may be ``inf``.
    converged : bool
        Whether ``error_bound <= tol``.
    n_iter : int
        The passes of the iteration over all rows.
    rank : int
        The numerical rank of ``X``.
    groups : ndarray or None
        The sorted distinct labels, in the order of `weights`.

    Examples
    --------
    >>> from sklearn_lewis import lewis_weights
    >>> result = lewis_weights([[1, 0], [0, 1], [0, 1]], p=1, groups=["b", "a", "a"])
    >>> result.groups.tolist(), result.weights.round(2), result.converged
    (['a', 'b'], array([1., 1.]), True)
    """

    weights: Values
    sensitivity_bounds: Values
    error_bound: float
    converged: bool
    n_iter: int
    rank: int
    groups: np.ndarray | None

    def __getstate__(self) -> dict[str, Any]:
        return storable(self, vars(self))


def lewis_weights(
    X: Any,
    p: float,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    tol: float = 1e-8,
    solver: str = "auto",
    max_iter: int | None = None,
    verbose: int = 0,
) -> LewisResult:
    """Compute how much each row, or each group of rows, matters to an lp loss.

    The Lewis weights ``w`` equal the leverage scores of ``X`` after row ``i`` is
    multiplied by ``w[i] ** (1/2 - 1/p)``. The same input gives the same output.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame or Dask collection
        The matrix, with one row per sample, of any rank and any scale. It may have
        10,000 columns, and the dummies of one category beside them.
    p : float
        The exponent of the loss, finite and above 0. At 2 the weights are the leverage
        scores. A larger ``p`` puts more of the weight on extreme rows.
    groups : array-like of shape (n_rows,), default=None
        A label per row, of any sortable type. Each group then gets one weight.
    sample_weight : array-like of shape (n_rows,), default=None
        Multiplies each row by ``sample_weight ** (1 / p)``. Without groups an integer
        weight acts as that many repeats. A weight of 0 removes the row.
    tol : float, default=1e-8
        The relative error of each weight that is to be certified.
    solver : {"auto", "newton", "fixed_point", "cohen_peng"}, default="auto"
        ``"auto"`` is the fastest, for any ``p``; above 2 it is ``"newton"``.
        Both keep rows that are mostly zeros sparse, by a method of their own.
        ``"fixed_point"`` is Algorithm 1 of the paper, for ``p > 2``, and
        ``"cohen_peng"`` is the classic iteration, for ``p < 4``.
    max_iter : int, default=None
        The most passes over the rows. None allows 200, or 1,000 for rows that are
        mostly zeros, or 10,000 for ``"cohen_peng"``, or the paper's limit for
        ``"fixed_point"``.
    verbose : int, default=0
        Above 0, print the error bound after each pass.

    Returns
    -------
    LewisResult
        The weights, with a proven bound on their error.

    Warns
    -----
    ConvergenceWarning
        If the bound is above ``tol`` at the end.

    Examples
    --------
    Three copies of a row share the weight that one would have alone.

    >>> from sklearn_lewis import lewis_weights
    >>> result = lewis_weights([[1, 0], [0, 1], [0, 1], [0, 1]], p=4)
    >>> result.weights.round(3)
    array([1.   , 0.333, 0.333, 0.333])
    >>> result.converged, result.rank
    (True, 2)
    """
    p = check_p(p)
    options = check_solver_options(p, tol, solver, max_iter)
    progress = Progress("lewis_weights" if check_verbose(verbose) else None)
    data = check_data(X, sample_weight=sample_weight, groups=groups)
    with borrowed_threads():
        rows = data.rows(p)
        solution = solve_and_warn(rows, p, options, progress)
        weights = solution.iterate.weights()
        bounds = sensitivity_bounds(rows, solution.iterate)
    return LewisResult(
        weights=data.partitioned(weights),
        sensitivity_bounds=data.partitioned(bounds),
        error_bound=solution.iterate.error_bound,
        converged=solution.converged,
        n_iter=solution.n_iter,
        rank=solution.iterate.basis.rank,
        groups=data.group_labels,
    )
