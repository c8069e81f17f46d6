"""The Lewis design for one p."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._input import check_data, check_p, check_tol, check_verbose
from .._linalg import DenseBasis
from .._progress import SILENT, Progress
from .._rows import borrowed_threads
from .._types import Vector
from .._warnings import warn_unconverged
from .._weights import WeightsProblem, solve
from ._candidates import Candidates
from ._optimal import d_optimal


@dataclass(frozen=True, eq=False)
class Design:
    """How to share the measurements among rows or groups, and what that is worth.

    Attributes
    ----------
    allocation : ndarray of shape (n_rows,) or (n_groups,)
        The share of each row or group. The shares sum to 1.
    log_det : float
        The log determinant of the information matrix
        ``M = sum(allocation[i] * X_i.T @ X_i)``, without the columns of ``X`` that
        are combinations of earlier ones.
    effective_support : float
        ``1 / sum(allocation ** 2)``, which is k for k equal shares.
    efficiency_bound : float
        A proven lower bound on the D-efficiency ``(det(M) / det(M_best)) **
        (1 / rank)``. It allows for rounding. At small ``p`` it can be far too low.
    groups : ndarray or None
        The sorted distinct labels, in the order of `allocation`.

    Examples
    --------
    >>> from sklearn_lewis.design import lewis_design
    >>> design = lewis_design([[1, 0], [0, 1], [1, 1]], p=2, groups=["b", "a", "b"])
    >>> design.groups.tolist(), design.allocation, design.effective_support
    (['a', 'b'], array([0.5, 0.5]), 2.0)
    """

    allocation: Vector
    log_det: float
    effective_support: float
    efficiency_bound: float
    groups: np.ndarray | None


def lewis_design(
    X: Any, p: float, *, groups: Any = None, tol: float = 1e-8, verbose: int = 0
) -> Design:
    """Share measurements among candidates, from evenly to D-optimally.

    The allocation is ``w ** (1 - 2/p)`` for the Lewis weights ``w``, scaled to sum to
    1. A larger ``p`` gives more information, and rests it on fewer candidates. The
    same input gives the same output.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame or Dask collection
        One row per candidate measurement and one column per parameter of the model,
        the intercept included. It may have any rank and be in raw units. Dask input
        is brought into memory.
    p : float
        From 2, the uniform design, to ``numpy.inf``, the D-optimal one. A zero row
        or group gets nothing at any ``p``, unless all are zero.
    groups : array-like of shape (n_rows,), default=None
        A label per row. The rows of a group are measured together, like the channels
        of one sensor, and get one share.
    tol : float, default=1e-8
        At finite ``p``, the relative error of the Lewis weights. At ``p=inf``, the
        goal is ``efficiency_bound >= 1 - tol``.
    verbose : int, default=0
        Above 0, print what is proven after each pass over the rows.

    Returns
    -------
    Design
        The allocation, with a proven bound on its D-efficiency.

    Warns
    -----
    ConvergenceWarning
        If ``tol`` was not reached. The bound on the efficiency still holds.

    See Also
    --------
    design_path : Designs for many ``p``.
    select_runs : A whole number of runs in place of shares.

    Examples
    --------
    A parabola is best measured at the ends and the middle of an interval.

    >>> import numpy as np
    >>> from sklearn_lewis.design import lewis_design
    >>> X = np.vander([0, 25, 50, 75, 100], 3)
    >>> design = lewis_design(X, p=np.inf)
    >>> design.allocation.round(3)
    array([0.333, 0.   , 0.333, 0.   , 0.333])
    >>> design.efficiency_bound >= 1 - 1e-8
    True
    """
    p, tol = check_p(p, minimum=2, allow_inf=True), check_tol(tol)
    quantity = "efficiency gap" if p == np.inf else "error bound"
    progress = Progress("lewis_design" if check_verbose(verbose) else None, quantity)
    data = check_data(X, groups=groups, compute=True)
    with borrowed_threads():
        outcome = solve_design(Candidates.of(data, tol), p, tol, progress=progress)
    outcome.warn()
    return outcome.design


@dataclass(frozen=True)
class Outcome:
    """A design, what it fell short of, and a start for a nearby ``p``."""

    design: Design
    shortfall: str | None
    basis: DenseBasis | None

    def warn(self) -> None:
        """Warn of the shortfall, if there is one."""
        if self.shortfall is not None:
            warn_unconverged(self.shortfall)


def solve_design(
    candidates: Candidates,
    p: float,
    tol: float,
    basis: DenseBasis | None = None,
    progress: Progress = SILENT,
) -> Outcome:
    """Compute the design for checked input, from ``basis`` if one is known."""
    shortfall = None
    if p == np.inf:
        allocation, assessment = d_optimal(candidates, tol, progress)
        if not assessment.efficiency_bound >= 1 - tol:
            gap = 1 - assessment.efficiency_bound
            shortfall = (
                f"The D-optimal design reached a proven efficiency of 1 - {gap:.1e}, "
                f"short of tol={tol:g}. Raise tol."
            )
    elif p == 2 or not candidates.rank:
        allocation = candidates.uniform()
        assessment = candidates.assess(allocation)
    else:
        problem = WeightsProblem(candidates.rows, p, tol, is_warm=basis is not None)
        solution = solve(problem, basis=basis, progress=progress)
        if not solution.converged:
            shortfall = (
                f"The Lewis weights of the design at p={p:g} reached an error bound "
                f"of {solution.iterate.error_bound:.1e}, above tol={tol:g}. Raise "
                "tol, lower p, or use p=numpy.inf."
            )
        # A weight is q ** (p/2), and may underflow where its share does not.
        log_q, basis = solution.iterate.log_q, solution.iterate.basis
        allocation = np.exp((p / 2 - 1) * (log_q - log_q.max()))
        allocation /= allocation.sum()
        assessment = candidates.assess(allocation)
    design = Design(
        allocation=allocation,
        log_det=assessment.log_det,
        effective_support=float(1 / (allocation @ allocation)),
        efficiency_bound=assessment.efficiency_bound,
        groups=candidates.data.group_labels,
    )
    return Outcome(design, shortfall, basis)
