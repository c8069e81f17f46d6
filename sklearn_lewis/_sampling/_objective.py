"""What a fitted linear model minimises, in the terms that a top-up needs.

The objective is ``sum(c |x| ** p) / p + l1 |coef|_1 + l2 |coef|^2 / 2``, where ``x`` is
a residual times its row's factor, or the norm of those of a group.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._regression import Loss
from .._types import LEAST_POWER, RESIDUAL_NOISE, TERM_NOISE, Matrix, Vector

# Above this p only the largest residuals count, and no gradient is matched.
_LARGEST_SMOOTH_P = 256.0

# Takes the place of such a p, or of infinity. From here on weights hardly change.
P_FOR_INFINITY = 32.0

# Rows on the fit have residuals below this share of a typical one, of either sign.
_ON_THE_FIT = 1e-7


@dataclass(frozen=True)
class Objective:
    """A fit, with its loss and its penalty."""

    loss: Loss
    coef: Vector  # For the features and a column of ones.
    has_intercept: bool
    # Maps rows of the caller's container to features, as an array or as CSR.
    features: Callable[[Any], Any]
    is_transformed: bool = False  # Whether the features are other than the columns.
    takes_groups: bool = False  # Whether the loss is that of the groups' norms.
    is_penalised: bool = False  # If not, excess is measured in the p-th root.
    l1: float = 0.0
    l2: float = 0.0
    is_positive: bool = False  # Whether no coefficient may be negative.
    unit: float = 1.0  # Divides the residuals, so that no power overflows.
    blur: float = 0.0  # Smooths the loss at 0, in that unit.
    noise: float = 0.0  # A residual below this is the rounding of y.
    has_ties: bool = False  # Whether many rows lie on a fit at p = 1.

    @property
    def is_smooth(self) -> bool:
        return self.loss.p <= _LARGEST_SMOOTH_P

    @property
    def power(self) -> float:
        """The exponent of the sum of `costs`."""
        return self.loss.p

    def in_units_of(self, x: Vector, terms: Vector, targets: Vector) -> Self:
        """Scale to a sample's residuals, and the sizes of their terms and targets."""
        unit = 1.0 if self.is_penalised else float(np.abs(x).max()) or 1.0
        typical_terms = float(np.median(terms)) / unit
        large_target = float(np.quantile(targets, 0.9)) / unit
        # Large terms that cancel do not make a fit exact.
        noise = RESIDUAL_NOISE * min(typical_terms, large_target)
        sizes = np.quantile(np.abs(x), [0.5, 0.9, 0.99, 0.999]) / unit
        # Most rows may lie on the fit, and their residuals are not typical.
        typical = sizes[np.argmax(sizes > _ON_THE_FIT * np.append(sizes[1:], 0))]
        blur = max(
            _ON_THE_FIT * float(typical), noise, TERM_NOISE * typical_terms, 1e-100
        )
        n_on_fit = np.count_nonzero(np.abs(x) < blur * unit)
        is_kinked = self.loss.p == 1 and not self.takes_groups
        has_ties = bool(is_kinked and n_on_fit > 2 * len(self.coef))
        return replace(self, unit=unit, blur=blur, noise=noise, has_ties=has_ties)

    def on_the_fit(self, x: Vector) -> Vector:
        """Return 1 for a row that lies on the fit and 0 for others, continuously."""
        return 1 / (1 + np.square(np.minimum(np.abs(x) / self.blur, 1e100)))

    def costs(self, x: Vector, factors: Any) -> Vector:
        """Return the numbers whose `power` adds up to the loss."""
        return np.abs(x) * self.loss.tilt(x, 1 / self.loss.p)

    def stiffness(self, x: Vector, factors: Any) -> Vector:
        """Return the derivative of the loss over ``x``, without a quantile's tilt."""
        p = self.loss.p if self.is_smooth else P_FOR_INFINITY
        if p == 2:
            return np.ones(len(x))
        squares = x * x + self.blur**2
        if p == 1:
            return 1 / np.sqrt(squares)
        return np.clip(squares, LEAST_POWER ** (2 / p), 1e100 ** (2 / p)) ** (p / 2 - 1)

    def curvature(self, x: Vector, factors: Any, widths: Vector) -> Vector:
        """Return the second derivative, smoothed over these widths below p = 2."""
        if self.loss.p >= 2:
            return (self.loss.p - 1) * self.loss.tilt(x) * self.stiffness(x, factors)
        squares = x * x + widths**2
        return self.loss.bend(x, widths**2, squares) * squares ** (self.loss.p / 2 - 1)

    def totals(self, x: Vector, factors: Any, weights: Vector) -> Matrix:
        """Return, per row, what a sample must add up rightly beside the gradient."""
        return weights[:, None]

    def other_gain(
        self, totals: Vector, x: Vector, factors: Any, counts: Vector
    ) -> Any:
        """Estimate what changing parameters other than `coef` would gain."""
        return 0.0

    def penalty(self) -> float:
        slopes = self.coef[:-1]
        if not (self.l1 or self.l2):
            return 0.0
        return float(self.l1 * np.abs(slopes).sum() + self.l2 * (slopes @ slopes) / 2)


@dataclass(frozen=True)
class HuberObjective(Objective):
    """``sum(s (scale + scale H(r / scale)))``, with the row factors of ``p = 2``."""

    epsilon: float = 1.35
    scale: float = 1.0

    @property
    def power(self) -> float:
        return 1.0

    def _sizes(self, x: Vector, factors: Any) -> Vector:
        return np.abs(x) / np.maximum(factors * self.scale, 1e-300)

    def costs(self, x: Vector, factors: Any) -> Vector:
        sizes = self._sizes(x, factors)
        inner = np.minimum(sizes, self.epsilon)
        return factors**2 * self.scale * (1 + inner * (2 * sizes - inner))

    def stiffness(self, x: Vector, factors: Any) -> Vector:
        return 2 / self.scale / np.maximum(self._sizes(x, factors) / self.epsilon, 1)

    def curvature(self, x: Vector, factors: Any, widths: Vector) -> Vector:
        is_inside = self._sizes(x, factors) < self.epsilon
        # A little outside too, for a rare level that has no row inside.
        return self.stiffness(x, factors) * np.where(is_inside, 1, 0.02)

    def totals(self, x: Vector, factors: Any, weights: Vector) -> Matrix:
        inner = np.minimum(self._sizes(x, factors), self.epsilon)
        return np.column_stack([weights, weights * (1 - inner**2)])

    def other_gain(
        self, totals: Vector, x: Vector, factors: Any, counts: Vector
    ) -> Any:
        is_inside = self._sizes(x, factors) < self.epsilon
        bend = 2 * (counts * is_inside) @ x**2 / self.scale**3
        return totals[1] ** 2 / (2 * bend) if bend else 0.0
