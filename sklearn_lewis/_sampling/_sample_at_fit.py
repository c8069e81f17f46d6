"""A linear fit, and a sample at that fit: its terms of the loss, and its features."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._linalg import Basis, Block, resolve_basis, stacked
from .._objective import Loss, LpLoss, Objective, SmoothLoss
from .._rows import Chunk, Table, adding_matrix, with_ones, with_rows
from .._types import ROUNDOFF, Indices, Matrix, Vector
from ._local_loss import LocalLoss, PredictedRows, RowTerms
from ._local_lp import LocalLpLoss
from ._sample import Sample


@dataclass(frozen=True)
class LinearFit:
    """A fitted model that predicts ``[features(X), 1] @ coef``."""

    coef: Matrix  # A vector, or one column per class.
    has_intercept: bool
    objective: Objective[Loss]  # What it is meant to minimise over all rows.
    # Maps rows of the caller's container to features, as an array or as CSR.
    features: Callable[[Any], Any]


@dataclass(frozen=True)
class SampleUnits:
    """Adds up within a sample's units (rows or groups), and spreads values back."""

    of_rows: Indices | None  # Each row's group, from 0. None if each row is a unit.

    @classmethod
    def of(cls, sample: Sample) -> "SampleUnits":
        if sample.codes is None:
            return cls(None)
        return cls((np.cumsum(np.bincount(sample.codes) > 0) - 1)[sample.codes])

    def sums(self, per_row: Any) -> Any:
        """Add up a vector, an array or a sparse matrix within each unit."""
        if self.of_rows is None:
            return per_row
        return adding_matrix(self.of_rows, self.of_rows.max() + 1) @ per_row

    def block_sums(self, Y: Block, factors: Vector) -> Block:
        """Multiply the rows of a block by their factors, and add up within units."""
        if self.of_rows is None:
            return Y.scaled(factors)
        return Y.summed(factors, self.of_rows, self.of_rows.max() + 1)

    def common(self, per_row: Vector) -> Vector:
        """Return the value of each unit, from rows that all have it."""
        return self.sums(per_row) / self.sums(np.ones(len(per_row)))

    def spread(self, per_unit: Vector) -> Vector:
        """Give each row the value of its unit."""
        return per_unit if self.of_rows is None else per_unit[self.of_rows]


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
        rows = Table(A, precision, codes=units, group_labels=labels).rows()
        space = resolve_basis(rows, by_unit=True)
        if not space.rows.layout.sparse_chunk_rows:  # Spares a second copy.
            return cls(space.basis.block(Chunk(A)), space.basis)
        blocks = space.rows.reduce(lambda chunk: [space.basis.block(chunk)])
        return cls(stacked(blocks), space.basis)


@dataclass
class SampleFeatures:
    """The features of a sample. Their bases are slow to compute, and so are cached."""

    X: Any
    has_intercept: bool
    units: SampleUnits
    _last_free: tuple[bytes, Span] | None = field(default=None, init=False)

    @classmethod
    def of(cls, sample: Sample, fit: LinearFit) -> "SampleFeatures":
        return cls(fit.features(sample.X), fit.has_intercept, SampleUnits.of(sample))

    @cached_property
    def A(self) -> Any:
        """The features, and a column of ones if the fit has an intercept."""
        if self.has_intercept:
            return with_ones(self.X.astype(np.float64, copy=False))
        return self.X

    @cached_property
    def span(self) -> Span:
        return Span.of(self.A, self.units.of_rows)

    def free_span(self, is_free: np.ndarray, is_penalised: np.ndarray) -> Span:
        """Span the free columns, with a row of the identity for each penalised one."""
        if is_free.all() and not is_penalised.any():
            return self.span
        key, last = is_free.tobytes() + is_penalised.tobytes(), self._last_free
        if last is None or last[0] != key:
            self._last_free = last = key, self._free_span(is_free, is_penalised)
        return last[1]

    def _free_span(self, is_free: np.ndarray, is_penalised: np.ndarray) -> Span:
        A = self.A if is_free.all() else self.A[:, np.flatnonzero(is_free)]
        if len(penalised := np.flatnonzero(is_penalised[is_free])):
            A = with_rows(A, sparse.eye_array(A.shape[1], format="csr")[penalised])
        return Span.of(A)


@dataclass(frozen=True)
class SampleAtFit:
    """A sample with the predictions of one fit, and the loss near that fit."""

    sample: Sample
    fit: LinearFit
    loss: LocalLoss
    features: SampleFeatures
    predicted: PredictedRows  # Without the norms of groups, which `rows` adds.

    @classmethod
    def fitted(
        cls,
        sample: Sample,
        fit: LinearFit,
        n_top_ups: int,
        features: SampleFeatures | None = None,
    ) -> "SampleAtFit":
        """Return the sample that gave this fit, with the loss scaled to it."""
        features = features or SampleFeatures.of(sample, fit)
        objective, rows = fit.objective, _predicted(sample, features, fit)
        if isinstance(objective.loss, SmoothLoss):
            loss = LocalLoss.of(objective.loss, rows, sample.counts)
            return cls(sample, fit, loss, features, rows)
        assert isinstance(objective.loss, LpLoss)
        width = features.A.shape[1]
        lp = LocalLpLoss.unscaled(
            objective.loss, objective.takes_groups, len(fit.coef), width
        )
        term_sizes = abs(features.A) @ np.abs(fit.coef[:width])
        lp = lp.scaled_to(rows, sample.counts, term_sizes, is_norm=objective.is_norm)
        if lp.power == 1 and sample.codes is None:  # Groups are drawn without it.
            lp = lp.with_usual_error(rows, sample, n_top_ups)
        return cls(sample, fit, lp, features, rows)

    def with_sample(self, sample: Sample) -> "SampleAtFit":
        """Return another sample at the same fit."""
        features = SampleFeatures.of(sample, self.fit)
        rows = _predicted(sample, features, self.fit)
        return SampleAtFit(sample, self.fit, self.loss, features, rows)

    @property
    def A(self) -> Any:
        return self.features.A

    @property
    def units(self) -> SampleUnits:
        return self.features.units

    @cached_property
    def group_sums(self) -> Matrix:
        return self.units.sums(self.loss.group_summands(self.predicted))

    @cached_property
    def rows(self) -> PredictedRows:
        """The predicted rows, with their groups' norms if the loss takes those."""
        if not self.fit.objective.takes_groups:
            return self.predicted
        norms = np.sqrt(self.group_sums[:, 0])
        return replace(self.predicted, group_norms=self.units.spread(norms))

    @cached_property
    def terms(self) -> RowTerms:
        return self.loss.terms(self.rows)

    @cached_property
    def negative_gradients(self) -> Matrix:
        """Each row's factor on its features, in the negative gradient of the loss."""
        return self.rows.times_factors(self.terms.negative_gradient)

    def negative_gradient(self, counts: Vector) -> Matrix:
        """Return the sample's negative gradient at these counts, a column per class."""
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
        rows, order = self.sample, np.argsort(-self.terms.costs, kind="stable")
        units = (rows.positions if rows.codes is None else rows.codes)[order]
        return np.sort(units[np.sort(np.unique(units, return_index=True)[1])[:count]])


def _predicted(
    sample: Sample, features: SampleFeatures, fit: LinearFit
) -> PredictedRows:
    chunk = Chunk(features.X, True, sample.y, sample.log_factors)
    return PredictedRows.of(chunk, fit.coef, sample.sample_weight)
