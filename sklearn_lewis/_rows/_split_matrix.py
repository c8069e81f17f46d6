"""A matrix in two parts, for products that carry about 20 bits more than float64."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from .._types import Matrix, Vector
from ._product import exact_scales, slice_bits


@dataclass(frozen=True)
class SplitMatrix:
    """``balance[:, None] * whole``, where ``whole = leading + rest``.

    The leading parts of both factors are so short that the sums of their products are
    exact. Only the small terms round, so a product takes two or three plain ones.
    """

    balance: Vector  # Powers of two, which bring each row's largest entry near 1.
    whole: Matrix
    leading: Matrix
    rest: Matrix

    @classmethod
    def of(cls, matrix: Matrix) -> Self:
        largest = np.abs(matrix).max(axis=1, initial=0)
        scales = exact_scales(largest)
        whole = matrix * scales[:, None]
        leading = _leading_part(whole, 1.0, len(matrix))
        balance = np.where(largest > 0, 1 / scales, 0)
        return cls(balance, whole, leading, whole - leading)

    def after(
        self, X: Any, times: Callable[[Any, Matrix], Matrix] = operator.matmul
    ) -> Matrix:
        """Return ``X @ self`` for float64 rows, as an array or as CSR."""
        leading, rest = self._split_rows(X)
        product = times(leading, self.rest)
        if (rest.data if sparse.issparse(rest) else rest).any():  # Dummies have none.
            product += times(rest, self.whole)
        product += times(leading, self.leading)
        return product

    def _split_rows(self, X: Any) -> tuple[Any, Any]:
        n_terms = len(self.whole)
        if not sparse.issparse(X):
            X = X * self.balance
            largest = np.maximum(X.max(axis=1), -X.min(axis=1))
            leading = _leading_part(X, 1 / exact_scales(largest)[:, None], n_terms)
            X -= leading
            return leading, X
        X, leading = X.copy(), X.copy()
        X.data *= self.balance[X.indices]
        above = np.repeat(1 / exact_scales(abs(X).sum(axis=1)), np.diff(X.indptr))
        leading.data = _leading_part(X.data, above, n_terms)
        X.data -= leading.data
        return leading, X


def _leading_part(matrix: Matrix, above: Matrix | float, n_terms: int) -> Matrix:
    """Round to multiples of ``2**-bits`` times a power of two above the entries."""
    shift = 1.5 * 2.0 ** (52 - slice_bits(n_terms)) * above
    part = matrix + shift
    part -= shift
    return part
