"""Rows as a sparse block beside a dense one, with the operations of an array."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Indices, Matrix, Vector
from ._factor import Factor
from ._gram import SplitGram
from ._joining import adding_matrix, join_columns, join_rows
from ._pairs import Pairs
from ._products import (
    as_array,
    entry_rows,
    precise_inner,
    product_entries,
    scale_rows,
)

# The roundings of one row's term in a Gram matrix, apart from the sum over rows. Each
# of its two entries takes the root of a weight, a row factor and their product at most:
# 6. The entries are multiplied, the parts of a precise sum added, and the corner is
# made symmetric: 3. `SplitMatrix.gram` takes fewer.
GRAM_TERM_ROUNDINGS = 9


class SparseBlock:
    """A CSR matrix whose first ``n_levels`` columns never share a row."""

    def __init__(self, csr: Any, n_levels: int, is_cross_dense: bool) -> None:
        self.csr, self.transposed = csr, csr.T
        self.n_levels, self.is_cross_dense = n_levels, is_cross_dense
        self._pairs: Pairs | None = None

    def like(self, csr: Any) -> "SparseBlock":
        """Return other rows with the same columns."""
        return SparseBlock(csr, self.n_levels, self.is_cross_dense)

    @property
    def pairs(self) -> Pairs:
        # In Python 3.11, `cached_property` would let only one thread build at a time.
        if self._pairs is None:
            self._pairs = Pairs(self.csr, self.n_levels, self.is_cross_dense)
        return self._pairs

    def levels(self) -> Indices:
        """Return each row's level, or -1."""
        at = np.flatnonzero(self.csr.indices < self.n_levels)
        levels = np.full(self.csr.shape[0], -1)
        levels[entry_rows(self.csr)[at]] = self.csr.indices[at]
        return levels


@dataclass(frozen=True)
class SplitMatrix:
    """The matrix ``[diag(factors) @ block, dense]``. The factors spare new pairs."""

    block: SparseBlock
    dense: Matrix
    unused: Indices  # As in `SplitGram`.
    factors: Vector | None = None

    __array_ufunc__ = None  # So that NumPy leaves ``vector @ self`` to us.

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.block.csr.shape[1] + self.dense.shape[1]

    def __len__(self) -> int:
        return len(self.dense)

    def _scaled(self, per_row: Matrix) -> Matrix:
        return per_row if self.factors is None else (per_row.T * self.factors).T

    def _csr(self) -> Any:
        csr = self.block.csr
        return csr if self.factors is None else scale_rows(csr, self.factors)

    def _of(self, csr: Any, dense: Matrix) -> "SplitMatrix":
        return SplitMatrix(self.block.like(csr), dense, self.unused)

    def __matmul__(self, vector: Vector) -> Vector:
        width = self.block.csr.shape[1]
        product = self._scaled(self.block.csr @ vector[:width])
        product += self.dense @ vector[width:]
        return product

    def __rmatmul__(self, weights: Matrix) -> Matrix:
        sums = self.block.transposed @ self._scaled(weights.T)
        return np.concatenate([sums.T, weights @ self.dense], axis=-1)

    def __mul__(self, column: Matrix) -> "SplitMatrix":
        """Multiply each row by its entry in an array of one column."""
        factors = self._scaled(column[:, 0])
        return replace(self, dense=self.dense * column, factors=factors)

    def __abs__(self) -> "SplitMatrix":
        return self._of(abs(self._csr()), np.abs(self.dense))

    def __add__(self, other: "SplitMatrix") -> "SplitMatrix":
        return self._of(self._csr() + other._csr(), self.dense + other.dense)

    def __getitem__(self, rows: Indices) -> "SplitMatrix":
        factors = None if self.factors is None else self.factors[rows]
        block = self.block.like(self.block.csr[rows])
        return SplitMatrix(block, self.dense[rows], self.unused, factors)

    @staticmethod
    def stacked(parts: Sequence["SplitMatrix"]) -> "SplitMatrix":
        """Put matrices below each other."""
        if len(parts) == 1:
            return parts[0]
        csr = join_rows([part._csr() for part in parts])
        dense = np.concatenate([part.dense.T for part in parts], axis=1).T
        return parts[0]._of(csr, dense)

    def tocsr(self) -> Any:
        return join_columns([self._csr(), self.dense])

    def with_column(self, column: Vector) -> "SplitMatrix":
        """Append a dense column."""
        return replace(self, dense=np.vstack([self.dense.T, column]).T)

    def summed(self, slots: Indices, n_slots: int) -> "SplitMatrix":
        """Add up the rows in each slot. Those of one slot must not differ in level."""
        adding = adding_matrix(slots, n_slots)
        return self._of(adding.tocsr() @ self._csr(), adding @ self.dense)

    def gram(self, weights: Vector | None = None) -> SplitGram:
        """Return ``Y' diag(weights) Y``, for weights that are not negative."""
        weights = np.ones(len(self)) if weights is None else weights
        weighted = self.dense * weights[:, None]
        mixed = np.empty((self.block.csr.shape[1], weighted.shape[1]))
        for index, column in enumerate(self._scaled(weighted).T):  # Spares a copy.
            mixed[:, index] = self.block.transposed @ column
        own = self.block.pairs.gram(self._scaled(self._scaled(weights)))
        return self._assembled(*own, mixed, self.dense.T @ weighted)

    def precise_gram(self, weights: Vector) -> SplitGram:
        """Return the same with sums that hardly round, in several times the time."""
        rooted, n_levels = self * np.sqrt(weights)[:, None], self.block.n_levels
        csr, dense = rooted._csr(), rooted.dense
        own = sparse.csr_array(precise_inner(csr, csr))
        cross, corner = own[:n_levels, n_levels:], own[n_levels:, n_levels:].toarray()
        return self._assembled(
            own.diagonal()[:n_levels],
            cross.toarray() if self.block.is_cross_dense else cross,
            (corner + corner.T) / 2,
            precise_inner(csr, dense),
            precise_inner(dense, dense),
        )

    def _assembled(
        self, levels: Vector, cross: Any, corner: Matrix, mixed: Matrix, dense: Matrix
    ) -> SplitGram:
        """Join the sparse block's Gram matrix to its products with the dense block."""
        first, rest = mixed[: len(levels)], mixed[len(levels) :]
        width = len(corner)
        whole = np.empty((width + len(dense),) * 2)
        whole[:width, :width], whole[:width, width:] = corner, rest
        whole[width:, :width], whole[width:, width:] = rest.T, (dense + dense.T) / 2
        return SplitGram(levels, join_columns([cross, first]), whole, self.unused)

    def forms(self, factor: Factor) -> Vector:
        """Return ``y' G^-1 y`` for each row."""
        pairs, inverse = self.block.pairs, factor.corner_inverse
        width = pairs.shape[1]
        if pairs.cross_pattern is None:
            cross, first = np.split(factor.cross_inverse, [width], axis=1)
        else:
            centres = factor.centres
            cross = -product_entries(centres, inverse[:, :width], pairs.cross_pattern)
            first = as_array(centres @ -inverse[:, width:])
        forms = pairs.forms(factor.level_forms, cross, inverse[:width, :width])
        forms = self._scaled(self._scaled(forms))
        mixed = self.block.csr @ (2 * np.concatenate([first, inverse[:width, width:]]))
        mixed = self._scaled(mixed) + self.dense @ inverse[width:, width:]
        return np.maximum(forms + np.einsum("ij,ij->i", mixed, self.dense), 0)
