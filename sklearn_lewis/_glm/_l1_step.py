"""Minimise a quadratic model plus an L1 penalty, or within bounds, by an active set.

Each round lets in the coordinates whose gradient beats the penalty, and solves for the
signs that they then have. What changes its sign is held at 0, so zeros are exact.
"""

from dataclasses import replace

import numpy as np

from .._types import TINY, Matrix
from ._coordinates import Strengths
from ._step import Accuracy, NewtonStep, QuadraticModel

_MOST_ROUNDS = 100

# The share of the total gain below which a round is the last of its Newton step.
_LEAST_SHARE = 1e-2

# The share of `Accuracy.enough` that a coordinate must gain alone to leave 0. It is
# small, since together with nearly collinear ones it may gain far more.
_NEGLIGIBLE = 1e-6

# Shares of a solve's gain that are lost by clipping sign changes to 0. At _ASTRAY,
# conjugate gradients stop, or they would follow collinear columns for ever. From
# _WORTH_SOLVING, the other coordinates are solved for again.
_ASTRAY, _WORTH_SOLVING = 0.25, 0.5

# Damping is a share of the diagonal, added to the Hessian when collinear columns make a
# round lose: its first value, its least above 0, and the factor by which it grows after
# such a round and shrinks after any other.
_FIRST_DAMPING, _LEAST_DAMPING, _DAMPING_GROWTH = 1e-4, 3e-8, 10


def l1_step(
    system: QuadraticModel,
    strengths: Strengths,
    start: Matrix,
    gradient: Matrix,
    accuracy: Accuracy,
) -> NewtonStep:
    """Return the proximal step. ``gradient`` and ``system`` include the ridge."""
    curvature, l2, ignores_shifts = system.curvature, system.ridge, system.is_centred
    # Where the loss is flat, a solve would hold a coordinate still. This takes it to 0.
    is_flat = (curvature.diagonal + l2 <= TINY) & (start != 0)
    floor = np.where(is_flat, strengths.l1 / np.abs(2 * start), 0)
    diagonal = curvature.diagonal + l2 + floor + TINY
    negligible = _NEGLIGIBLE * accuracy.enough
    point, total, damping = start, 0.0, 0.0
    is_best_for_signs = has_stalled = False
    for _ in range(_MOST_ROUNDS):
        if ignores_shifts:
            move = _best_shift(point, strengths)
            gain = -strengths.l1_change(point, move)
            gain -= float(np.vdot(move, l2 * (point + move / 2)))
            is_best_for_signs &= gain <= negligible
            point, gradient, total = point + move, gradient + l2 * move, total + gain
        signs = np.sign(np.where(point, point, -gradient))
        signs = np.where(strengths.is_positive, 1, signs)
        pull = -gradient - strengths.l1 * signs
        is_zero = strengths.is_kinked & (point == 0)
        gains = np.where(is_zero & (pull * signs > 0), pull / diagonal * pull, 0)
        if ignores_shifts:  # With all classes free, a solve would follow the shift.
            weakest = np.where(is_zero, gains, np.inf).argmin(axis=0)
            gains[weakest, np.arange(len(weakest))] = 0
        enters = gains > negligible
        if is_best_for_signs and not enters.any():
            break
        ridge, is_free = l2 + floor + damping * diagonal, ~is_zero | enters
        found, was_cut, is_best = _on_orthant(
            QuadraticModel(curvature, ridge, is_free),
            point,
            pull,
            signs * strengths.is_kinked,
            accuracy,
        )
        change = curvature.times(move := found - point) + l2 * move
        gain = -strengths.l1_change(point, move)
        gain -= float(np.vdot(move, gradient + change / 2))
        if gain < -negligible and was_cut and not has_stalled:
            damping = max(_DAMPING_GROWTH * damping, _FIRST_DAMPING)
            continue
        if gain > 0:
            point, gradient, total = found, gradient + change, total + gain
        is_minor = gain <= _LEAST_SHARE * total and total > accuracy.enough
        has_stalled = gain <= negligible
        if is_minor or gain < -negligible or (has_stalled and damping < _LEAST_DAMPING):
            break
        is_best_for_signs = is_best and not damping
        damping = damping / _DAMPING_GROWTH if damping >= _LEAST_DAMPING else 0.0
    else:
        return NewtonStep(point - start, total, is_solved=False)
    return NewtonStep(point - start, total)


def _on_orthant(
    system: QuadraticModel,
    point: Matrix,
    pull: Matrix,
    signs: Matrix,
    accuracy: Accuracy,
) -> tuple[Matrix, bool, bool]:
    """Solve, with 0 for what would change its sign.

    Also say whether any would, and whether the rest are the best for those zeros.
    """
    was_cut, diagonal = False, system.curvature.diagonal + system.ridge

    def overshoot(move: Matrix) -> float:
        beyond = np.minimum((point + move) * signs * system.is_free, 0)
        return float(np.vdot(beyond, beyond * diagonal) / 2)

    def is_astray(move: Matrix, gain: float) -> bool:
        return overshoot(move) > _ASTRAY * gain

    while True:
        step = system.solve(pull, accuracy, is_astray)
        found = np.where(system.is_free, point + step.move, 0)
        if not (crosses := found * signs < 0).any():
            return found, was_cut, True
        if overshoot(step.move) < _WORTH_SOLVING * step.gain:
            return np.where(crosses, 0, found), True, False
        if (crossed := point * crosses).any():
            pull = pull + system.curvature.times(crossed)
        system, was_cut = replace(system, is_free=system.is_free & ~crosses), True


def _best_shift(point: Matrix, strengths: Strengths) -> Matrix:
    """Return the move of each feature, alike in all classes, of least penalty."""
    count = len(point)
    # The centre is the k-th of these if k coefficients lie below it, or else it is one
    # of the coefficients. Either way it is the median of them all.
    balances = strengths.l1 * (count - 2 * np.arange(count + 1))[:, None]
    stationary = point.mean(axis=0) + balances / (count * strengths.l2)
    stationary = np.where(
        balances == 0, point.mean(axis=0) * (strengths.l2 > 0), stationary
    )
    centres = np.sort(np.concatenate([point, stationary]), axis=0)[count]
    return np.broadcast_to(-centres, point.shape)
