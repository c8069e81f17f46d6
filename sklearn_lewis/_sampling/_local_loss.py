"""A loss near one fit, in the form that a top-up computes with.

A `Loss` is a function of one row. A top-up also needs the rows' weights, scores to draw
them by, and their groups. `LocalSmoothLoss` adds those to any loss with a curvature.
`LocalLpLoss` does so for the lp loss, whose powers overflow and which may have a kink.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from .._rows import Chunk
from .._types import Matrix, Vector
from ._sample import Sample


@dataclass(frozen=True)
class PredictedRows:
    """Some rows' targets, their predictions by one fit, and their weights."""

    y: Vector
    prediction: Matrix  # A vector, or one column per class.
    given: Vector  # The caller's sample weights.
    # A row counts as if it were multiplied by this: the p-th root of its weight under
    # an lp loss, and the square root under any other.
    factors: Vector | float
    group_norms: Vector | None = None  # Of each row's group, if the loss takes those.

    @classmethod
    def of(cls, chunk: Chunk, coef: Matrix, given: Vector) -> Self:
        """Predict for a chunk of ``[features, 1, y]``."""
        assert chunk.y is not None
        factors = 1.0 if chunk.log_scale is None else np.exp(chunk.log_scale)
        if coef.ndim == 1:
            return cls(chunk.y, replace(chunk, y=None).times(coef), given, factors)
        # A product with a matrix would first copy the rows, to append the ones.
        features = replace(chunk, intercept=False, y=None)
        return cls(chunk.y, features.times(coef[:-1]) + coef[-1], given, factors)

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
    ties: Vector | None = None  # The weight of a row that lies on a kink, if many do.


class LocalLoss(Protocol):
    @property
    def power(self) -> float:
        """The exponent of `RowTerms.costs`."""

    @property
    def unit(self) -> float:
        """What the costs were divided by."""

    @property
    def noise(self) -> float:
        """The cost below which a row is fitted to the rounding of ``y``."""

    @property
    def has_gradient(self) -> bool:
        """Whether a gradient says anything of the best fit. At a huge p it does not."""

    @property
    def has_kinks(self) -> bool:
        """Whether the gradient jumps, or nearly so, at rows that lie on the fit."""

    @property
    def is_robust(self) -> bool:
        """Whether outliers can make up most of the loss without moving the fit much."""

    def is_clumped(self, rows: PredictedRows, sample: Sample) -> bool:
        """Say whether so many rows sit on a kink that the loss is not quadratic."""

    def terms(self, rows: PredictedRows) -> RowTerms: ...

    def row_scores(self, terms: RowTerms, lengths: Vector) -> Iterator[Vector]:
        """Yield scores to draw rows by: for the curvature, and then for the gradient.

        ``lengths`` are about the roots of the rows' leverages.
        """

    @property
    def n_group_sums(self) -> int:
        """The number of columns of `group_summands`."""

    def group_summands(self, rows: PredictedRows) -> Matrix:
        """Return columns whose sums over each group the next two methods need."""

    def group_scores(self, sums: Matrix, lengths: Vector) -> Iterator[Vector]:
        """Yield the same two scores for the groups."""

    def group_norms(self, sums: Matrix) -> Vector | None:
        """Return each group's residual norm, or None if the loss is a sum over rows."""

    def curvature(self, rows: PredictedRows, lengths: Vector, n_coefs: int) -> Matrix:
        """Return the second derivative of each row of a sample, smoothed at kinks."""

    def along_groups(self, rows: PredictedRows) -> tuple[Vector, Vector] | None:
        """Return residuals ``r`` and weights, if groups add rank-one curvature.

        A group adds its rows' weight times the outer product of ``sum(r * row)``.
        """

    def coupling(self, rows: PredictedRows) -> Matrix | None:
        """Return rows ``v``, if the curvature between two classes is ``-v[i] v[j]``."""

    def other_gain(self, rows: PredictedRows, counts: Vector, totals: Vector) -> float:
        """Estimate from a sample what parameters beside the coefficients could gain."""
