"""Find the Lewis basis of rows in memory, such as a sample, by Newton's method.

The basis ``S`` minimises ``(2 n / p) log sum(w) - log det(S S')``. Here ``n`` is the
rank and ``w`` the weights. At ``S = I`` the gradient in ``M = S S'`` is ``H - I``, for
the reweighted Gram matrix ``H``. The Hessian is ``I + (p/2 - 1) K``, as in
`curvature_solver`. A ridge adds a term that is linear in ``M``, and so changes only
``H``.
"""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from .._linalg import symmetric_power
from .._rows import SMALL_PRODUCT, THREADED_PRODUCT, Gathered, ordered_map
from .._types import Matrix, Vector
from ._ridge import Balance, RidgeTerm

Solver = Callable[[Matrix], Matrix]

# The most rows for which one factorisation beats conjugate gradients.
_DIRECT_ROWS = 300

_MOST_ITERATIONS = 200


# A large p is reached in stages _STAGE_RATIO apart. In terms of |H - I| / sqrt(n), each
# is solved to _STAGE_DISTANCE, and the first starts within _START_DISTANCE.
_STAGE_RATIO = 3.0
_STAGE_DISTANCE = 0.25
_START_DISTANCE = 1.0

_MOST_STEPS = 50


def curvature_solver(
    units: Gathered[Matrix], weights: Vector, a: float, accuracy: float
) -> Solver:
    """Return the solver of ``D + a K(D) = B`` for a symmetric ``D``, to this accuracy.

    ``K(D)`` is the sum of ``w <U, D> U`` over the units, where ``U`` is a unit's Gram
    matrix and has trace 1. At the solution its eigenvalues lie in [0, 1].
    """
    # The lightest units, up to a total effect of accuracy / 2, are left out.
    rank = units.rows.shape[1]
    kept = abs(a) * weights > accuracy * rank / (2 * len(weights))
    if not kept.any():
        return lambda target: target
    if not kept.all():
        sizes = units.sizes[kept]
        starts = None if units.starts is None else np.cumsum(sizes) - sizes
        units = Gathered(units.rows.compress(units.spread(kept), axis=0), starts)
        weights = weights[kept]
    if len(units.rows) <= _DIRECT_ROWS:
        return _by_units(units, weights, a)
    return _by_products(units, a * weights, accuracy)


def _by_units(units: Gathered[Matrix], weights: Vector, a: float) -> Solver:
    """Solve for one unknown per unit, by the Woodbury identity."""
    scaled = units.rows * units.spread((abs(a) * weights) ** 0.25)[:, None]
    system = units.total(units.total(np.square(scaled @ scaled.T)).T)
    system *= np.sign(a)
    system.flat[:: len(system) + 1] += 1
    factor, failed = lapack.dpotrf(system.T, lower=True, clean=False, overwrite_a=True)

    def solve(target: Matrix) -> Matrix:
        if failed:
            return target / (1 + max(a, 0))
        load = units.total(np.einsum("ij,ij->i", scaled @ target, scaled))
        solution = lapack.dpotrs(factor, load, lower=True)[0]
        return target - np.sign(a) * (scaled.T * units.spread(solution)) @ scaled

    return solve


def _by_products(units: Gathered[Matrix], strength: Vector, accuracy: float) -> Solver:
    """Run conjugate gradients. Only a few digits are needed, so float32 will do."""
    columns = np.ascontiguousarray(units.rows.T, dtype=np.float32)
    rank, n_rows = columns.shape
    strength = strength.astype(np.float32)
    step = SMALL_PRODUCT // rank**2 if rank <= 32 else 2048
    threaded = n_rows * rank**2 > THREADED_PRODUCT
    blocks = [slice(first, first + step) for first in range(0, n_rows, step)]

    def apply(matrix: Matrix) -> Matrix:
        single = matrix.astype(np.float32)

        def quadratic_form(rows: slice) -> Vector:
            return np.einsum("ij,ij->j", single @ columns[:, rows], columns[:, rows])

        def gram(rows: slice) -> Matrix:
            return (columns[:, rows] * factors[rows]) @ columns[:, rows].T

        forms = np.concatenate(
            [*ordered_map(quadratic_form, blocks, threaded=threaded)]
        )
        factors = units.spread(strength * units.total(forms))
        return sum(ordered_map(gram, blocks, threaded=threaded), matrix)

    return lambda target: conjugate_gradients(apply, target, accuracy)


def conjugate_gradients(apply: Solver, target: Matrix, accuracy: float) -> Matrix:
    """Solve ``apply(D) = target`` for a symmetric matrix."""
    if not (size := np.linalg.norm(target)):
        return target

    def times(flat: Vector) -> Vector:
        return apply(flat.reshape(target.shape)).ravel()

    system = LinearOperator((target.size, target.size), times, dtype=float)
    unit = target.ravel() / size  # Keeps products in float32 far from underflow.
    flat, _ = cg(system, unit, rtol=accuracy, maxiter=_MOST_ITERATIONS)
    solution = flat.reshape(target.shape)
    return size * (solution + solution.T) / 2


class Units(Protocol):
    """Rows or groups in memory. Unit j has weight ``count[j] * q[j] ** (p/2)``.

    ``q`` is its squared norm, and ``U`` is its Gram matrix over ``q``.
    """

    @property
    def rank(self) -> int: ...

    @property
    def log_q(self) -> Vector: ...

    @property
    def log_count(self) -> Vector | float: ...

    @property
    def ridge(self) -> RidgeTerm: ...

    def gram(self, weights: Vector) -> Matrix:
        """Return the weighted sum of ``U``."""

    def forms(self, matrix: Matrix) -> Vector:
        """Return the inner product of each ``U`` with a matrix."""

    def curvature_solver(self, weights: Vector, a: float, accuracy: float) -> Solver:
        """Return the solver of ``D + a K(D) = B``, of about this relative accuracy."""

    def changed(self, change: Matrix) -> Self:
        """Return the units in the basis ``y @ change``."""


