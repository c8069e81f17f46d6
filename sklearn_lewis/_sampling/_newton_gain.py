"""What a Newton step would gain, ``g' C^-1 g / 2``, with the curvature of a sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg import Factor
from .._types import Matrix, Vector
from ._class_systems import solve_by_blocks
from ._sample_at_fit import SampleAtFit, Span

# The factor on the Hessian's blocks between classes. At 1 it would be singular, since
# adding the same to the predictions of all classes changes no probability.
_COUPLING = 1 - 1e-4


@dataclass(frozen=True)
class _ClassHessian:
    """The Hessian ``A' diag(weights) A`` of the free coefficients of one class.

    ``A`` has the sample's rows, and then a row of the identity for each coefficient
    with a quadratic penalty, whose weight is the strength of that penalty.
    """

    span: Span  # Of the columns of A.
    weights: Vector
    factor: Factor


def newton_gains(
    local: SampleAtFit, l2: Vector, is_free: np.ndarray, gradients: Sequence[Matrix]
) -> list[float]:
    """Return the gain for each gradient, if only the free coefficients move.

    ``is_free`` and the gradients have one column per class. ``l2`` is the strength of a
    quadratic penalty on each of their rows.
    """
    rows, counts = local.rows, local.sample.counts
    by_row = local.loss.hessians(rows, local.sample.lengths)
    by_class = counts * rows.factors**2 * np.atleast_2d(by_row.diagonal.T)
    moving = np.flatnonzero(is_free.any(axis=0))
    curvatures = []
    for j in moving:
        span = local.features.free_span(is_free[:, j], l2 > 0)
        weights = np.append(by_class[j], l2[is_free[:, j] & (l2 > 0)])
        hessian = span.Y.gram(weights)
        if by_row.along_groups is not None:
            residuals, strengths = by_row.along_groups
            sums = local.units.block_sums(span.Y, rows.times_factors(residuals))
            hessian += sums.gram(local.units.common(counts * strengths))
        curvatures.append(_ClassHessian(span, weights, hessian.factor()))
    if (coupling := by_row.between_classes) is not None:
        coupling = (coupling.T * np.sqrt(_COUPLING * counts) * rows.factors)[moving]

    def gain(gradient: Matrix) -> float:
        if coupling is not None:
            gradient = _without_common_shift(gradient, is_free)
        moments = [
            own.span.basis.gradient_in_basis(gradient[is_free[:, j], j])
            for own, j in zip(curvatures, moving, strict=True)
        ]
        steps = _solve(curvatures, coupling, moments)
        return float(abs(sum(map(np.dot, moments, steps)))) / 2

    return [gain(gradient) for gradient in gradients]


def _without_common_shift(gradient: Matrix, is_free: np.ndarray) -> Matrix:
    """Take out the part that would move a feature's coefficient alike in all classes.

    Only a penalty has such a gradient. That of an L1 penalty ends at the next kink, but
    a Newton step would follow it without end, since the loss has no curvature there.
    """
    means = gradient.mean(axis=1, keepdims=True)
    return gradient - means * is_free.all(axis=1, keepdims=True)


def _solve(
    curvatures: Sequence[_ClassHessian], coupling: Matrix | None, moments: list[Vector]
) -> list[Vector]:
    """Return the Newton step of each class. ``coupling`` has a row for each."""
    factors = [own.factor for own in curvatures]
    if coupling is None or len(curvatures) < 2:
        return [f.solve(moment) for f, moment in zip(factors, moments, strict=True)]
    n_rows = coupling.shape[1]

    def hessian_times(steps: list[Vector]) -> list[Vector]:
        moves = [own.span.Y @ step for own, step in zip(curvatures, steps, strict=True)]
        coupled = coupling * np.stack([move[:n_rows] for move in moves])
        from_others = coupling * (coupled.sum(axis=0) - coupled)
        products = []
        for own, move, other in zip(curvatures, moves, from_others, strict=True):
            weighted = own.weights * move
            weighted[:n_rows] -= other
            products.append(weighted @ own.span.Y)
        return products

    return solve_by_blocks(hessian_times, factors, moments)
