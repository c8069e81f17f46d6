"""A Dikin walk in the metric ``A_x' W ** (1 - 2/p) A_x``, with Lewis weights ``W``.

``A_x`` is ``A`` with each row over its slack. In its Lewis basis the metric is the
identity. So the basis alone gives the proposal, and its change from one point to the
next gives the Metropolis ratio.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._input import (
    check_barrier_p,
    check_count,
    check_inequalities,
    check_point,
    check_verbose,
    make_generator,
)
from .._rows import MemoryRows, borrowed_threads
from .._types import Matrix, Vector
from .._weights import WeightsProblem, solve
from ._linalg import orthonormalize
from ._polytope import Polytope, make_polytope, without_rounding_faces

# Each step draws its standard deviation, in the metric, between 0 and
# _LONGEST / n ** _SHRINKAGE. The short ones free the walk where the metric changes
# fast. Both are from the mean squared jumps on cubes, simplices and random polytopes.
_LONGEST = 4.0
_SHRINKAGE = 0.75

# A basis with |H - I| below _ROUGH / (n + 1) settles most rejections. H is the Gram
# matrix of the reweighted rows in that basis, and n is the number of variables.
_ROUGH = 0.3

# The length of the barrier's gradient, in the metric, at which a start is central.
_CENTRED = 0.25
_MOST_CENTRING_STEPS = 500

_N_REPORTS = 10


# The final |H - I|, which is about the relative error of a walk's metric. A chain
# would need some 1e8 independent samples to show it.
_TOL = 1e-4

# Momentum needs about 3 sqrt(p) iterations. Far beyond that, it has gone astray.
_ITERATIONS_PER_ROOT_P = 20


class _Site(NamedTuple):
    x: Vector
    basis: Matrix  # The Lewis basis of A_x, one vector per row.


@dataclass(frozen=True)
class _Walk:
    """The moves in one polytope. ``A`` is held by columns, for quick products."""

    columns: Matrix
    b: Vector
    p: float

    @classmethod
    def begin(
        cls, polytope: Polytope, p: float | None = None, x0: Vector | None = None
    ) -> tuple["_Walk", _Site]:
        """Return the walk and its start, by default near the barrier's minimum."""
        p = check_barrier_p(p, len(polytope.b))
        walk = cls(np.ascontiguousarray(polytope.A.T), polytope.b, p)
        x = polytope.centre() if x0 is None else polytope.require_inside(x0, "x0")
        Q, basis, _ = orthonormalize((walk.columns / polytope.slack(x)).T)
        ((change, _),) = refine_basis(Q.T, p)
        start = _Site(x, change @ basis.T)
        return walk, walk._recentre(start) if x0 is None else start

    def _seen_from(self, x: Vector, basis: Matrix) -> Matrix | None:
        """Return the columns of ``A_x`` in this basis, or None if ``x`` is outside."""
        slack = self.b - x.dot(self.columns)
        return basis.dot(self.columns) / slack if slack.min() > 0 else None

    def _recentre(self, point: _Site) -> _Site:
        """Descend the Lewis barrier, as repeated faces push the usual centre aside."""
        x = point.x
        for _ in range(_MOST_CENTRING_STEPS):
            if (Y := self._seen_from(x, point.basis)) is None:
                break
            ((change, _),) = refine_basis(Y, self.p)
            point, Y = _Site(x, change @ point.basis), change @ Y
            gradient = Y @ np.einsum("ij,ij->j", Y, Y) ** (self.p / 2)
            if (length := np.linalg.norm(gradient)) < _CENTRED:
                break
            # The Hessian is at most 1 + p times the metric.
            x = x - gradient @ point.basis / (1 + self.p + length)
        return point

    def step(self, point: _Site, rng: np.random.Generator) -> _Site:
        """Return the next point, which after a rejection is the same object."""
        n = len(point.x)
        noise = rng.standard_normal(n)
        x = point.x + rng.random() * _LONGEST / n**_SHRINKAGE * noise.dot(point.basis)
        if (Y := self._seen_from(x, point.basis)) is None:
            return point
        # The test is log(uniform) < log(density back) - log(density there).
        needed = -rng.standard_exponential() - noise.dot(noise) / 2
        rough = _ROUGH / (n + 1) if self.p >= 2 else 0.0
        for change, distance in refine_basis(Y, self.p, rough):
            factors, _, noise_back, _ = lapack.dgesv(change.T, noise)
            energy = noise_back.dot(noise_back)
            log_back = -energy / 2 - np.log(np.abs(factors.diagonal())).sum()
            # The most that the exact basis can add, by the certificate for p >= 2.
            doubt = (energy + math.sqrt(n)) / 2 * distance / (1 - 2 * distance)
            if not log_back + doubt > needed:
                return point
        return _Site(x, change.dot(point.basis))


def lewis_ellipsoid(polytope: Polytope) -> tuple[Vector, Matrix]:
    """Return about the minimum of the Lewis barrier, and the axes there, as rows."""
    return _Walk.begin(polytope)[1]


