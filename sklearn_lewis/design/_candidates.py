"""The rows or groups that a design chooses from, and what an allocation is worth.

A *unit* is a row, or a group where there are groups. An allocation ``a`` has the
information matrix ``M = sum(a[i] * X_i' X_i)``, and gives unit i the *variance*
``trace(X_i M^-1 X_i')``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._input import Data
from .._linalg import DenseBasis, column_noise, find_dense_basis, symmetric_power
from .._rows import Chunk, Gathered, Rows, gather
from .._types import ROUNDOFF, Indices, Matrix, Vector

# The relative error of a row above which the basis is applied in extended precision.
_LOOSEST_ROUNDING = 1e-10

# The least part of a column, in the row space, that earlier ones must leave for it to
# be kept. Below 1 / sqrt(n_columns), the search is sure to find enough columns.
_NEW_SHARE = 1e-3


@dataclass(frozen=True)
class Assessment:
    """The variances, log determinant and proven D-efficiency of an allocation."""

    basis: DenseBasis  # It turns the information matrix into the identity.
    variances: Vector
    log_det: float
    efficiency_bound: float


@dataclass(frozen=True)
class Candidates:
    """Checked rows in memory, with a basis that makes their columns orthonormal."""

    data: Data
    rows: Rows
    basis: DenseBasis

    @classmethod
    def of(cls, data: Data, tol: float = 1.0) -> Self:
        """Find a basis whose rounding is well below ``tol``."""
        rows = data.rows()
        limit = min(_LOOSEST_ROUNDING, tol / 100)
        return cls(data, rows, find_dense_basis(rows).rounding_below(limit))

    @property
    def rank(self) -> int:
        return self.basis.rank

    @cached_property
    def noise(self) -> Vector:
        """What is uncertain in each column, as a share of its norm."""
        norms = np.hypot.reduce(self.basis.inverse, axis=0, initial=0)
        return column_noise(self.rows, norms, len(norms)) / np.where(norms, norms, 1)

    @cached_property
    def columns(self) -> Indices:
        """The columns that are no combination of earlier ones."""
        inverse = self.basis.inverse
        if self.rank in (0, inverse.shape[1]):
            return np.arange(self.rank)
        sizes = np.abs(inverse).max(axis=0)
        remainder = np.linalg.qr((inverse / np.where(sizes > 0, sizes, 1)).T)[0]
        kept = []
        for column, part in enumerate(remainder):
            length = np.linalg.norm(part)
            if length > _NEW_SHARE:
                kept.append(column)
                later = remainder[column + 1 :]
                later -= np.outer(later @ part, part / length**2)
        return np.array(kept)

    @cached_property
    def log_det_offset(self) -> float:
        """What to add to a log determinant in the basis, to get that in `columns`."""
        if not self.rank:
            return 0.0
        square = self.basis.inverse[:, self.columns]
        sizes = np.abs(square).max(axis=0)
        return 2 * float(np.linalg.slogdet((square / sizes).T)[1] + np.log(sizes).sum())

    def uniform(self) -> Vector:
        """Share equally among the units that are not zero, or among all if all are."""
        counts = self.rows.unit_sums(lambda chunk: np.sign(abs(chunk.dense()).max(1)))
        is_used = counts > 0 if self.rank else counts == 0
        return is_used / np.count_nonzero(is_used)

    def gather(self, units: Indices, basis: DenseBasis) -> Gathered[Matrix]:
        """Collect the units at these sorted positions, in this basis."""
        return gather(self.rows, units, basis, self.rank)

    def information(self, allocation: Vector, basis: DenseBasis) -> Matrix:
        """Return the information matrix in this basis."""

        def on_chunk(chunk: Chunk, shares: Vector) -> Matrix:
            if not shares.all():
                used = np.flatnonzero(shares)
                chunk, shares = chunk[used], shares[used]
            return basis.gram(chunk, shares)

        return self.rows.reduce(on_chunk, self._per_row(allocation))

    def whitened(self, allocation: Vector, basis: DenseBasis) -> DenseBasis:
        """Change the basis so that the information matrix becomes the identity."""
        return basis.then(symmetric_power(self.information(allocation, basis), -1 / 2))

    def assess(self, allocation: Vector) -> Assessment:
        """Measure an allocation that sums to 1, and bound its D-efficiency.

        In any basis, no design has a trace above the largest squared norm ``q``, so
        none has ``det ** (1/n)`` above ``q / n``. Where ``M`` is the identity, this
        gives the bound of Kiefer and Wolfowitz; but it does not rest on that.
        """
        rank = self.rank
        if not rank:
            return Assessment(self.basis, np.zeros(self.data.n_units), 0.0, 1.0)
        basis = self.whitened(allocation, self.basis)
        variances = self.rows.unit_sums(basis.squared_norms)
        eigenvalues = np.linalg.eigvalsh(self.information(allocation, basis))
        log_det = np.log(np.maximum(eigenvalues, 0)).sum() - 2 * basis.log_det

        # Adding zeros is exact, so a small support rounds little.
        n_terms = int(np.count_nonzero(self._per_row(allocation)))
        depth = min(self.rows.gram_depth(), n_terms) + self.rows.group_sum_depth()
        # Squaring doubles a row's error, and a third share covers the second order.
        # Eigenvalues take 2 * rank roundings. Of the 40, weighting a product takes 5,
        # the last line 8, and the pairwise sum that scaled the allocation the rest.
        rounding = 3 * basis.rounding + (depth + 2 * rank + 40) * ROUNDOFF
        lowest = np.maximum(eigenvalues - rounding * eigenvalues.sum(), 0)
        highest = variances.max() * (1 + rounding)
        bound = np.exp(np.log(lowest).mean()) * rank / highest
        return Assessment(
            basis, variances, float(log_det) + self.log_det_offset, float(bound)
        )

    def _per_row(self, per_unit: Vector) -> Vector:
        return per_unit if self.data.codes is None else per_unit[self.data.codes]


def as_blocks(units: Gathered[Matrix]) -> Matrix:
    """Return an array of shape (n_units, most rows, n_columns), padded with zeros."""
    if units.starts is None:
        return units.rows[:, None, :]
    sizes = units.sizes
    blocks = np.zeros((len(sizes), sizes.max(), units.rows.shape[1]))
    blocks[np.arange(sizes.max()) < sizes[:, None]] = units.rows
    return blocks
