"""The sparse `Block`: a CSR matrix of most columns, beside an array of the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._rows import adding_matrix, as_array, join_columns, join_rows
from ..._types import Indices, Matrix, Vector
from .._protocols import Factor, Gram
from ._factor import SparseFactor, SparseGram
from ._null import flat_directions
from ._pairs import Pairs
from ._products import entry_rows, precise_inner, product_entries, scale_rows

# The roundings of one row's term in a Gram matrix, apart from the sum over rows. Each
# of its two entries takes the root of a weight, a row factor and their product at most:
# 6. The entries are multiplied, the parts of a precise sum added, and the corner is
# made symmetric: 3. `SparseBlock.gram` takes fewer.
GRAM_TERM_ROUNDINGS = 9


class SparsePart:
    """A CSR matrix whose first ``n_levels`` columns never share a row."""

    def __init__(self, csr: Any, n_levels: int, is_cross_dense: bool) -> None:
        self.csr, self.transposed = csr, csr.T
        self.n_levels, self.is_cross_dense = n_levels, is_cross_dense
        self._pairs: Pairs | None = None
        self._wide: Pairs | None = None

    def like(self, csr: Any) -> "SparsePart":
        """Return other rows with the same columns."""
        return SparsePart(csr, self.n_levels, self.is_cross_dense)

    @property
    def pairs(self) -> Pairs:
        # In Python 3.11, `cached_property` would let only one thread build at a time.
        if self._pairs is None:
            self._pairs = Pairs(self.csr, self.n_levels, self.is_cross_dense)
        return self._pairs

    @property
    def wide_pairs(self) -> Pairs:
        if self._wide is None:
            self._wide = Pairs(self.csr, self.n_levels, False, is_wide=True)
        return self._wide


@dataclass(frozen=True)
class SparseBlock:
    """The matrix ``[diag(factors) @ sparse_part, dense]``.

    Row factors are kept apart from the sparse part, so that scaled rows share its
    `Pairs`, which are slow to build. The methods without a docstring are `Block`'s.
    """

    sparse_part: SparsePart
    dense: Matrix
    unused: Indices  # Columns after the levels that depend on others.
    factors: Vector | None = None

    __array_ufunc__ = None  # So that NumPy leaves ``vector @ self`` to us.

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.sparse_part.csr.shape[1] + self.dense.shape[1]

    def __len__(self) -> int:
        return len(self.dense)

    def _scaled(self, per_row: Matrix) -> Matrix:
        return per_row if self.factors is None else (per_row.T * self.factors).T

    def _csr(self) -> Any:
        csr = self.sparse_part.csr
        return csr if self.factors is None else scale_rows(csr, self.factors)

    def _of(self, csr: Any, dense: Matrix) -> "SparseBlock":
        return SparseBlock(self.sparse_part.like(csr), dense, self.unused)

    def __matmul__(self, step: Vector) -> Vector:
        width = self.sparse_part.csr.shape[1]
        product = self._scaled(self.sparse_part.csr @ step[:width])
        product += self.dense @ step[width:]
        return product

    def __rmatmul__(self, weights: Matrix) -> Matrix:
        sums = self.sparse_part.transposed @ self._scaled(weights.T)
        return np.concatenate([sums.T, weights @ self.dense], axis=-1)

    def scaled(self, factors: Vector) -> "SparseBlock":
        dense = self.dense * factors[:, None]
        return replace(self, dense=dense, factors=self._scaled(factors))

    def __abs__(self) -> "SparseBlock":
        return self._of(abs(self._csr()), np.abs(self.dense))

    def squared(self) -> "SparseBlock":
        """Return the square of each entry."""
        return self._of(self._csr().power(2), np.square(self.dense))

    def __add__(self, other: "SparseBlock") -> "SparseBlock":
        return self._of(self._csr() + other._csr(), self.dense + other.dense)

    def __getitem__(self, rows: Indices) -> "SparseBlock":
        factors = None if self.factors is None else self.factors[rows]
        part = self.sparse_part.like(self.sparse_part.csr[rows])
        return SparseBlock(part, self.dense[rows], self.unused, factors)

    def above(self, others: Sequence["SparseBlock"]) -> "SparseBlock":
        if not others:
            return self
        blocks = self, *others
        csr = join_rows([block._csr() for block in blocks])
        dense = np.concatenate([block.dense.T for block in blocks], axis=1).T
        return self._of(csr, dense)

    @property
    def n_levels(self) -> int:
        return self.sparse_part.n_levels

    def levels(self) -> Indices:
        csr = self.sparse_part.csr
        at = np.flatnonzero(csr.indices < self.n_levels)
        levels = np.full(len(self), -1)
        levels[entry_rows(csr)[at]] = csr.indices[at]
        return levels

    def to_matrix(self) -> Any:
        used = np.delete(np.arange(self.shape[1]), self.n_levels + self.unused)
        return join_columns([self._csr(), self.dense])[:, used]

    def with_column(self, column: Vector) -> "SparseBlock":
        return replace(self, dense=np.vstack([self.dense.T, column]).T)

    def summed(self, factors: Vector, slots: Indices, n_slots: int) -> "SparseBlock":
        adding = adding_matrix(slots, n_slots, factors)
        return self._of(adding.tocsr() @ self._csr(), adding @ self.dense)

    def run_sums(self, starts: Indices) -> "SparseBlock":
        sizes = np.diff(starts, append=len(self))
        slots = np.repeat(np.arange(len(starts)), sizes)
        return self.summed(np.ones(len(self)), slots, len(starts))

    def gram(self, weights: Vector | None = None) -> SparseGram:
        weights = np.ones(len(self)) if weights is None else weights
        own = self.sparse_part.pairs.gram(self._scaled(self._scaled(weights)))
        return self._assembled(*own, *self._with_dense(weights))

    def wide_gram(self, weights: Vector) -> SparseGram:
        """Return `gram` with a corner in CSR, which may be too large to factor."""
        scaled = self._scaled(self._scaled(weights))
        levels, cross, corner = self.sparse_part.wide_pairs.gram(scaled)
        mixed, dense = self._with_dense(weights)
        first, rest = mixed[: len(levels)], mixed[len(levels) :]
        corner = join_rows([join_columns([corner, rest]), np.hstack([rest.T, dense])])
        return SparseGram(levels, join_columns([cross, first]), corner, self.unused)

    def _with_dense(self, weights: Vector) -> tuple[Matrix, Matrix]:
        """Return the dense columns' products with the sparse ones and each other."""
        weighted = self.dense * weights[:, None]
        mixed = np.empty((self.sparse_part.csr.shape[1], weighted.shape[1]))
        for index, column in enumerate(self._scaled(weighted).T):  # Spares a copy.
            mixed[:, index] = self.sparse_part.transposed @ column
        return mixed, self.dense.T @ weighted

    def hessian(self, weights: Vector) -> SparseGram:
        return self.gram(weights)  # The factor's ridge covers its rounding.

    def precise_gram(self, weights: Vector) -> SparseGram:
        """Return `gram` with sums that hardly round. It is several times slower."""
        rooted, n_levels = self.scaled(np.sqrt(weights)), self.sparse_part.n_levels
        csr, dense = rooted._csr(), rooted.dense
        own = sparse.csr_array(precise_inner(csr, csr))
        cross, corner = own[:n_levels, n_levels:], own[n_levels:, n_levels:].toarray()
        return self._assembled(
            own.diagonal()[:n_levels],
            cross.toarray() if self.sparse_part.is_cross_dense else cross,
            (corner + corner.T) / 2,
            precise_inner(csr, dense),
            precise_inner(dense, dense),
        )

    def _assembled(
        self, levels: Vector, cross: Any, corner: Matrix, mixed: Matrix, dense: Matrix
    ) -> SparseGram:
        """Join the sparse part's Gram matrix to its products with the dense one."""
        first, rest = mixed[: len(levels)], mixed[len(levels) :]
        width = len(corner)
        whole = np.empty((width + len(dense),) * 2)
        whole[:width, :width], whole[:width, width:] = corner, rest
        whole[width:, :width], whole[width:, width:] = rest.T, (dense + dense.T) / 2
        return SparseGram(levels, join_columns([cross, first]), whole, self.unused)

    def graded_factor(self, weights: Vector, addend: Gram) -> SparseFactor:
        """Factor the plain sum, since a QR of the heaviest rows would be dense.

        The factor's ridge holds still the directions that those rows swamp.
        """
        assert isinstance(addend, SparseGram)
        return (self.gram(weights) + addend).factor()

    def flat_directions(self, least: float) -> Matrix:
        return flat_directions(self.gram(), least)

    def forms(self, factor: Factor) -> Vector:
        assert isinstance(factor, SparseFactor)
        pairs, inverse = self.sparse_part.pairs, factor.corner_inverse
        width = pairs.shape[1]
        if pairs.cross_pattern is None:
            cross, first = np.split(factor.cross_inverse, [width], axis=1)
        else:
            centres = factor.centres
            cross = -product_entries(centres, inverse[:, :width], pairs.cross_pattern)
            first = as_array(centres @ -inverse[:, width:])
        forms = pairs.forms(factor.level_forms, cross, inverse[:width, :width])
        forms = self._scaled(self._scaled(forms))
        mixed = self.sparse_part.csr @ (
            2 * np.concatenate([first, inverse[:width, width:]])
        )
        mixed = self._scaled(mixed) + self.dense @ inverse[width:, width:]
        return np.maximum(forms + np.einsum("ij,ij->i", mixed, self.dense), 0)
