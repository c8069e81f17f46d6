"""A sample at one fit: its residuals, and its features in a basis to solve with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._regression import stacked
from .._rows import Chunk, Table, resolve_basis
from .._sparse import SplitMatrix, adding_matrix, resolve_sparse_basis, with_ones
from .._types import ROUNDOFF, Indices, Matrix, Vector
from ._objective import Objective
from ._survey import scaled_residuals
from ._taken import Sample


@dataclass(frozen=True)
class Span:
    """Rows in a well-conditioned basis, and the map of a gradient into it."""

    Y: Any
    moment: Callable[[Vector], Vector]

    @classmethod
    def of(cls, A: Any, units: Indices | None = None) -> "Span":
        """Keep every direction that an exact fit keeps, whatever the type of ``A``."""
        precision = np.full(A.shape[1], 2 * ROUNDOFF)
        labels = None if units is None else np.arange(units.max() + 1)
        rows = Table(A, precision, codes=units, labels=labels).rows()
        if (found := resolve_sparse_basis(rows, A.shape[1], by_unit=True)) is None:
            dense = resolve_basis(rows)[0]
            Y = stacked(rows.reduce(lambda chunk: [dense(chunk)]))
            return cls(Y, lambda pull: pull @ dense.head)
        rows, basis, _ = found
        Y = stacked(rows.reduce(lambda chunk: [basis(chunk)]))
        return cls(Y, lambda pull: basis.moment(pull * basis.columns.exact_scales))


@dataclass(frozen=True)
class LocalSample:
    """What calibration and the estimate of the excess both need."""

    sample: Sample
    fit: Objective
    A: Any  # The features, and a column of ones if the fit has an intercept.
    x: Vector
    factors: Vector
    units: Indices | None  # Each row's group, numbered from 0.

    @classmethod
    def at(cls, sample: Sample, fit: Objective) -> "LocalSample":
        rows = sample.rows
        own = rows[np.arange(len(rows))] if fit.is_transformed else rows  # For steps.
        A = fit.features(own.X)
        x, factors = scaled_residuals(fit, Chunk(A, True, rows.y, rows.log_factors))
        if fit.has_intercept:
            A = with_ones(A.astype(np.float64, copy=False))
        units = None
        if rows.codes is not None:
            units = np.unique(rows.codes, return_inverse=True)[1]
        return cls(sample, fit, A, x, factors, units)

    def rescaled(self) -> "LocalSample":
        """Return the same with the fit in the units of these residuals."""
        terms = abs(self.A) @ np.abs(self.fit.coef[: self.A.shape[1]])
        targets = np.abs(self.sample.rows.y) * self.factors
        fit = self.fit.in_units_of(self.x, terms * self.factors + targets, targets)
        return replace(self, fit=fit, x=self.x / fit.unit)

    @cached_property
    def span(self) -> Span:
        return Span.of(self.A, self.units)

    @cached_property
    def sizes(self) -> Vector:
        """The residual of each row, or the norm of its group if the loss takes that."""
        if self.units is None or not self.fit.takes_groups:
            return self.x
        return np.sqrt(self.by_unit(self.x**2))[self.units]

    @cached_property
    def pulls(self) -> Vector:
        """Each row's factor on its features in `Survey.pull`."""
        stiffness = self.fit.stiffness(self.sizes, self.factors)
        return self.x * stiffness * self.fit.loss.tilt(self.x) * self.factors

    @cached_property
    def distances(self) -> Vector:
        """The residual per unit of row length, and inf for rows on the fit."""
        sizes = np.abs(self.sizes)
        return np.where(sizes > self.fit.blur, sizes / self.sample.rows.lengths, np.inf)

    def plain_error(self) -> float:
        """Return about the error of a quantile fit to a plain draw, per row length."""
        quantile, order = self.fit.loss.quantile, np.argsort(self.distances)
        crossed = 2 * np.sqrt(quantile * (1 - quantile) * self.A.shape[1] / len(self.x))
        reached = np.cumsum(self.sample.counts[order]) / self.sample.counts.sum()
        index = min(
            np.searchsorted(reached, crossed), np.isfinite(self.distances).sum() // 2
        )
        return float(np.nan_to_num(self.distances[order[index]], posinf=0))

    def bulk_share(self) -> float:
        """Return the share of the loss that is left when outliers are cut off."""
        if self.fit.power >= 2:
            return 1.0
        costs, counts = self.fit.costs(self.sizes, self.factors), self.sample.counts
        cut = np.minimum(costs, 1e3 * np.quantile(costs, 0.9))
        return float(
            counts @ cut**self.fit.power / (counts @ costs**self.fit.power or 1)
        )

    def worst_units(self, count: int) -> Indices:
        """Return the sorted positions of the units with the largest residuals."""
        rows, order = self.sample.rows, np.argsort(-np.abs(self.sizes), kind="stable")
        units = (rows.positions if rows.codes is None else rows.codes)[order]
        return np.sort(units[np.sort(np.unique(units, return_index=True)[1])[:count]])

    def by_unit(self, per_row: Any) -> Any:
        """Add up a vector or a matrix within each group."""
        if self.units is None:
            return per_row
        n_units = self.units.max() + 1
        if isinstance(per_row, SplitMatrix):
            return per_row.summed(self.units, n_units)
        return adding_matrix(self.units, n_units) @ per_row

    def per_unit(self, per_row: Vector) -> Matrix:
        """Return the value of each group, from rows that all have it."""
        return self.by_unit(per_row) / self.by_unit(np.ones(len(per_row)))
