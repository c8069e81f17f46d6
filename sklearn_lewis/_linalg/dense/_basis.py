"""The dense `Basis`: a matrix that whitens the rows, and a bound on its rounding."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..._rows import (
    WORKSPACE_FLOATS,
    Chunk,
    Gathered,
    Rows,
    gather,
    gram_matrix,
    plain_sum_error,
    precise_product,
    precise_product_error,
)
from ..._types import ROUNDOFF, Indices, Matrix, Vector
from .._dropped import Dropped
from .._protocols import Block, Gram, MomentSums
from .._rounding import without_traces
from ._block import DenseBlock, DenseGram
from ._moment import DenseMomentSums

# The least eigenvalue of a Gram matrix, relative to the largest, that is not noise.
_EIGENVALUE_FLOOR = 1e-13

# The largest relative error of a row at which sums may be whitened after summing.
_MILD_ROUNDING = 2e-13


def symmetric_power(gram: Matrix, exponent: float) -> Matrix:
    """Raise a Gram matrix to a power, with its noise lifted to a safe floor."""
    eigenvalues, vectors = np.linalg.eigh(gram)
    eigenvalues = np.maximum(eigenvalues, _EIGENVALUE_FLOOR * eigenvalues[-1])
    return (vectors * eigenvalues**exponent) @ vectors.T


def norm_bound(positive: Matrix) -> float:
    """Bound the spectral norm of a matrix with no negative entry."""
    mixed = np.sqrt(positive.sum(axis=0).max() * positive.sum(axis=1).max())
    return float(min(mixed, np.linalg.norm(positive)))


@dataclass(frozen=True)
class DenseBasis:
    """The map from rows ``x`` to ``y = x @ matrix``, and back by ``y @ inverse``.

    An ill-conditioned map cannot be tuned in float64: rounding its entries undoes the
    tuning. A *precise* basis therefore freezes ``head``, applies it in extended
    precision, and collects later changes in ``tail``, which stays near the identity.

    The methods without a docstring are those of `ProvableBasis`. The columns of ``Y``
    are orthonormal, so the Gram matrix of all rows counts as the identity.
    """

    head: Matrix
    inverse: Matrix
    tail: Matrix | None = None
    log_det: float = 0.0  # Of all the changes made since the basis was found.

    @property
    def rank(self) -> int:
        return self.head.shape[1]

    @property
    def is_precise(self) -> bool:
        return self.tail is not None

    @property
    def matrix(self) -> Matrix:
        return self.head if self.tail is None else self.head @ self.tail

    def __call__(self, chunk: Chunk) -> Matrix:
        if self.tail is None:
            return chunk.times(self.head)
        return precise_product(chunk.dense(), self.head) @ self.tail

    def rows(self, chunk: Chunk, index: Indices | None = None) -> Matrix:
        """Return ``Y``: all rows or some in this basis, each times its factor."""
        chunk = chunk if index is None else chunk[index]
        return chunk.scaled(self(chunk))

    def block(self, chunk: Chunk, index: Indices | None = None) -> DenseBlock:
        return DenseBlock(self.rows(chunk, index))

    def times(self, chunk: Chunk, step: Vector) -> Vector:
        if self.is_precise:  # Otherwise Y need not be formed.
            return self.rows(chunk) @ step
        return self.residual(chunk, self.head @ step)

    def weighted_sum(self, chunk: Chunk, weights: Matrix) -> Matrix:
        if self.is_precise:
            return weights @ self.rows(chunk)
        return chunk.weighted_sum(chunk.scaled(weights.copy().T).T) @ self.head

    def squared_norms(self, chunk: Chunk) -> Vector:
        """Return the quadratic form ``|y|^2`` of each row."""
        Y = self.rows(chunk)
        return np.einsum("ij,ij->i", Y, Y)

    def gram(self, chunk: Chunk, weights: Vector | None = None) -> Matrix:
        """Return ``Y' diag(weights) Y``."""
        Y = self.rows(chunk)
        return gram_matrix(Y if weights is None else Y * np.sqrt(weights)[:, None])

    def gather(
        self, rows: Rows, units: Indices, coef: Vector
    ) -> tuple[Gathered[DenseBlock], Vector]:
        def on_chunk(chunk: Chunk) -> Matrix:
            return np.column_stack([self.rows(chunk), self.residual(chunk, coef)])

        both = gather(rows, units, on_chunk, self.rank + 1)
        return Gathered(DenseBlock(both.rows[:, :-1]), both.starts), both.rows[:, -1]

    def rows_that_fit(self, n_floats: int, per_row: int = 0) -> float:
        return n_floats // (self.rank + per_row)

    def group_gram(
        self, rows: Rows, factors: Callable[[Chunk], Vector], weights: Vector
    ) -> DenseGram:
        """Sum as many groups at a time as the work space holds."""
        rank = self.rank
        batch = (WORKSPACE_FLOATS + len(weights)) // rank

        def on_chunk(chunk: Chunk, first: int) -> tuple[Indices, Matrix]:
            is_inside = (chunk.units >= first) & (chunk.units < first + batch)
            if not is_inside.all():
                chunk = chunk[np.flatnonzero(is_inside)]
            return chunk.units - first, self.rows(chunk) * factors(chunk)[:, None]

        total = np.zeros((rank, rank))
        for first in range(0, len(weights), batch):
            own, terms = weights[first : first + batch], partial(on_chunk, first=first)
            sums = rows.group_sums(terms, (len(own), rank))
            total += (sums.T * own) @ sums
        return DenseGram(total)

    @property
    def n_strata(self) -> int:
        return 1

    def strata(self, chunk: Chunk) -> int:
        return 0

    def slot_sums(
        self, chunk: Chunk, slots: Indices, n_slots: int, weights: Vector, r: Vector
    ) -> tuple[DenseBlock, Vector]:
        by_slot = weights * (slots == np.arange(n_slots)[:, None])
        return DenseBlock(self.weighted_sum(chunk, by_slot)), by_slot @ r

    def leverages(self, block: Block) -> Vector:
        Y = block.to_matrix()
        return np.einsum("ij,ij->i", Y, Y)

    def length(self, step: Vector) -> float:
        return float(np.linalg.norm(step))

    def solve_normal_equations(self, moment: Vector) -> Vector:
        return moment

    def damped_solver(self, hessian: Gram) -> Callable[[Vector, float], Vector]:
        assert isinstance(hessian, DenseGram)
        curvatures, axes = np.linalg.eigh(hessian.matrix)
        curvatures = np.maximum(curvatures, 4 * ROUNDOFF * curvatures[-1])
        return lambda target, damping: axes @ (target @ axes / (curvatures + damping))

    def residual(self, chunk: Chunk, coef: Vector) -> Vector:
        if self.is_precise:
            return chunk.scaled(precise_product(chunk.dense(), coef[:, None])[:, 0])
        return chunk.scaled(chunk.times(coef))

    def moved(self, coef: Vector, step: Vector) -> Vector:
        if self.is_precise:
            return coef - precise_product(step[None], self.matrix.T)[0]
        return coef - self.head @ step

    def gradient_in_basis(self, gradient: Vector) -> Vector:
        return gradient @ self.matrix

    def interpolator(self, chunk: Chunk, Y: Block) -> Callable[[Vector], Vector]:
        """Solve in the given columns, so that dependent ones keep their values."""
        features = replace(chunk, y=None)
        largest = features.largest_entries()
        scales = np.where(largest > 0, 1 / largest, 0)
        A = features.dense() * scales
        Q, R, pivots = linalg.qr(A, mode="economic", pivoting=True, check_finite=False)
        rank = min(self.rank, len(R))

        def solve(r: Vector) -> Vector:
            change = np.zeros(len(scales) + 1)
            found = lapack.dtrtrs(R[:rank, :rank], r @ Q[:, :rank])[0]
            change[pivots[:rank]] = found * scales[pivots[:rank]]
            return change

        return solve

    def coefficient_matrix(self) -> Matrix:
        return self.matrix

    def is_identified(self, dropped: Dropped) -> np.ndarray:
        null = without_traces(dropped.refined(dropped.vectors), dropped.norms)
        return (dropped.norms > 0) & ~null.any(axis=1)

    @property
    def n_terms(self) -> int:
        return len(self.head)

    @property
    def residual_rounding(self) -> float:
        if self.is_precise:
            # `precise_product` scales each coefficient to a size from 1/2 to 1. So the
            # largest entry of a scaled row is at most twice its largest term.
            return 2 * precise_product_error(self.n_terms)
        return plain_sum_error(self.n_terms)

    def term_size(self, coef: Vector) -> float:
        return float(np.linalg.norm(np.abs(self.inverse) @ np.abs(coef)))

    def moment_sums(self, chunk: Chunk, u: Vector) -> DenseMomentSums:
        # The dual point of a minimax fit is zero on nearly all rows.
        if np.count_nonzero(u) < len(u) // 2:
            used = np.union1d(np.flatnonzero(u), [0])  # A product needs a row.
            chunk, u = chunk[used], u[used]
        if self._rounds_mildly:
            return DenseMomentSums.of_given_columns(chunk, u)
        Y = self.rows(chunk)
        return DenseMomentSums.of_whitened_rows(Y, u, is_precise=self.is_precise)

    def bound_moment(
        self, sums: MomentSums, dual_length: float, rows: Rows
    ) -> tuple[float, float]:
        assert isinstance(sums, DenseMomentSums)
        if self._rounds_mildly:
            return sums.bound_given(self.head, rows)
        return sums.bound_whitened(
            self.rounding, dual_length, rows, is_precise=self.is_precise
        )

    @property
    def _rounds_mildly(self) -> bool:
        return not self.is_precise and self.rank > 0 and self.rounding < _MILD_ROUNDING

    def then(self, change: Matrix) -> "DenseBasis":
        """Return the basis that gives ``y @ change``."""
        inverse = np.linalg.solve(change, self.inverse)
        log_det = self.log_det + np.linalg.slogdet(change)[1]
        if self.tail is None:
            return DenseBasis(self.head @ change, inverse, None, log_det)
        return DenseBasis(self.head, inverse, self.tail @ change, log_det)

    def precise(self) -> "DenseBasis":
        """Return this basis with its present matrix frozen as the head."""
        if self.tail is not None:
            size = np.trace(self.tail) / self.rank
            if np.linalg.norm(self.tail - size * np.eye(self.rank)) < size / 2:
                return self
        return DenseBasis(self.matrix, self.inverse, np.eye(self.rank), self.log_det)

    def most_precise(self) -> "DenseBasis":
        return self.precise()

    def rounding_below(self, limit: float) -> "DenseBasis":
        """Return this basis, or the precise one if `rounding` exceeds ``limit``."""
        return self.precise() if self.rank and self.rounding > limit else self

    @cached_property
    def rounding(self) -> float:
        """Bound ``|computed y - y| / |y|`` for every row in the row space."""
        n_columns = len(self.head)
        if self.tail is None:
            # |error| <= n u |x| |head|, and |x| <= |y| |inverse|.
            growth = norm_bound(np.abs(self.inverse) @ np.abs(self.head))
            return n_columns * ROUNDOFF * growth
        # The largest entry of a balanced row is at most 2 |x * balance|, and each of
        # the rank entries of the product errs by a share of that.
        balance = np.abs(self.head).max(axis=1)
        condition = 2 * np.sqrt(self.rank) * np.linalg.norm(self.inverse * balance)
        first = (
            precise_product_error(n_columns) * condition * norm_bound(abs(self.tail))
        )
        # That product is rounded twice, and rank times in the product with the tail.
        growth = norm_bound(np.abs(np.linalg.inv(self.tail)) @ np.abs(self.tail))
        return float(first + (self.rank + 2) * ROUNDOFF * growth)