def dikin_walk(
    A: Any,
    b: Any,
    n_samples: int,
    *,
    x0: Any = None,
    p: float | None = None,
    thin: int = 1,
    random_state: Any = None,
    verbose: int = 0,
) -> Matrix:
    """Sample the polytope ``A @ x <= b`` uniformly, by a Markov chain.

    Each step proposes a normal move that is shaped like the polytope nearby, and a
    Metropolis test accepts it or stays. Faces count by their Lewis weights, so
    neither the units of the variables nor repeated faces slow the walk much.

    **The points are not independent.** This is the paper's walk, for study. For
    samples to use, and for equalities, `sample_polytope` is far faster.

    Parameters
    ----------
    A : array-like, sparse matrix or data frame of shape (n_rows, n_columns)
        One row per face. It is brought into memory as a dense matrix.
    b : array-like of shape (n_rows,)
        The right-hand sides.
    n_samples : int
        The number of points to return.
    x0 : array-like of shape (n_columns,), default=None
        A start strictly inside, such as the last point of an earlier walk. None finds
        one near the minimum of the Lewis barrier.
    p : float, default=None
        The exponent of the weights, finite and above 0. None is ``max(2, log m)`` for
        ``m`` nonzero rows. It changes the speed of the walk, not its limit. A larger
        ``p`` costs more per step, and below 2 the steps become short.
    thin : int, default=1
        The steps from one returned point to the next.
    random_state : int, RandomState, Generator or None, default=None
        The source of the proposals. The global random state is never used.
    verbose : int, default=0
        Above 0, print the share of accepted steps ten times along the way.

    Returns
    -------
    ndarray of shape (n_samples, n_columns)
        Points in the order visited. Neighbours are correlated, and equal after a
        rejected step. The first ones still depend on the start, so drop them.

    Raises
    ------
    ValueError
        If the polytope is empty, flat or unbounded, or ``x0`` is not strictly inside.

    Warns
    -----
    UserWarning
        If rows are left out because they are only rounding beside the others.

    Examples
    --------
    The centre of mass of a triangle is at one third.

    >>> from sklearn_lewis.polytope import dikin_walk
    >>> A, b = [[-1, 0], [0, -1], [1, 1]], [0, 0, 1]
    >>> points = dikin_walk(A, b, 2000, thin=5, random_state=0)
    >>> points.shape
    (2000, 2)
    >>> bool(abs(points.mean(axis=0) - 1 / 3).max() < 0.05)
    True
    """
    n_samples, thin = check_count(n_samples, "n_samples"), check_count(thin, "thin")
    is_verbose, rng = check_verbose(verbose), make_generator(random_state)
    with borrowed_threads():
        A, b, precision = check_inequalities(A, b)
        polytope = make_polytope(*without_rounding_faces(A, b), precision)
        n_columns = polytope.A.shape[1]
        x0 = None if x0 is None else check_point(x0, "x0", n_columns)
        walk, point = _Walk.begin(polytope, p, x0)

        samples = np.empty((n_samples, n_columns))
        n_steps, n_accepted = n_samples * thin, 0
        for n_done in range(1, n_steps + 1):
            previous, point = point, walk.step(point, rng)
            n_accepted += point is not previous
            samples[(n_done - 1) // thin] = point.x
            if is_verbose and n_done * _N_REPORTS % n_steps < _N_REPORTS:
                print(
                    f"[dikin_walk] step {n_done:,} of {n_steps:,}: "
                    f"{n_accepted / n_done:.0%} accepted",
                    flush=True,
                )
    return samples


def refine_basis(
    columns: Matrix, p: float, rough: float = 0.0
) -> Iterator[tuple[Matrix, float]]:
    """Yield ``S`` such that ``S @ columns`` holds the rows in their Lewis basis.

    Each comes with its distance ``|H - I|``. The last counts as exact, with distance
    0. Before it there may be one that is only within ``rough``.

    A walk solves one small weight problem per step, each from a good start. The general
    solver would spend its time on set-up and certificates, so it is only the fallback.
    """
    n, root = len(columns), math.sqrt(p / 2)
    # Polyak's heavy ball, for a curvature between 1 and p/2. It factorises nothing.
    rate, momentum = 2 / (1 + root) ** 2, ((root - 1) / (root + 1)) ** 2
    goal = _TOL * min(p / 2, 1)
    identity = np.eye(n)
    change, Y, velocity = identity, columns, np.zeros((n, n))
    for _ in range(int(_ITERATIONS_PER_ROOT_P * math.sqrt(max(p, 4 / p)))):
        q = np.einsum("ij,ij->j", Y, Y)
        factors = q ** (p / 2 - 1)
        mean_weight = factors.dot(q) / n
        residual = (Y * factors).dot(Y.T)
        residual *= -1 / mean_weight
        residual += identity
        distance = math.sqrt(np.vdot(residual, residual))
        if not math.isfinite(distance):
            break
        if distance < goal:
            yield change * mean_weight ** (-1 / p), 0.0
            return
        if distance < rough:
            yield change * mean_weight ** (-1 / p), distance
            rough = 0.0
        # Far from the solution the curvature is larger, so steps must be shorter.
        damping = 1 / (1 + distance / math.sqrt(n))
        residual *= damping * rate
        velocity *= damping * momentum
        velocity += residual
        change = change + velocity.dot(change)
        Y = change.dot(columns)
    iterate = solve(WeightsProblem(MemoryRows.of(columns.T), p, _TOL)).iterate
    yield iterate.basis.matrix.T * np.exp(iterate.log_scale), 0.0