_Units = TypeVar("_Units", bound=Units)


def _balanced(
    log_w: Vector, log_ridge: float, p: float, rank: int
) -> tuple[Vector, Balance]:
    """Return ``exp(log_w)``, scaled to sum to the rank less the ridge's share."""
    top = log_w.max()
    weights = np.exp(np.maximum(log_w - top, -200))
    total = weights.sum()
    balance = Balance.of(float(top + np.log(total / rank)), log_ridge, p)
    return weights * (rank / total * balance.row_share), balance


def unit_weights(units: Units, p: float) -> tuple[Vector, Balance]:
    """Return the weights at ``p``, and their scale."""
    log_w = units.log_count + p / 2 * units.log_q
    return _balanced(log_w, units.ridge.log_mean, p, units.rank)


def reweighted(units: Units, p: float) -> tuple[Vector, Matrix]:
    """Return the weights at ``p``, and their ``H``."""
    weights, balance = unit_weights(units, p)
    return weights, units.ridge.added_to(units.gram(weights), balance.ridge_share)


def minimize(surrogate: _Units, p: float, distance: float) -> tuple[Matrix, _Units]:
    """Return a change of basis with ``|H - I| <= distance``, and its outcome."""
    identity = np.eye(surrogate.rank)
    stages = [p]
    while stages[-1] > 2 * _STAGE_RATIO:
        gram = reweighted(surrogate, stages[-1])[1]
        if np.linalg.norm(gram - identity) < _START_DISTANCE * np.sqrt(surrogate.rank):
            break
        stages.append(stages[-1] / _STAGE_RATIO)

    total = identity
    for stage in reversed(stages):
        goal = distance if stage == p else _STAGE_DISTANCE * np.sqrt(surrogate.rank)
        previous = np.inf
        for _ in range(_MOST_STEPS):
            weights, gram = reweighted(surrogate, stage)
            reached = float(np.linalg.norm(gram - identity))
            if reached <= goal or (previous < 1e-8 and reached > previous / 2):
                break
            previous = reached
            accuracy = min(max(goal / reached / 2, reached / 10, 1e-4), 0.1)
            step = _convex_step if stage > 2 else _geodesic_step
            change = step(surrogate, weights, gram, stage, accuracy)
            surrogate, total = surrogate.changed(change), total @ change
    return total, surrogate


def _convex_step(
    surrogate: Units, weights: Vector, gram: Matrix, p: float, accuracy: float
) -> Matrix:
    """Search along ``M = I + t D``, on which every ``q`` is linear in ``t``."""
    rank = surrogate.rank
    D = surrogate.curvature_solver(weights, p / 2 - 1, accuracy)(np.eye(rank) - gram)
    eigenvalues, vectors = np.linalg.eigh(D)
    longest = 0.95 / max(-eigenvalues[0], 1e-3)
    length = min(1.0, longest)
    if p * np.abs(eigenvalues).max() > 0.5:  # Else no weight changes by much.
        slopes, ridge_slope = surrogate.forms(D), surrogate.ridge.form(D)
        log_w = surrogate.log_count + p / 2 * surrogate.log_q

        def objective(t: float) -> float:
            terms = log_w + p / 2 * np.log1p(t * slopes)
            log_ridge = surrogate.ridge.log_mean + np.log1p(t * ridge_slope)
            balance = _balanced(terms, log_ridge, p, rank)[1]
            return float(balance.objective(p, rank) - np.log1p(t * eigenvalues).sum())

        best = objective(length)
        for ratio in (0.6, 1.5):
            moved = False
            while 1e-12 < length * ratio < longest:
                trial = objective(length * ratio)
                if not trial < best:
                    break
                best, length, moved = trial, length * ratio, True
            if moved:
                break
    return (vectors * np.sqrt(1 + length * eigenvalues)) @ vectors.T


def _geodesic_step(
    surrogate: Units, weights: Vector, gram: Matrix, p: float, accuracy: float
) -> Matrix:
    """Step to ``M = exp(D)``. Below p = 2 the objective is convex only in ``D``."""
    safe = symmetric_power(gram, -1 / 2)
    # Whitened, K is at most 1, so the equation stays positive definite.
    whitened = surrogate.changed(safe)
    eigenvalues, vectors = np.linalg.eigh(safe)
    target = (vectors * (2 * np.log(eigenvalues))) @ vectors.T
    leverage = weights * np.exp(_log_growth(surrogate, whitened))
    D = whitened.curvature_solver(leverage, p / 2 - 1, accuracy)(target)
    logs, vectors = np.linalg.eigh(D)
    logs = np.clip(logs, -20, 20)
    change = (vectors * np.exp(logs / 2)) @ vectors.T
    if np.abs(logs).max() < 0.1:
        return change

    def objective(changed: Units, log_det: float) -> float:
        return unit_weights(changed, p)[1].objective(p, changed.rank) - log_det

    safe_objective = objective(whitened, 2 * np.log(eigenvalues).sum())
    is_better = objective(surrogate.changed(change), logs.sum()) < safe_objective
    return change if is_better else safe


def _log_growth(old: Units, new: Units) -> Vector:
    """Return the logarithm of the ratio of each ``q``, or 0 for a unit of zeros."""
    return np.where(old.log_q > -np.inf, new.log_q - old.log_q, 0)
