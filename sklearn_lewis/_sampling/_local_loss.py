"""A loss near one fit, in the form that a top-up (a refit on a new sample) needs.

A `Loss` is a function of one row. A top-up also needs the rows' weights, scores to draw
them by, and their groups. `LocalLoss` adds those to any loss with a curvature, and its
subclasses change what their own loss needs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from .._objective import HuberLoss, SmoothLoss
from .._rows import Chunk
from .._types import TINY, Matrix, Vector
from ._sample import Sample

# The least curvature of a row, as a share of its IRLS weight. Beyond Huber's threshold
# a row has none, and a rare category may have no row within it.
_LEAST_HUBER_CURVATURE = 0.02

# The Huber scale that counts as 0, as a share of the least gap between two targets.
_COLLAPSED_SCALE = 0.01

# The least curvature of a class, as a share of the largest class's. A class that a
# plane separates has next to none, and would otherwise get the whole sample.
_LEAST_CLASS_CURVATURE = 1e-3

# A row's working residual, its gradient over its curvature, is huge for one of the few
# events in a category. So its score in the draw by gradient is multiplied by
# clip(abs(residual) / (_SURPRISE * usual residual), 1, _MOST_SURPRISE) ** 2.
_SURPRISE, _MOST_SURPRISE = 10.0, 1e4


@dataclass(frozen=True)
class PredictedRows:
    """Some rows' targets, their predictions by one fit, and their weights."""

    y: Vector
    prediction: Matrix  # A vector, or one column per class.
    sample_weight: Vector
    # A row counts as if it were multiplied by this: the p-th root of its weight under
    # an lp loss, and the square root under any other.
    factors: Vector | float
    group_norms: Vector | None = None  # Of each row's group, if the loss takes those.

    @classmethod
    def of(cls, chunk: Chunk, coef: Matrix, sample_weight: Vector) -> Self:
        """Predict for a chunk of ``[features, 1, y]``."""
        assert chunk.y is not None
        factors = 1.0 if chunk.log_scale is None else np.exp(chunk.log_scale)
        if coef.ndim == 1:
            return cls(
                chunk.y, replace(chunk, y=None).times(coef), sample_weight, factors
            )
        # A product with a matrix would first copy the rows, to append the ones.
        features = replace(chunk, intercept=False, y=None)
        return cls(
            chunk.y, features.times(coef[:-1]) + coef[-1], sample_weight, factors
        )

    def times_factors(self, values: Matrix) -> Matrix:
        """Multiply each row of a vector or a matrix by its factor."""
        return values if np.isscalar(self.factors) else (values.T * self.factors).T


@dataclass(frozen=True)
class RowTerms:
    """What each row, multiplied by its factor, adds to the loss and its derivatives."""

    costs: Vector  # The loss is ``sum(costs ** power) / power``.
    negative_gradient: Matrix  # By the multiplied row's prediction.
    irls_weights: Vector  # The row's weight in a reweighted least squares step.
    totals: Matrix  # Further columns whose sums a calibrated sample must match.
    ties: Vector | None = None  # Weights of the rows of zero residual, if many.
    # Returns the factor on its score in the draw by gradient; see `_SURPRISE`.
    surprise: Callable[[], Matrix | float] | None = None


class RowHessians(NamedTuple):
    """The second derivatives of the loss of each row, by its predictions."""

    diagonal: Matrix
    # A vector v per row, if the mixed derivative for classes i and j is -v[i] v[j].
    between_classes: Matrix | None = None
    # Residuals r and weights w, if each group adds w s s' to the Hessian, where s is
    # the sum of r times the features over its rows.
    along_groups: tuple[Vector, Vector] | None = None


