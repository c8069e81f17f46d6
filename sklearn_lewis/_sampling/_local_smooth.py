"""Any loss with a curvature near one fit, and Huber's, which also has a scale."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._losses import HuberLoss, Loss
from .._types import TINY, Matrix, Vector
from ._local_loss import PredictedRows, RowTerms

# A row beyond Huber's threshold has no curvature. It gets this share of its IRLS
# weight, for the sake of a rare level that has no row inside.
_LEAST_HUBER_CURVATURE = 0.02


@dataclass(frozen=True)
class LocalSmoothLoss:
    """The methods are those of `LocalLoss`. A factor is the root of a row's weight."""

    loss: Loss

    power, unit, noise = 1.0, 1.0, 0.0
    has_gradient, has_kinks = True, False
    n_group_sums = 3

    def terms(self, rows: PredictedRows) -> RowTerms:
        y, prediction, factors = rows.y, rows.prediction, rows.factors
        return RowTerms(
            factors**2 * self.loss.value(y, prediction),
            -factors * self.loss.gradient(y, prediction),
            self.loss.curvature(y, prediction),
            rows.given[:, None],
        )

    def row_scores(
        self, terms: RowTerms, lengths: Vector, scores: Vector
    ) -> Iterator[Vector]:
        # A Lewis weight stands for a row's weight times its leverage.
        yield scores * terms.irls_weights
        yield np.sqrt(scores) * np.abs(terms.negative_gradient)

    def group_summands(self, rows: PredictedRows) -> Matrix:
        terms = self.terms(rows)
        weighted = rows.given * terms.irls_weights
        return np.column_stack([rows.given, weighted, terms.negative_gradient**2])

    def group_scores(
        self, sums: Matrix, lengths: Vector, scores: Vector
    ) -> Iterator[Vector]:
        weights, curvatures, squared_gradients = sums.T
        yield scores * curvatures / np.maximum(weights, TINY)
        yield np.sqrt(scores * squared_gradients)

    def group_norms(self, sums: Matrix) -> None:
        return None

    def curvature(self, rows: PredictedRows, lengths: Vector, n_coefs: int) -> Vector:
        return self.loss.curvature(rows.y, rows.prediction)

    def along_groups(self, rows: PredictedRows) -> None:
        return None

    def other_gain(self, rows: PredictedRows, counts: Vector, totals: Vector) -> float:
        return 0.0


@dataclass(frozen=True)
class LocalHuberLoss(LocalSmoothLoss):
    """Its rows are drawn as for an lp loss, and its scale is calibrated too."""

    loss: HuberLoss

    n_group_sums = 1

    def terms(self, rows: PredictedRows) -> RowTerms:
        by_scale = self.loss.scale_gradient(rows.y, rows.prediction)
        return replace(
            super().terms(rows),
            irls_weights=self.loss.irls_weight(rows.y, rows.prediction),
            totals=np.column_stack([rows.given, rows.given * by_scale]),
        )

    def row_scores(
        self, terms: RowTerms, lengths: Vector, scores: Vector
    ) -> Iterator[Vector]:
        yield lengths * (lengths * terms.irls_weights)
        yield lengths * np.abs(terms.negative_gradient)

    def group_summands(self, rows: PredictedRows) -> Matrix:
        return np.square((rows.y - rows.prediction) * rows.factors)[:, None]

    def group_scores(
        self, sums: Matrix, lengths: Vector, scores: Vector
    ) -> Iterator[Vector]:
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
