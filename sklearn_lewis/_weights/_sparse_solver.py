"""Lewis weights of sparse rows: the paper's update, with Anderson acceleration.

A whitening basis would be dense. So the state is a guess at ``log q`` for each row or
group, where ``q`` is its squared norm in the Lewis basis.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._linalg import SparseBasis, sparse_ridge_basis
from .._rows import largest_log_factor, map_values, persist, reduce_values
from .._types import Matrix, Values, Vector
from ._anderson import anderson_shares
from ._pass import WeightsProblem, log_mean_power
from ._sparse_pass import MOST_LOG_SCALE, SparseWeighing, measure_sparse

_MEMORY = 6  # The past steps that Anderson's method mixes.

# The rise of the objective, per unit of rank, that may be only noise.
_OBJECTIVE_NOISE = 1e-9

# Precise passes in a row with too much rounding for any bound, before giving up.
_MOST_UNPROVEN = 3


def sparse_iterates(
    problem: WeightsProblem, basis: SparseBasis
) -> Iterator[SparseWeighing] | None:
    """Return the outcomes of the passes, or None if their scales are too extreme."""
    if (log_size := largest_log_factor(problem.rows)) > MOST_LOG_SCALE:
        return None
    if not problem.alpha:
        return _iterates(problem, basis.without_cancellation(), log_size)
    largest = basis.columns.largest[basis.columns.counts > 0]
    if np.abs(np.log(np.sqrt(problem.alpha) / largest)).max() > MOST_LOG_SCALE:
        return None
    return _iterates(problem, sparse_ridge_basis(problem.rows, basis), log_size)


@dataclass(frozen=True)
class _Step:
    """Where the plain update leads from one guess, and how far off that guess was."""

    target: Values
    residual: Values


def _iterates(
    problem: WeightsProblem, basis: SparseBasis, log_size: float
) -> Iterator[SparseWeighing]:
    p, rank = problem.p, basis.rank
    guess = problem.rows.unit_sums(lambda chunk: np.zeros(len(chunk)))
    if problem.guess is not None:  # A row of zeros may now have an entry.
        guess = map_values(
            lambda _, block: np.where(block > -np.inf, block, 0), problem.guess
        )
    history: list[_Step] = []
    best, last, n_unproven, is_first = np.inf, np.inf, 0, True
    while n_unproven < _MOST_UNPROVEN:
        current = measure_sparse(problem, basis, guess, log_size)
        yield current
        is_unproven = basis.is_precise and current.rounding_floor == np.inf
        n_unproven = (n_unproven + 1) * is_unproven
        if _needs_extra_bits(current, last, problem.tol):
            basis = basis.precise()

        # The plain update always lowers this objective. With no ridge, the guessed
        # weights sum to the rank, so only the determinant varies.
        objective = current.basis.factor.log_det()
        if problem.alpha:
            objective -= (1 - 2 / p) * rank * np.exp(log_mean_power(guess, p, rank))
        objective *= np.sign(2 - p)
        if len(history) > 1 and not objective <= best + _OBJECTIVE_NOISE * rank:
            history = history[-1:]
        else:
            best = objective
            history = [*history[-_MEMORY:], _plain_step(current, guess)]
        guess, last = _mixed(history, current), current.distance
        shift = 0.0 if problem.alpha else 2 / p * log_mean_power(guess, p, rank)
        guess = persist(guess - shift)
        if is_first:  # The first guess was not scaled like the later ones: forget it.
            history, is_first = [], False


def _needs_extra_bits(current: SparseWeighing, last: float, tol: float) -> bool:
    """Say whether rounding will be in the way of the next pass's proof."""
    floor, gain = current.rounding_floor, current.distance / last if last else 1.0
    if floor <= tol / 2:
        return False
    is_near = current.exact_bound * min(gain or 1, 1) <= tol
    return is_near or (gain > 0.9 and current.exact_bound < floor / 10)


def _plain_step(current: SparseWeighing, guess: Values) -> _Step:
    """Take Cohen and Peng's full step below p = 2, and 2/p of that step above."""
    share = min(2 / current.p, 1.0)

    def on_block(start: int, old: Vector, log_q: Vector) -> Matrix:
        residual = np.where(log_q > -np.inf, log_q - old, 0)
        return np.stack(
            [np.where(log_q > -np.inf, old + share * residual, 0), residual]
        ).T

    both = persist(map_values(on_block, guess, current.log_q, width=2))
    return _Step(both[:, 0], both[:, 1])


def _mixed(history: list[_Step], current: SparseWeighing) -> Values:
    """Mix the targets so that their residuals, weighted by leverage, cancel most."""

    def products(start: int, leverage: Vector, *residuals: Vector) -> Matrix:
        weighted = np.stack(residuals)
        weighted *= np.sqrt(leverage)
        return weighted @ weighted.T

    shares: Vector = np.ones(1)
    if len(history) > 1:
        residuals = (step.residual for step in history)
        shares = anderson_shares(reduce_values(products, current.leverage, *residuals))

    def mix(start: int, log_q: Vector, *targets: Vector) -> Vector:
        return np.where(log_q > -np.inf, shares @ np.stack(targets), -np.inf)

    return map_values(mix, current.log_q, *(step.target for step in history))
