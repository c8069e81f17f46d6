"""An lp loss as a smooth one, for a ``p`` that is not far from 2."""

from dataclasses import dataclass

import numpy as np

from .._types import Vector
from ._lp import LpLoss
from ._smooth import RowLosses, SmoothLoss

# The range of p for plain Newton steps. Outside it, the exact lp solver is needed.
_LEAST_P, _LARGEST_P = 1.5, 4.0

# Residuals in units of the scale, for p < 2. Below _NEAR, the curvature turns into the
# secant, gradient / residual, which fits a lone row exactly in one step. _ON_THE_FIT is
# the floor on the residual that keeps the secant finite.
_NEAR, _ON_THE_FIT = 0.02, 1e-8


@dataclass(frozen=True)
class PowerLoss(SmoothLoss):
    """The `LpLoss` of the residuals divided by ``scale``, which changes no fit."""

    lp: LpLoss
    scale: float

    @staticmethod
    def suits(lp: LpLoss) -> bool:
        return _LEAST_P <= lp.p <= _LARGEST_P

    def at(self, y: Vector, prediction: Vector) -> RowLosses:
        p, residuals = self.lp.p, (y - prediction) * (1 / self.scale)
        sizes = (
            np.abs(residuals) if p >= 2 else np.maximum(np.abs(residuals), _ON_THE_FIT)
        )
        # A root is several times as quick as any other power.
        secants = 1 / np.sqrt(sizes) if p == 1.5 else sizes ** (p - 2)
        secants *= self.lp.tilt(residuals) / self.scale

        def curvature() -> Vector:
            squares = residuals * residuals
            rest = _NEAR**2 if p < 2 else 0.0
            ratios = self.lp.curvature_ratio(residuals, rest, squares + rest)
            return secants * (ratios / self.scale)

        descent = secants * residuals
        return RowLosses(
            -descent, lambda: descent * residuals * (self.scale / p), curvature
        )

    @property
    def unit(self) -> float:
        is_quadratic = (self.lp.p, self.lp.quantile) == (2, 0.5)
        return np.inf if is_quadratic else self.scale
