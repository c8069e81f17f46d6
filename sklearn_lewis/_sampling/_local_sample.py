"""A sample at one fit: its terms of the loss, and its features in a basis."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._linalg import Basis, Block, resolve_basis, stacked
from .._objective import LpLoss
from .._rows import Chunk, Table, adding_matrix, with_ones
from .._types import ROUNDOFF, Indices, Matrix, Vector
from ._local_loss import LocalLoss, PredictedRows, RowTerms
from ._local_lp import LocalLpLoss
from ._local_smooth import local_smooth_loss
from ._objective import LinearFit, Objective
from ._sample import Sample


@dataclass(frozen=True)
class Span:
    """The columns of a matrix in memory, in a well-conditioned basis."""

    Y: Block
    basis: Basis

    @classmethod
    def of(cls, A: Any, units: Indices | None = None) -> "Span":
        """Keep every direction that an exact fit keeps, whatever the type of ``A``."""
        precision = np.full(A.shape[1], 2 * ROUNDOFF)
        labels = None if units is None else np.arange(units.max() + 1)
        rows = Table(A, precision, codes=units, labels=labels).rows()
        space = resolve_basis(rows, by_unit=True)
        if not space.rows.layout.sparse_chunk_rows:  # Spares a second copy.
            return cls(space.basis.block(Chunk(A)), space.basis)
        blocks = space.rows.reduce(lambda chunk: [space.basis.block(chunk)])
        return cls(stacked(blocks), space.basis)


@dataclass(frozen=True)
class LocalSample:
    """What calibration and the estimate of the excess both need."""

    sample: Sample
    fit: LinearFit
    loss: LocalLoss
    A: Any  # The features, and a column of ones if the fit has an intercept.
    predicted: PredictedRows  # Without the norms of groups.
    units: Indices | None  # Each row's group, numbered from 0.

    @classmethod
    def fitted(
        cls, sample: Sample, fit: LinearFit, objective: Objective, n_top_ups: int
    ) -> "LocalSample":
        """Return the sample that gave this fit, with the loss scaled to it."""
        loss = objective.loss
        if not isinstance(loss, LpLoss):
            local = cls.at(sample, fit, smooth := local_smooth_loss(loss))
            return replace(local, loss=smooth.scaled_to(local.predicted, sample.counts))
        lp = LocalLpLoss(loss, objective.takes_groups, len(fit.coef))
        local = cls.at(sample, fit, lp)
        rows, width = local.predicted, local.A.shape[1]
        term_sizes = abs(local.A) @ np.abs(fit.coef[:width])
        lp = lp.scaled_to(rows, sample.counts, term_sizes, is_norm=objective.is_norm)
        if loss.p == 1 and local.units is None:  # The scores of groups do not use it.
            lp = lp.with_usual_error(rows, sample, width, n_top_ups)
        return replace(local, loss=lp)

    @classmethod
    def at(cls, sample: Sample, fit: LinearFit, loss: LocalLoss) -> "LocalSample":
        rows = sample.rows
        # The steps of a Pipeline get a copy, since they may work in place.
        A = fit.features((rows[np.arange(len(rows))] if fit.is_transformed else rows).X)
        chunk = Chunk(A, True, rows.y, rows.log_factors)
        predicted = PredictedRows.of(chunk, fit.coef, rows.given)
        if fit.has_intercept:
            A = with_ones(A.astype(np.float64, copy=False))
        units = None
        if rows.codes is not None:
            units = (np.cumsum(np.bincount(rows.codes) > 0) - 1)[rows.codes]
        return cls(sample, fit, loss, A, predicted, units)

    @cached_property
    def span(self) -> Span:
        return Span.of(self.A, self.units)

    @cached_property
    def rows(self) -> PredictedRows:
        """The predicted rows, with their groups' norms if the loss takes those."""
        if self.units is None:
            return self.predicted
        sums = self.unit_sums(self.loss.group_summands(self.predicted))
        if (norms := self.loss.group_norms(sums)) is None:
            return self.predicted
        return replace(self.predicted, group_norms=norms[self.units])

    @cached_property
    def terms(self) -> RowTerms:
        return self.loss.terms(self.rows)

    @cached_property
    def negative_gradients(self) -> Matrix:
        """Each row's factor on its features, in the negative gradient of the loss."""
        return self.rows.times_factors(self.terms.negative_gradient)

    def negative_gradient(self, counts: Vector) -> Matrix:
        """Return that of the sample's loss at these counts, with a column per class."""
        return (np.atleast_2d(counts * self.negative_gradients.T) @ self.A).T

    def bulk_share(self) -> float:
        """Return the share of the loss that is left when outliers are cut off."""
        costs, counts, power = self.terms.costs, self.sample.counts, self.loss.power
        if not self.loss.is_robust:
            return 1.0
        cut = np.minimum(costs, 1e3 * np.quantile(costs, 0.9))
        return float(counts @ cut**power / (counts @ costs**power or 1))

    def worst_units(self, count: int) -> Indices:
        """Return the sorted positions of the rows or groups with the largest loss."""
        rows, order = self.sample.rows, np.argsort(-self.terms.costs, kind="stable")
        units = (rows.positions if rows.codes is None else rows.codes)[order]
        return np.sort(units[np.sort(np.unique(units, return_index=True)[1])[:count]])

    def unit_rows(self, Y: Block, factors: Vector) -> Block:
        """Add up the rows of a block, times their factors, within each group."""
        if self.units is None:
            return Y.scaled(factors)
        return Y.summed(factors, self.units, self.units.max() + 1)

    def unit_sums(self, per_row: Matrix) -> Matrix:
        """Add up a vector or an array within each group."""
        if self.units is None:
            return per_row
        return adding_matrix(self.units, self.units.max() + 1) @ per_row

    def per_unit(self, per_row: Vector) -> Vector:
        """Return the value of each group, from rows that all have it."""
        return self.unit_sums(per_row) / self.unit_sums(np.ones(len(per_row)))
