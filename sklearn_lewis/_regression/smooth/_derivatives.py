"""The gradient and Hessian of the smoothed loss, and the dual point that they give.

A row or a group with the residual ``r`` adds ``c (|r|^2 + smoothing^2) ** (p/2) / p``,
where ``c`` is a quantile's weight for the sign of ``r``. Residuals are divided by
``top``, the largest of their norms, so that no power overflows.
"""

from dataclasses import dataclass

import numpy as np

from ..._linalg import DenseBlock, Gram
from ..._objective import LpLoss
from ..._rows import Chunk
from ..._types import LEAST_POWER, Matrix, Values, Vector
from .._condensed import CondensedGroups
from .._problem import Dual, FitProblem


@dataclass(frozen=True)
class Derivatives:
    """The loss's derivatives in the step. Residuals and step are over ``top``."""

    descent: Vector  # Minus the gradient.
    drift: Vector  # Its derivative by the logarithm of the smoothing.
    hessian: Gram


@dataclass(frozen=True)
class Expansion:
    """Coefficients, and what is needed to differentiate the loss there."""

    loss: LpLoss
    coef: Vector
    top: float
    smoothing: float
    group_norms: Values | None

    def terms(self, r: Vector) -> tuple[Vector, Vector]:
        """Return the IRLS weights of these residuals, and their smoothed squares."""
        smallest = LEAST_POWER ** (2 / max(self.loss.p, 2))
        squares = np.maximum(r * r + (self.smoothing / self.top) ** 2, smallest)
        return self.loss.irls_weight(r, squares), squares

    def with_drift(self, descent: Vector, squares: Vector) -> Matrix:
        """Stack the terms of `Derivatives.descent` above those of its drift."""
        smoothed_share = (self.loss.p - 2) * (self.smoothing / self.top) ** 2
        return np.stack([descent, descent * smoothed_share / squares])

    def row_terms(self, chunk: Chunk, r: Vector) -> tuple[Vector, Vector, Vector]:
        """Return `terms` for each row, and its weight in the Hessian."""
        if self.group_norms is not None:
            irls_weights, squares = self.terms(
                self.group_norms[chunk.groups] / self.top
            )
            return irls_weights, squares, irls_weights
        irls_weights, squares = self.terms(r)
        ratio = self.loss.curvature_ratio(r, (self.smoothing / self.top) ** 2, squares)
        return irls_weights, squares, irls_weights * ratio


def differentiate(problem: FitProblem, point: Expansion) -> Derivatives:
    """Make one pass, and with groups a second for their rank-one terms."""
    if problem.condensed:
        return _of_condensed(problem.condensed, point)
    basis, p = problem.basis, problem.loss.p

    def residual(chunk: Chunk) -> Vector:
        return basis.residual(chunk, point.coef) / point.top

    def on_chunk(chunk: Chunk) -> tuple[Matrix, Gram]:
        Y, r = basis.block(chunk), residual(chunk)
        irls_weights, squares, curvature = point.row_terms(chunk, r)
        return point.with_drift(irls_weights * r, squares) @ Y, Y.hessian(curvature)

    (descent, drift), hessian = problem.rows.reduce(on_chunk)
    if point.group_norms is not None and p != 2:
        # Along its own residual, a group's curvature is p - 1 times that across it.
        irls_weights, squares = point.terms(point.group_norms / point.top)
        along = basis.group_gram(problem.rows, residual, irls_weights / squares)
        hessian = hessian + along * (p - 2)
    return Derivatives(descent, drift, hessian)


def _of_condensed(groups: CondensedGroups, point: Expansion) -> Derivatives:
    assert point.group_norms is not None
    irls_weights, squares = point.terms(point.group_norms / point.top)
    moments = DenseBlock(groups.moments(point.coef) / point.top)
    descent, drift = point.with_drift(irls_weights, squares) @ moments
    along = moments.gram(irls_weights / squares) * (point.loss.p - 2)
    return Derivatives(descent, drift, groups.gram(irls_weights) + along)


def newton_dual(problem: FitProblem, point: Expansion, step: Vector) -> Dual:
    """Return the gradient by residual, as the Hessian predicts it after the step.

    The Newton equation says exactly that ``Y'`` times this is zero.
    """
    basis, p = problem.basis, problem.loss.p
    if point.group_norms is None:

        def of_rows(chunk: Chunk) -> Vector:
            r = basis.residual(chunk, point.coef) / point.top
            irls_weights, _, curvature = point.row_terms(chunk, r)
            return irls_weights * r - curvature * basis.times(chunk, step)

        return of_rows

    irls_weights, squares = point.terms(point.group_norms / point.top)
    along = problem.line_products(point.coef, step)[:, 1] / point.top
    of_residual = irls_weights * (1 - (p - 2) * along / squares) / point.top

    def of_groups(chunk: Chunk) -> Vector:
        r, d = basis.residual(chunk, point.coef), basis.times(chunk, step)
        return of_residual[chunk.groups] * r - irls_weights[chunk.groups] * d

    return of_groups
