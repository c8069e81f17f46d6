"""A run of rows of ``[X, 1, y]``. Only this file tells dense from sparse."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Indices, Matrix, Vector
from ._product import thin_product


@dataclass(frozen=True, slots=True)
class Chunk:
    """Rows of ``[X, 1, y]``, kept in their parts and in the caller's memory.

    Row i stands for ``exp(log_scale[i])`` times itself. The methods leave that factor
    to the caller, except that a row with a factor of zero comes out as zeros.
    """

    X: Any  # An array of any real type and order, or CSR.
    intercept: bool = False
    y: Vector | None = None
    log_scale: Vector | None = None
    groups: Indices | None = None
    start: int = 0  # The position of the first row among all rows.

    def __len__(self) -> int:
        return int(self.X.shape[0])

    def __getitem__(self, rows: slice | Indices) -> "Chunk":
        return Chunk(
            self.X[rows],
            self.intercept,
            None if self.y is None else self.y[rows],
            None if self.log_scale is None else self.log_scale[rows],
            None if self.groups is None else self.groups[rows],
            self.start + rows.start if isinstance(rows, slice) else 0,
        )

    @property
    def n_columns(self) -> int:
        return int(self.X.shape[1]) + self.intercept + (self.y is not None)

    def dense(self) -> Matrix:
        """Return the rows as float64. The result may be the input: never write it."""
        X = self.X.toarray() if sparse.issparse(self.X) else self.X
        n_features = X.shape[1]
        if self.n_columns == n_features and self.log_scale is None:
            return np.asarray(X, dtype=np.float64)
        by_column = X.strides[0] < X.strides[1]
        rows = np.empty((len(X), self.n_columns), order="F" if by_column else "C")
        rows[:, :n_features] = X
        if self.intercept:
            rows[:, n_features] = 1.0
        if self.y is not None:
            rows[:, -1] = self.y
        return self._without_removed(rows)

    def times(self, factor: Matrix) -> Matrix:
        """Return ``[X, 1, y] @ factor`` as a new array, for a matrix or a vector."""
        if factor.ndim == 2 and not sparse.issparse(self.X):
            return thin_product(self.dense(), factor)
        n_features = self.X.shape[1]
        product = self.X @ factor[:n_features]
        if self.intercept:
            product += factor[n_features]
        if self.y is not None and factor[-1].any():
            product += np.multiply.outer(self.y, factor[-1])
        return self._without_removed(product)

    def weighted_sum(self, weights: Vector) -> Vector:
        """Return ``weights @ [X, 1, y]``."""
        sums = [weights @ self.X, [weights.sum()] * self.intercept]
        return np.concatenate(sums if self.y is None else [*sums, [weights @ self.y]])

    def scaled(self, values: Matrix) -> Matrix:
        """Multiply each row of ``values`` by its factor, in place."""
        if self.log_scale is not None:
            np.multiply(values.T, np.exp(self.log_scale), out=values.T)
        return values

    def _without_removed(self, values: Matrix) -> Matrix:
        if self.log_scale is not None:
            values[self.log_scale == -np.inf] = 0.0
        return values
