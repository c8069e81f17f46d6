"""Uniform points of a polytope, for use."""

from typing import Any

import numpy as np

from .._input import check_constraints, check_count, make_generator
from .._rows import borrowed_threads
from .._types import Matrix
from .._warnings import warn_unconverged
from ._chains import Chains
from ._hull import affine_hull
from ._polytope import make_polytope
from ._variables import UnboundedError
from ._walk import lewis_ellipsoid

_PRECISION = 1e-13  # Of the faces, once the equalities are eliminated.


def sample_polytope(
    A: Any,
    b: Any,
    n_samples: int,
    *,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = None,
    random_state: Any = None,
) -> Matrix:
    """Draw nearly independent points, uniformly, from a polytope.

    The polytope is ``A @ x <= b``, ``A_eq @ x == b_eq`` and ``bounds``. It is rounded
    by its Lewis ellipsoid, and then sampled by many chains of coordinate hit-and-run.
    The start, the burn-in, the thinning and the equalities that inequalities imply
    are all found for you.

    Parameters
    ----------
    A : array-like, sparse matrix or data frame of shape (n_rows, n_columns), or None
        One row per inequality. It is brought into memory as a dense matrix.
    b : array-like of shape (n_rows,), or None
        Their right-hand sides.
    n_samples : int
        The number of points to return.
    A_eq : array-like, sparse matrix or data frame, default=None
        One row per equality. They may repeat each other.
    b_eq : array-like, default=None
        Their right-hand sides.
    bounds : sequence, default=None
        One ``(lower, upper)`` pair for all variables or one for each, with None for no
        limit, as for SciPy's ``linprog``. Unlike there, None means no bounds.
    random_state : int, RandomState, Generator or None, default=None
        The source of the steps. The global random state is never used.

    Returns
    -------
    ndarray of shape (n_samples, n_columns)
        The points. If the polytope is a single point, they are all that point.

    Raises
    ------
    ValueError
        If the polytope is empty or unbounded. The message says which.

    Warns
    -----
    ConvergenceWarning
        If the chains did not come to agree.

    See Also
    --------
    dikin_walk : The paper's walk, with Lewis weights at every step.

    Examples
    --------
    Mixtures of three parts, of which the first is at most a half.

    >>> from sklearn_lewis.polytope import sample_polytope
    >>> mixtures = sample_polytope(
    ...     [[1, 0, 0]], [0.5], 20_000, A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None),
    ...     random_state=0,
    ... )
    >>> mixtures.mean(axis=0).round(1)
    array([0.2, 0.4, 0.4])
    """
    n_samples, rng = check_count(n_samples, "n_samples"), make_generator(random_state)
    given = check_constraints(A, b, A_eq, b_eq, bounds)
    with borrowed_threads():
        hull = affine_hull(given)
        if not (n_dimensions := hull.axes.shape[1]):
            return np.tile(
                np.clip(hull.origin, given.lower, given.upper), (n_samples, 1)
            )
        try:
            polytope = make_polytope(hull.A, hull.b, np.full(n_dimensions, _PRECISION))
        except UnboundedError:
            raise ValueError(
                "The polytope is unbounded, or within rounding of it. Give bounds that "
                "limit each variable from both sides: by default there are none."
            ) from None
        centre, axes = lewis_ellipsoid(polytope)
        chains = Chains(polytope.A, polytope.b, centre, axes.T, rng)
        views = hull.axes[hull.axes.any(axis=1)]
        thin, agree = chains.warm_up(views / np.abs(views).max(axis=1, keepdims=True))
        points = hull.origin + chains.sample(n_samples, thin) @ hull.axes.T
    if not (agree and np.isfinite(points).all()):
        warn_unconverged(
            f"The chains in {n_dimensions:,} dimensions do not agree, so the points "
            "may be correlated and not uniform. Compare the results of several seeds."
        )
    return np.clip(points, given.lower, given.upper)
