"""A change of basis for the rows, and a bound on the rounding in applying it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import ROUNDOFF, Indices, Matrix, Vector
from ._chunk import Chunk
from ._product import (
    gram_matrix,
    plain_sum_error,
    precise_product,
    precise_product_error,
)

# Eigenvalues of a computed Gram matrix below this share of the largest are noise.
_EIGENVALUE_FLOOR = 1e-13


def symmetric_power(gram: Matrix, exponent: float) -> Matrix:
    """Raise a Gram matrix to a power, with its noise lifted to a safe floor."""
    eigenvalues, vectors = np.linalg.eigh(gram)
    eigenvalues = np.maximum(eigenvalues, _EIGENVALUE_FLOOR * eigenvalues[-1])
    return (vectors * eigenvalues**exponent) @ vectors.T


def _norm_bound(positive: Matrix) -> float:
    """Bound the spectral norm of a matrix with no negative entry."""
    mixed = np.sqrt(positive.sum(axis=0).max() * positive.sum(axis=1).max())
    return float(min(mixed, np.linalg.norm(positive)))


@dataclass(frozen=True)
class Basis:
    """The map from rows ``x`` to ``y = x @ matrix``, and back by ``y @ inverse``.

    An ill-conditioned map cannot be tuned in float64: rounding its entries undoes the
    tuning. A precise basis therefore freezes ``head``, applies it with extra bits,
    and collects later changes in ``tail``, which stays near the identity.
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

    def times(self, chunk: Chunk, step: Vector) -> Vector:
        """Return ``Y @ step``, without forming ``Y`` unless the basis is precise."""
        if self.is_precise:
            return self.rows(chunk) @ step
        return self.residual(chunk, self.head @ step)

    def weighted_sum(self, chunk: Chunk, weights: Matrix) -> Matrix:
        """Return ``weights @ Y``, without forming ``Y`` unless the basis is precise."""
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

    def residual(self, chunk: Chunk, coef: Vector) -> Vector:
        """Return ``x @ coef`` times each row's factor, as precisely as ``Y``."""
        if self.is_precise:
            return chunk.scaled(precise_product(chunk.dense(), coef[:, None])[:, 0])
        return chunk.scaled(chunk.times(coef))

    def moved(self, coef: Vector, step: Vector) -> Vector:
        """Return the coefficients whose `residual` is less by ``Y @ step``."""
        if self.is_precise:
            return coef - precise_product(step[None], self.matrix.T)[0]
        return coef - self.head @ step

    @property
    def n_terms(self) -> int:
        """Bound the entries in a row."""
        return len(self.head)

    @property
    def residual_rounding(self) -> float:
        """Bound the error of `residual`, as a share of the size of its terms."""
        if self.is_precise:
            # Balanced, each coefficient is from 1/2 to 1 in size. So the largest entry
            # of a row is at most twice its largest term.
            return 2 * precise_product_error(self.n_terms)
        return plain_sum_error(self.n_terms)

    def term_size(self, coef: Vector) -> float:
        """Return about the norm, over all rows, of the terms of their residuals."""
        return float(np.linalg.norm(np.abs(self.inverse) @ np.abs(coef)))

    def length(self, step: Vector) -> float:
        """Return about ``|Y @ step|``, over all rows."""
        return float(np.linalg.norm(step))

    def fitting(self, moment: Vector) -> Vector:
        """Return about the least squares step for residuals with this ``Y'r``."""
        return moment

    def then(self, change: Matrix) -> "Basis":
        """Return the basis that gives ``y @ change``."""
        inverse = np.linalg.solve(change, self.inverse)
        log_det = self.log_det + np.linalg.slogdet(change)[1]
        if self.tail is None:
            return Basis(self.head @ change, inverse, None, log_det)
        return Basis(self.head, inverse, self.tail @ change, log_det)

    def precise(self) -> "Basis":
        """Return this basis with its present matrix frozen as the head."""
        if self.tail is not None:
            size = np.trace(self.tail) / self.rank
            if np.linalg.norm(self.tail - size * np.eye(self.rank)) < size / 2:
                return self
        return Basis(self.matrix, self.inverse, np.eye(self.rank), self.log_det)

    def rounding_below(self, limit: float) -> "Basis":
        """Return this basis, or the precise one if it may round by more."""
        return self.precise() if self.rank and self.rounding > limit else self

    @cached_property
    def rounding(self) -> float:
        """Bound ``|computed y - y| / |y|`` for every row in the row space."""
        n_columns = len(self.head)
        if self.tail is None:
            # |error| <= n u |x| |head|, and |x| <= |y| |inverse|.
            growth = _norm_bound(np.abs(self.inverse) @ np.abs(self.head))
            return n_columns * ROUNDOFF * growth
        # The largest entry of a balanced row is at most 2 |x * balance|, and each of
        # the rank entries of the product errs by a share of that.
        balance = np.abs(self.head).max(axis=1)
        condition = 2 * np.sqrt(self.rank) * np.linalg.norm(self.inverse * balance)
        first = (
            precise_product_error(n_columns) * condition * _norm_bound(abs(self.tail))
        )
        # That product is rounded twice, and rank times in the product with the tail.
        growth = _norm_bound(np.abs(np.linalg.inv(self.tail)) @ np.abs(self.tail))
        return float(first + (self.rank + 2) * ROUNDOFF * growth)
