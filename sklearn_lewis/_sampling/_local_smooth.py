"""Any loss with a curvature, near one fit, and the two that need more than that."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._objective import HuberLoss, Loss, MultinomialLoss
from .._types import TINY, Matrix, Vector
from ._local_loss import PredictedRows, RowTerms
from ._sample import Sample

# A row beyond Huber's threshold has no curvature. It gets this share of its IRLS
# weight, for the sake of a rare level that has no row inside.
_LEAST_HUBER_CURVATURE = 0.02

# A class counts as having at least this share of the largest class's curvature. One
# that a plane separates has next to none, and would otherwise get the whole sample.
_LEAST_CLASS_CURVATURE = 1e-3


@dataclass(frozen=True)
class LocalSmoothLoss:
    """The methods are those of `LocalLoss`. A factor is the root of a row's weight."""

    loss: Loss
    # One over each class's total curvature. In the scores, a rare class then counts as
    # much as a common one, since its coefficients move further for the same gradient.
    class_scales: Vector | None = None

    power, unit, noise = 1.0, 1.0, -np.inf
    has_gradient, has_kinks, is_robust = True, False, False
    n_group_sums = 3

    def scaled_to(self, rows: PredictedRows, counts: Vector) -> Self:
        """Set the scales of the classes from a sample."""
        if rows.prediction.ndim == 1:
            return self
        totals = (counts * rows.given) @ self.loss.curvature(rows.y, rows.prediction)
        least = max(_LEAST_CLASS_CURVATURE * totals.max(), TINY)
        return replace(self, class_scales=least / np.maximum(totals, least))

    def is_clumped(self, rows: PredictedRows, sample: Sample) -> bool:
        return False

    def terms(self, rows: PredictedRows) -> RowTerms:
        value, gradient, curvature = self._value_and_derivatives(
            rows.y, rows.prediction
        )
        return RowTerms(
            rows.times_factors(rows.times_factors(value)),
            rows.times_factors(-gradient),
            self._over_classes(curvature),
            rows.given[:, None],
        )

    def row_scores(self, terms: RowTerms, lengths: Vector) -> Iterator[Vector]:
        yield lengths * (lengths * terms.irls_weights)
        yield lengths * np.sqrt(self._over_classes(terms.negative_gradient**2))

    def group_summands(self, rows: PredictedRows) -> Matrix:
        terms = self.terms(rows)
        squares = self._over_classes(terms.negative_gradient**2)
        return np.column_stack([rows.given, rows.given * terms.irls_weights, squares])

    def group_scores(self, sums: Matrix, lengths: Vector) -> Iterator[Vector]:
        weights, curvatures, squared_gradients = sums.T
        yield lengths * lengths * curvatures / np.maximum(weights, TINY)
        yield lengths * np.sqrt(squared_gradients)

    def group_norms(self, sums: Matrix) -> None:
        return None

    def curvature(self, rows: PredictedRows, lengths: Vector, n_coefs: int) -> Matrix:
        return self.loss.curvature(rows.y, rows.prediction)

    def along_groups(self, rows: PredictedRows) -> None:
        return None

    def coupling(self, rows: PredictedRows) -> Matrix | None:
        return None

    def other_gain(self, rows: PredictedRows, counts: Vector, totals: Vector) -> float:
        return 0.0

    def _value_and_derivatives(
        self, y: Vector, prediction: Matrix
    ) -> tuple[Vector, Matrix, Matrix]:
        return (
            self.loss.value(y, prediction),
            self.loss.gradient(y, prediction),
            self.loss.curvature(y, prediction),
        )

    def _over_classes(self, values: Matrix) -> Vector:
        return values if self.class_scales is None else values @ self.class_scales


@dataclass(frozen=True)
class LocalMultinomialLoss(LocalSmoothLoss):
    """Its classes share one softmax, which couples their coefficients."""

    loss: MultinomialLoss

    def coupling(self, rows: PredictedRows) -> Matrix:
        return self.loss.coupling(rows.y, rows.prediction)

    def _value_and_derivatives(
        self, y: Vector, prediction: Matrix
    ) -> tuple[Vector, Matrix, Matrix]:
        return self.loss.value_and_derivatives(y, prediction)


@dataclass(frozen=True)
class LocalHuberLoss(LocalSmoothLoss):
    """Its rows are drawn by their IRLS weights, and its scale is calibrated too."""

    loss: HuberLoss

    is_robust, n_group_sums = True, 1

    def terms(self, rows: PredictedRows) -> RowTerms:
        by_scale = self.loss.scale_gradient(rows.y, rows.prediction)
        return replace(
            super().terms(rows),
            irls_weights=self.loss.irls_weight(rows.y, rows.prediction),
            totals=np.column_stack([rows.given, rows.given * by_scale]),
        )

    def group_summands(self, rows: PredictedRows) -> Matrix:
        return np.square((rows.y - rows.prediction) * rows.factors)[:, None]

    def group_scores(self, sums: Matrix, lengths: Vector) -> Iterator[Vector]:
        norms = np.sqrt(sums[:, 0])
        irls_weights = self.loss.irls_weight(norms, np.zeros(len(norms)))
        yield lengths * lengths * irls_weights
        yield lengths * norms * irls_weights

    def curvature(self, rows: PredictedRows, lengths: Vector, n_coefs: int) -> Vector:
        least = _LEAST_HUBER_CURVATURE * self.loss.irls_weight(rows.y, rows.prediction)
        return np.maximum(super().curvature(rows, lengths, n_coefs), least)

    def other_gain(self, rows: PredictedRows, counts: Vector, totals: Vector) -> float:
        """Estimate what a Newton step in the scale would gain."""
        by_row = self.loss.scale_curvature(rows.y, rows.prediction)
        curvature = float((counts * rows.given) @ by_row)
        return totals[1] ** 2 / (2 * curvature) if curvature else 0.0


def local_smooth_loss(loss: Loss) -> LocalSmoothLoss:
    if isinstance(loss, HuberLoss):
        return LocalHuberLoss(loss)
    if isinstance(loss, MultinomialLoss):
        return LocalMultinomialLoss(loss)
    return LocalSmoothLoss(loss)
