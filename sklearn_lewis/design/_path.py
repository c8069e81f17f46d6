"""Lewis designs along a range of p."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from .._input import check_data, check_n_jobs, check_ps, check_tol, check_verbose
from .._linalg import DenseBasis
from .._rows import borrowed_threads
from .._types import Matrix, Vector
from ._candidates import Candidates
from ._design import Outcome, solve_design

# The D-optimal design is the yardstick of every gain, so it is never solved loosely.
_YARDSTICK_TOL = 1e-8


@dataclass(frozen=True, eq=False)
class DesignPath:
    """Lewis designs for several ``p``, in the order they were asked for.

    Attributes
    ----------
    ps : ndarray of shape (n_designs,)
        The values of ``p``.
    allocations : ndarray of shape (n_designs, n_rows) or (n_designs, n_groups)
        The allocation of each design. Each row sums to 1.
    effective_support : ndarray of shape (n_designs,)
        ``1 / sum(allocation ** 2)`` for each design.
    information_gain : ndarray of shape (n_designs,)
        Where the log determinant lies between that of the uniform design, at 0, and
        that of the D-optimal design, at 1. All 1 if the uniform design is D-optimal.
    groups : ndarray or None
        The sorted distinct labels, in the order of the columns of `allocations`.

    Examples
    --------
    >>> from sklearn_lewis.design import design_path
    >>> path = design_path([[1, -1], [1, 0], [1, 1]], ps=[2, float("inf")])
    >>> path.allocations.round(2)
    array([[0.33, 0.33, 0.33],
           [0.5 , 0.  , 0.5 ]])
    """

    ps: Vector
    allocations: Matrix
    effective_support: Vector
    information_gain: Vector
    groups: np.ndarray | None


def design_path(
    X: Any,
    ps: Any,
    *,
    groups: Any = None,
    tol: float = 1e-8,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> DesignPath:
    """Trace how designs trade an even spread for information as ``p`` grows.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame or Dask collection
        The candidates, as in :func:`lewis_design`.
    ps : array-like of shape (n_designs,)
        Values from 2 to ``numpy.inf``, in any order. The designs at both ends are
        always computed, as the gain is measured against them.
    groups : array-like of shape (n_rows,), default=None
        A label per row. Each group then gets one share.
    tol : float, default=1e-8
        The relative error of the Lewis weights. The D-optimal design is proven to
        an efficiency of ``1 - min(tol, 1e-8)``.
    n_jobs : int, default=None
        The designs to compute at once, as in joblib. With one job, each design
        starts from that of the next smaller ``p``. The results agree within ``tol``.
    verbose : int, default=0
        Above 0, print a line for each design.

    Returns
    -------
    DesignPath
        The designs, with their effective support and information gain.

    Warns
    -----
    ConvergenceWarning
        For each design that did not reach ``tol``.

    See Also
    --------
    DesignPathDisplay : Plot the result.
    failure_curves : Compare the designs when candidates fail.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_lewis.design import design_path
    >>> X = np.vander(np.linspace(-1, 1, 21), 3)
    >>> path = design_path(X, ps=[2, 8, np.inf])
    >>> path.effective_support.round(1)
    array([21. , 11.6,  3. ])
    >>> path.information_gain.round(2)
    array([0.  , 0.66, 1.  ])
    """
    ps, tol = check_ps(ps), check_tol(tol)
    n_jobs, verbose = check_n_jobs(n_jobs), check_verbose(verbose)
    data = check_data(X, groups=groups, compute=True)
    with borrowed_threads():
        candidates = Candidates.of(data, tol)

    distinct = np.union1d(ps, [2, np.inf]).tolist()
    if effective_n_jobs(n_jobs) == 1:
        outcomes = _warm_started(candidates, distinct, tol)
    else:
        parallel = Parallel(n_jobs, prefer="threads", return_as="generator")
        outcomes = parallel(delayed(_solve)(candidates, p, tol) for p in distinct)
    solved = {}
    for p, outcome in zip(distinct, outcomes, strict=True):
        solved[p] = outcome
        if verbose:
            support = outcome.design.effective_support
            print(f"[design_path] p={p:g}: effective support {support:.4g}", flush=True)
    for outcome in solved.values():
        outcome.warn()

    designs = [solved[p].design for p in ps.tolist()]
    lowest, highest = solved[2].design.log_det, solved[np.inf].design.log_det
    gain = np.ones(len(ps))
    if highest - lowest > candidates.rank * _YARDSTICK_TOL:
        log_dets = np.array([design.log_det for design in designs])
        gain = np.clip((log_dets - lowest) / (highest - lowest), 0, 1)
    return DesignPath(
        ps=ps,
        allocations=np.array([design.allocation for design in designs]),
        effective_support=np.array([design.effective_support for design in designs]),
        information_gain=gain,
        groups=data.group_labels,
    )


def _solve(
    candidates: Candidates, p: float, tol: float, basis: DenseBasis | None = None
) -> Outcome:
    with borrowed_threads():
        goal = min(tol, _YARDSTICK_TOL) if p == np.inf else tol
        return solve_design(candidates, p, goal, basis)


def _warm_started(
    candidates: Candidates, ps: list[float], tol: float
) -> Iterator[Outcome]:
    basis = None
    for p in ps:
        outcome = _solve(candidates, p, tol, basis)
        basis = outcome.basis
        yield outcome
