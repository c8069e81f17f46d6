"""Uniform points of a polytope, from many chains of coordinate hit-and-run."""

from typing import Any

import numpy as np

from .._input import check_constraints, check_count, make_generator
from .._linalg import symmetric_power
from .._rows import borrowed_threads
from .._types import Matrix, Vector
from .._warnings import warn_unconverged
from ._hull import affine_hull
from ._polytope import make_polytope
from ._variables import UnboundedError
from ._walk import lewis_ellipsoid

_PRECISION = 1e-13  # The relative error of A, once the equalities are eliminated.


# There are as many chains as keep _SLACKS slacks in cache, within the range _CHAINS.
_SLACKS, _CHAINS = 40_000, (64, 512)

# The warm-up rounds the polytope by the chains' covariance after each stage. A stage
# that was too short to show when points are independent is doubled.
_FIRST_SWEEPS, _RECORDS = 12, 24
_MOST_STAGES, _MOST_SWEEPS = 12, 3000

# Points count as independent at _MARGIN times the lag at which every autocorrelation is
# below _CORRELATION.
_CORRELATION, _MARGIN = 0.12, 1.3

# The growth of a variance within a stage below which the chains count as spread out.
_GROWTH = 1.35

# _PROBES sweeps show which faces the chains meet, and the others are dropped. They are
# put back if the share of points that land inside is below _LEAST_INSIDE.
_PROBES, _LEAST_INSIDE = 4, 0.9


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


class Chains:
    """Points ``centre + axes @ z``, with one column of ``z`` per chain."""

    def __init__(
        self,
        A: Matrix,
        b: Vector,
        centre: Vector,
        axes: Matrix,
        rng: np.random.Generator,
    ) -> None:
        self.A, self.b, self.centre, self.axes, self.rng = A, b, centre, axes, rng
        self.z = np.zeros((len(centre), int(np.clip(_SLACKS // len(b), *_CHAINS))))

    def run(self, n_records: int, thin: int) -> Matrix:
        """Return ``z`` after every ``thin`` sweeps over the coordinates."""
        columns = np.ascontiguousarray((self.A @ self.axes).T)[:, :, None]
        room = self.b - self.A @ self.centre
        records = np.empty((n_records, *self.z.shape))
        for record in records:
            slack = np.maximum(room[:, None] - columns[:, :, 0].T @ self.z, 1e-300)
            work = np.empty_like(slack)
            for _ in range(thin):
                shares = self.rng.random(self.z.shape)
                for column, share, z in zip(columns, shares, self.z, strict=True):
                    np.divide(column, slack, out=work)
                    back = 1 / work.min(axis=0)
                    step = back + share * (1 / work.max(axis=0) - back)
                    slack -= np.multiply(column, step, out=work)
                    z += step
            record[:] = self.z
        return records

    def warm_up(self, views: Matrix) -> tuple[int, bool]:
        """Return the sweeps between independent points, and whether the chains agree.

        That is judged by the coordinates, and by the linear functions ``views``.
        """
        n_sweeps, thin = _FIRST_SWEEPS, 1
        for stage in range(_MOST_STAGES):
            step = max(n_sweeps // _RECORDS, 1)
            records = self.run(n_sweeps // step, step)
            seen = np.concatenate([records, views @ self.axes @ records], axis=1)
            lag, has_spread = _independent_lag(seen), _has_spread(seen)
            was_round = self._round(records[len(records) // 3 :])
            thin = int(np.ceil(_MARGIN * step * lag))
            is_long = lag <= len(records) // 2
            if is_long and has_spread and was_round:
                return thin, True
            if stage and n_sweeps < _MOST_SWEEPS and (was_round or stage % 2):
                n_sweeps *= 2
        return thin, False

    def _round(self, records: Matrix) -> bool:
        """Make the covariance of the points the identity. Say whether it nearly was."""
        points = np.concatenate(records, axis=1)
        mean, covariance = points.mean(axis=1), np.atleast_2d(np.cov(points))
        # Too few points would flatten the directions that they miss.
        prior = len(mean) / points.shape[1]
        covariance += (
            prior * np.linalg.eigvalsh(covariance)[len(mean) // 2] * np.eye(len(mean))
        )
        root = symmetric_power(covariance, 1 / 2)
        self.z = np.linalg.solve(root, self.z - mean[:, None])
        self.centre, self.axes = self.centre + self.axes @ mean, self.axes @ root
        return bool(np.linalg.cond(root) < 3)

    def sample(self, n_samples: int, thin: int) -> Matrix:
        """Return one point per row, with neighbours from different chains.

        The chains run without the faces that they hardly meet, and what lands beyond
        one is thrown away. That is rejection sampling, so it stays uniform.
        """
        A, b, start = self.A, self.b, self.z.copy()
        is_met = self._faces_met(self.run(_PROBES, 1))
        self.A, self.b, found = A[is_met], b[is_met], np.empty((0, len(start)))
        while (n_left := n_samples - len(found)) > 0:
            records = self.run(-(-n_left // start.shape[1]), thin)
            points = self.centre + np.concatenate(records, axis=1).T @ self.axes.T
            if len(self.b) < len(b):
                is_inside = np.all(points @ A[~is_met].T <= b[~is_met], axis=1)
                points = points[is_inside]
                if is_inside.mean() < _LEAST_INSIDE:
                    self.A, self.b, self.z, points = A, b, start.copy(), points[:0]
            found = np.concatenate([found, points])
        return found[:n_samples]

    def _faces_met(self, records: Matrix) -> np.ndarray:
        """Say which faces end a chord along some coordinate from these points."""
        faces, is_met = self.A @ self.axes, np.zeros(len(self.b), dtype=bool)
        for z in records:
            slack = (self.b - self.A @ self.centre)[:, None] - faces @ z
            for column in faces.T:
                rates = column[:, None] / slack
                is_met[rates.argmin(axis=0)] = is_met[rates.argmax(axis=0)] = True
        return is_met


def _independent_lag(seen: Matrix) -> int:
    """Return the first lag with little correlation, or all records if there is none."""
    centred = seen - seen.mean(axis=2, keepdims=True)
    centred /= np.sqrt(np.mean(centred**2, axis=2, keepdims=True))
    for lag in range(1, len(seen) // 2 + 1):
        products = np.einsum("tvc,tvc->v", centred[lag:], centred[:-lag])
        if products.max() < _CORRELATION * (len(seen) - lag) * seen.shape[2]:
            return lag
    return len(seen)


def _has_spread(seen: Matrix) -> bool:
    early, late = (half.var(axis=(0, 2)) for half in np.array_split(seen, 2))
    return bool(np.all(late < _GROWTH * early))
