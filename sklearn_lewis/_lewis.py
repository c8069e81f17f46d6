"""The function that computes Lewis weights, and its result."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._input import (
    check_data,
    check_p,
    check_verbose,
    check_weights_options,
    make_generator,
)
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
        One per row, or one per group. They sum to `rank`, or with ``alpha`` to the
        smaller effective dimension. A zero row or group gets 0. A Dask array for Dask
        input without groups.
    sensitivity_bounds : ndarray of shape (len(weights), 2)
        A lower and an upper bound, within [0, 1], on each lp sensitivity: the largest
        share of ``sum(abs(X @ x) ** p)`` that the row or group has for any ``x``.
        With ``alpha``, that sum includes ``(alpha * x @ x) ** (p / 2)``. A sketch gives
        0 and 1.
    error_bound : float
        A bound on ``abs(weights / exact - 1)`` for every weight above the smallest
        normal float, with ``X`` reduced to its numerical rank. It allows for rounding
        and holds whether or not the solver converged. It may be ``inf``, as it is for
        a sketch.
    converged : bool
        Whether ``error_bound <= tol``. A sketch proves nothing, so there it is False.
    n_iter : int
        The passes of the iteration over all rows.
    rank : int
        The numerical rank of ``X``. For a sketch, the sum of the weights, rounded up.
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
    alpha: float = 0.0,
    n_probes: int | str = "auto",
    random_state: Any = None,
) -> LewisResult:
    """Compute how much each row, or each group of rows, matters to an lp loss.

    The Lewis weights ``w`` equal the leverage scores of ``X`` after row ``i`` is
    multiplied by ``w[i] ** (1/2 - 1/p)``. The same input gives the same output. For
    thousands of columns, see :ref:`wide-matrices`.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame or Dask collection
        The matrix, with one row per sample, of any rank and any scale. It may have
        10,000 columns, and the dummies of one category beside them. A sketch takes any
        number.
    p : float
        The exponent of the loss, finite and above 0. At 2 the weights are the leverage
        scores. A larger ``p`` puts more of the weight on extreme rows.
    groups : array-like of shape (n_rows,), default=None
        A label per row, of any sortable type. Each group then gets one weight.
    sample_weight : array-like of shape (n_rows,), default=None
        Multiplies each row by ``sample_weight ** (1 / p)``. Without groups an integer
        weight acts as that many repeats. A weight of 0 removes the row.
    tol : float, default=1e-8
        The relative error of each weight that is to be certified. A sketch ignores it.
    solver : {"auto", "newton", "fixed_point", "cohen_peng", "sketch"}, default="auto"
        ``"auto"`` is the fastest, for any ``p``; above 2 it is ``"newton"``.
        Both keep rows that are mostly zeros sparse, by a method of their own.
        ``"fixed_point"`` is Algorithm 1 of the paper, for ``p > 2``, and
        ``"cohen_peng"`` is the classic iteration, for ``p < 4``. ``"sketch"``
        estimates the weights of a wide matrix, mostly within a factor of 2.
    max_iter : int, default=None
        The most passes over the rows. None allows 200, or 1,000 for rows that are
        mostly zeros, or 10,000 for ``"cohen_peng"``, or the paper's limit for
        ``"fixed_point"``. A sketch gets 200 rounds, each of up to 500 passes.
    verbose : int, default=0
        Above 0, print the error bound after each pass.
    alpha : float, default=0.0
        Above 0, gives ridge Lewis weights, which solve
        ``w[i] = (X[i] @ inv(X.T @ diag(w ** (1 - 2/p)) @ X + alpha * I) @ X[i]) **
        (p/2)``. Directions that the rows hardly have then count for little.
        ``"fixed_point"`` does not take it.
    n_probes : int or "auto", default="auto"
        The number of random directions of a sketch. More are slower and closer.
        ``"auto"`` is 80 below ``p=2`` and ``16 * p ** 2`` from there, but at most 1,024
        and at most the number of columns.
    random_state : int, RandomState or Generator, default=None
        Seeds a sketch. No other solver is random.

    Returns
    -------
    LewisResult
        The weights, with a proven bound on their error.

    Warns
    -----
    ConvergenceWarning
        If the bound is above ``tol`` at the end, or if a sketch cannot be trusted.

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
    rng = make_generator(random_state)
    options = check_weights_options(p, tol, solver, max_iter, alpha, n_probes, rng)
    progress = Progress("lewis_weights" if check_verbose(verbose) else None)
    data = check_data(X, sample_weight=sample_weight, groups=groups)
    with borrowed_threads():
        rows = data.rows(p)
        solution = solve_and_warn(rows, p, options, progress)
        weights = solution.iterate.weights()
        bounds = sensitivity_bounds(rows, solution.iterate, options.alpha)
    return LewisResult(
        weights=data.partitioned(weights),
        sensitivity_bounds=data.partitioned(bounds),
        error_bound=solution.iterate.error_bound,
        converged=solution.converged,
        n_iter=solution.n_iter,
        rank=solution.rank,
        groups=data.group_labels,
    )