@dataclass(frozen=True)
class LocalLoss:
    """A smooth loss. A row's factor is the root of its sample weight."""

    loss: Any  # A `SmoothLoss`, or in `LocalLpLoss` an `LpLoss`.
    power: float = 1.0  # The exponent of `RowTerms.costs`.
    scale: float = 1.0  # What the costs were divided by.
    noise: float = -np.inf  # The cost up to which a residual is mere rounding of y.
    has_gradient: bool = True  # False at a huge p, where the gradient is of no use.
    has_kinks: bool = False  # Whether the gradient jumps, or nearly, at zero residual.
    is_robust: bool = False  # Whether outliers can make up most of the loss.
    # One over each class's total curvature. In the scores, a rare class then counts as
    # much as a common one, since its coefficients move further for the same gradient.
    class_scales: Vector | None = None
    usual_residual: float = np.inf  # The typical size of a working residual.

    @staticmethod
    def of(loss: SmoothLoss, rows: PredictedRows, counts: Vector) -> "LocalLoss":
        """Return the form that suits a loss, with its scales set from a sample."""
        if isinstance(loss, HuberLoss):
            return _LocalHuberLoss(loss, is_robust=True)
        losses = loss.at(rows.y, rows.prediction)
        gradient, curvature = losses.gradient, losses.curvature()
        weights, scales = counts * rows.sample_weight, None
        totals = weights @ curvature
        if rows.prediction.ndim > 1:
            least = max(_LEAST_CLASS_CURVATURE * totals.max(), TINY)
            scales = least / np.maximum(totals, least)
        usual = np.sum(weights @ np.abs(gradient)) / np.sum(totals)
        return LocalLoss(
            loss,
            class_scales=scales,
            usual_residual=float(usual) if usual > 0 else np.inf,
        )

    def terms(self, rows: PredictedRows) -> RowTerms:
        losses = self.loss.at(rows.y, rows.prediction)
        value, gradient, curvature = losses.value(), losses.gradient, losses.curvature()
        if not np.isscalar(rows.factors):  # A row of no weight may have any loss.
            value = np.where(rows.sample_weight > 0, value, 0)
        return RowTerms(
            rows.times_factors(rows.times_factors(value)),
            rows.times_factors(-gradient),
            self._over_classes(curvature),
            rows.sample_weight[:, None],
            surprise=partial(self._surprise, gradient, curvature),
        )

    def hessians(self, rows: PredictedRows, lengths: Vector) -> RowHessians:
        """Return the Hessians of a sample's rows, smoothed at any kinks."""
        losses = self.loss.at(rows.y, rows.prediction)
        return RowHessians(losses.curvature(), losses.coupling and losses.coupling())

    def row_scores(self, terms: RowTerms, lengths: Vector) -> Iterator[Vector]:
        """Yield scores to draw rows by: for the curvature, and then for the gradient.

        ``lengths`` are about the roots of the rows' leverages.
        """
        yield lengths * (lengths * terms.irls_weights)
        yield lengths * np.sqrt(self._squared_gradients(terms))

    def group_summands(self, rows: PredictedRows) -> Matrix:
        """Return columns whose sums over each group `group_scores` needs."""
        terms, weights = self.terms(rows), rows.sample_weight
        squares = self._squared_gradients(terms)
        return np.column_stack([weights, weights * terms.irls_weights, squares])

    def group_scores(self, sums: Matrix, lengths: Vector) -> Iterator[Vector]:
        """Yield the same two scores as `row_scores`, for the groups."""
        weights, curvatures, squared_gradients = sums.T
        yield lengths * lengths * curvatures / np.maximum(weights, TINY)
        yield lengths * np.sqrt(squared_gradients)

    def is_clumped(self, rows: PredictedRows, sample: Sample) -> bool:
        """Say whether so many rows sit on a kink that the loss is not quadratic."""
        return False

    def other_gain(self, rows: PredictedRows, counts: Vector, totals: Vector) -> float:
        """Estimate what a step in other parameters, such as a scale, would gain."""
        return 0.0

    def _surprise(self, gradient: Matrix, curvature: Matrix) -> Matrix | float:
        if self.usual_residual == np.inf:
            return 1.0
        ratios = np.abs(gradient) / (_SURPRISE * self.usual_residual * curvature + TINY)
        return np.square(np.clip(ratios, 1, _MOST_SURPRISE, out=ratios), out=ratios)

    def _squared_gradients(self, terms: RowTerms) -> Vector:
        surprise = terms.surprise() if terms.surprise else 1.0
        return self._over_classes((terms.negative_gradient * surprise) ** 2)

    def _over_classes(self, values: Matrix) -> Vector:
        return values if self.class_scales is None else values @ self.class_scales


@dataclass(frozen=True)
class _LocalHuberLoss(LocalLoss):
    """Its rows are drawn by their IRLS weights, and its scale is calibrated too."""

    loss: HuberLoss

    def terms(self, rows: PredictedRows) -> RowTerms:
        by_scale = self.loss.scale_gradient(rows.y, rows.prediction)
        return replace(
            super().terms(rows),
            irls_weights=self.loss.irls_weight(rows.y, rows.prediction),
            totals=np.column_stack([rows.sample_weight, rows.sample_weight * by_scale]),
        )

    def hessians(self, rows: PredictedRows, lengths: Vector) -> RowHessians:
        least = _LEAST_HUBER_CURVATURE * self.loss.irls_weight(rows.y, rows.prediction)
        return RowHessians(np.maximum(super().hessians(rows, lengths).diagonal, least))

    def is_clumped(self, rows: PredictedRows, sample: Sample) -> bool:
        """Say whether the scale has collapsed, as it does if most targets are tied."""
        gaps = np.diff(np.unique(rows.y))
        return bool(len(gaps) and self.loss.scale < _COLLAPSED_SCALE * gaps.min())

    def other_gain(self, rows: PredictedRows, counts: Vector, totals: Vector) -> float:
        """Estimate what a Newton step in the scale would gain."""
        by_row = self.loss.scale_curvature(rows.y, rows.prediction)
        curvature = float((counts * rows.sample_weight) @ by_row)
        return totals[1] ** 2 / (2 * curvature) if curvature else 0.0
