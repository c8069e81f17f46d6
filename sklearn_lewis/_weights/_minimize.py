"""Find the Lewis basis of a surrogate problem by Newton's method.

The basis ``S`` minimises ``(2 n / p) log sum(w) - log det(S S')``. Here ``n`` is the
rank and ``w`` the weights. At ``S = I`` the gradient in ``M = S S'`` is ``H - I``, for
the reweighted Gram matrix ``H``. The Hessian is ``I + (p/2 - 1) K``, as in
`_curvature`.
"""

from typing import Protocol, Self, TypeVar

import numpy as np

from .._linalg import symmetric_power
from .._types import Matrix, Vector
from ._curvature import Solver

# A large p is reached through smaller ones, each solved to this distance per column.
_STAGE_RATIO = 3.0
_STAGE_DISTANCE = 0.25
_START_DISTANCE = 1.0

_MOST_STEPS = 50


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

    def weights(self, p: float) -> Vector:
        """Return the weights at ``p``, scaled to sum to the rank."""

    def gram(self, weights: Vector) -> Matrix:
        """Return the weighted sum of ``U``."""

    def forms(self, matrix: Matrix) -> Vector:
        """Return the inner product of each ``U`` with a matrix."""

    def curvature_solver(self, weights: Vector, a: float, accuracy: float) -> Solver:
        """Return the solver of ``D + a K(D) = B``, of about this relative accuracy."""

    def changed(self, change: Matrix) -> Self:
        """Return the units in the basis ``y @ change``."""


_Units = TypeVar("_Units", bound=Units)


def minimize(surrogate: _Units, p: float, distance: float) -> tuple[Matrix, _Units]:
    """Return a change of basis with ``|H - I| <= distance``, and its outcome."""
    identity = np.eye(surrogate.rank)
    stages = [p]
    while stages[-1] > 2 * _STAGE_RATIO:
        gram = surrogate.gram(surrogate.weights(stages[-1]))
        if np.linalg.norm(gram - identity) < _START_DISTANCE * np.sqrt(surrogate.rank):
            break
        stages.append(stages[-1] / _STAGE_RATIO)

    total = identity
    for stage in reversed(stages):
        goal = distance if stage == p else _STAGE_DISTANCE * np.sqrt(surrogate.rank)
        previous = np.inf
        for _ in range(_MOST_STEPS):
            weights = surrogate.weights(stage)
            gram = surrogate.gram(weights)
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
        slopes = surrogate.forms(D)
        log_w = surrogate.log_count + p / 2 * surrogate.log_q

        def objective(t: float) -> float:
            terms = log_w + p / 2 * np.log1p(t * slopes)
            top = terms.max()
            log_sum = top + np.log(np.exp(terms - top).sum())
            return float(2 * rank / p * log_sum - np.log1p(t * eigenvalues).sum())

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
        growth = weights @ np.exp(p / 2 * _log_growth(surrogate, changed))
        return float(2 * surrogate.rank / p * np.log(growth) - log_det)

    safe_objective = objective(whitened, 2 * np.log(eigenvalues).sum())
    is_better = objective(surrogate.changed(change), logs.sum()) < safe_objective
    return change if is_better else safe


def _log_growth(old: Units, new: Units) -> Vector:
    """Return the logarithm of the ratio of each ``q``, or 0 for a unit of zeros."""
    return np.where(old.log_q > -np.inf, new.log_q - old.log_q, 0)
