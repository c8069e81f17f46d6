"""A run of rows of ``[X, 1, y]``."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Indices, Matrix, Vector
from ._product import precise_product, precise_sparse_product, thin_product

_CONVERTED_FLOATS = 2_000_000  # The floats of a dense array that become CSR at a time.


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
    _memory: dict[str, tuple[Any, Any]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return int(self.X.shape[0])

    def __getitem__(self, rows: slice | Indices) -> "Chunk":
        return Chunk(
            _rows_of(self.X, rows),
            self.intercept,
            None if self.y is None else self.y[rows],
            None if self.log_scale is None else self.log_scale[rows],
            None if self.groups is None else self.groups[rows],
            self.start + rows.start if isinstance(rows, slice) else 0,
        )

    @property
    def n_columns(self) -> int:
        return int(self.X.shape[1]) + self.intercept + (self.y is not None)

    @property
    def units(self) -> Indices:
        """The position of each row's unit: its group, or else itself."""
        return self.start + np.arange(len(self)) if self.groups is None else self.groups

    def dense(self, dtype: type = np.float64) -> Matrix:
        """Return the rows as floats. The result may be the input: never write it."""
        X = self.X.toarray() if sparse.issparse(self.X) else self.X
        n_features = X.shape[1]
        if self.n_columns == n_features and self.log_scale is None:
            return np.asarray(X, dtype=dtype)
        by_column = X.strides[0] < X.strides[1]
        rows: Matrix = np.empty(
            (len(X), self.n_columns), dtype, order="F" if by_column else "C"
        )
        rows[:, :n_features] = X
        if self.intercept:
            rows[:, n_features] = 1.0
        if self.y is not None:
            rows[:, -1] = self.y
        return self._without_removed(rows)

    def counts(self) -> Indices:
        """Count the entries of each column of ``X`` that are not zero."""
        return np.asarray((self.X != 0).sum(axis=0)).ravel()

    def as_sparse(self) -> "Chunk":
        """Return the same rows with ``X`` as float64 CSR that stores no zero."""
        if sparse.issparse(self.X):
            X = _rows_of(self.X, slice(0, len(self)))
            X.data = X.data.astype(np.float64, copy=False)
            X.data = X.data.view(np.float64)  # An unpickled type slows `ufunc.at`.
        else:
            size = max(_CONVERTED_FLOATS // self.X.shape[1], 1024)
            parts = [as_csr(self.X[i : i + size]) for i in range(0, len(self), size)]
            X = sparse.csr_array(sparse.vstack(parts, format="csr"))
        is_removed = self.log_scale is not None and self.log_scale.min() == -np.inf
        if is_removed or not X.data.all():
            X = X.copy()
            if self.log_scale is not None:
                X.data *= np.repeat(self.log_scale > -np.inf, np.diff(X.indptr))
            X.eliminate_zeros()
        return replace(self, X=X)

    def added(self) -> Matrix:
        """Return the columns that follow ``X``."""
        return replace(self, X=np.empty((len(self), 1), order="F")[:, :0]).dense()

    def matrix(self) -> Any:
        """Return ``[X, 1, y]`` as float64, and as CSR if ``X`` is. Never write it."""
        if not sparse.issparse(self.X):
            return self.dense()
        parts = [self.as_sparse().X, sparse.csr_array(self.added())]
        return sparse.csr_array(sparse.hstack(parts, format="csr"))

    def remember(self, name: str, source: Any, compute: Callable[[], Any]) -> Any:
        """Return ``compute()``, once for as long as ``source`` is the same object."""
        if self._memory.get(name, (None,))[0] is not source:
            self._memory[name] = source, compute()
        return self._memory[name][1]

    def sharing(self, memory: dict[str, Any]) -> "Chunk":
        """Keep what depends on ``X`` alone where other chunks of these rows find it."""
        self._memory["shared"] = None, memory
        return self

    def of_columns(
        self, name: str, columns: Indices, compute: Callable[[], Any]
    ) -> Any:
        """Return ``compute()``, which depends only on these columns of ``X``."""
        memory = self._memory.setdefault("shared", (None, {}))[1]
        if name not in memory or not np.array_equal(memory[name][0], columns):
            memory[name] = columns, compute()
        return memory[name][1]

    def times(self, factor: Matrix) -> Matrix:
        """Return ``[X, 1, y] @ factor`` as a new array, for a matrix or a vector."""
        n_features = self.X.shape[1]
        if factor.ndim == 2 and not sparse.issparse(self.X):
            return self._dense_times(factor)
        if factor.ndim == 2 or factor[:n_features].any():
            product = self.X @ factor[:n_features]
        else:
            product = np.zeros((len(self), *factor.shape[1:]))
        if self.intercept:
            product += factor[n_features]
        if self.y is not None and factor[-1].any():
            product += np.multiply.outer(self.y, factor[-1])
        return self._without_removed(product)

    def _dense_times(self, factor: Matrix) -> Matrix:
        """Spare the copy that joins the columns, if the added ones reach few results.

        They do if the matrix is upper triangular.
        """
        X, n_features = self.X, self.X.shape[1]
        reached = np.flatnonzero(factor[n_features:].any(axis=0))
        suits_blas = X.dtype == np.float64 and X.itemsize in X.strides
        if len(reached) > 2 or not suits_blas:
            return thin_product(self.dense(), factor)
        product = thin_product(X, factor[:n_features])
        for column in reached:
            if self.intercept:
                product[:, column] += factor[n_features, column]
            if self.y is not None and factor[-1, column]:
                product[:, column] += factor[-1, column] * self.y
        return self._without_removed(product)

    def precise_times(self, factor: Matrix) -> Matrix:
        """Return `times` for a matrix, with about 100 bits in products and sums."""
        if sparse.issparse(self.X):
            return precise_sparse_product(self.matrix(), factor)
        return precise_product(self.dense(), factor)

    def sizes(self) -> "Chunk":
        """Return the rows of ``abs([X, 1, y])``."""

        def build() -> Chunk:
            X = abs(self.X) if self.X.dtype.kind == "f" else np.abs(self.X, dtype=float)
            return replace(self, X=X, y=None if self.y is None else np.abs(self.y))

        is_kept = sparse.issparse(self.X)  # Such a chunk would hold on to the copy.
        return build() if is_kept else self.remember("sizes", self.X, build)

    def largest_entries(self) -> Vector:
        """Return the size of the largest entry in each column of ``[X, 1, y]``."""
        if not sparse.issparse(self.X):
            return np.abs(self.dense()).max(axis=0)
        X, largest = self.as_sparse().X, np.zeros(self.X.shape[1])
        np.maximum.at(largest, X.indices, np.abs(X.data))
        return np.append(largest, [np.abs(column).max() for column in self.added().T])

    def weighted_sum(self, weights: Matrix) -> Matrix:
        """Return ``weights @ [X, 1, y]``, for a vector or a matrix."""
        sums = [weights @ self.X]
        if self.intercept:
            sums.append(weights.sum(axis=-1, keepdims=True))
        if self.y is not None:
            sums.append(weights @ self.y[:, None])
        return np.concatenate(sums, axis=-1)

    def scaled(self, values: Matrix) -> Matrix:
        """Multiply each row of ``values`` by its factor, in place."""
        if self.log_scale is not None:
            np.multiply(values.T, np.exp(self.log_scale), out=values.T)
        return values

    def _without_removed(self, values: Matrix) -> Matrix:
        if self.log_scale is not None:
            values[self.log_scale == -np.inf] = 0.0
        return values


def _rows_of(X: Any, rows: slice | Indices) -> Any:
    """Return ``X[rows]``. A slice of a CSR matrix is a view too, unlike SciPy's."""
    if not sparse.issparse(X):
        # `take` is five times as fast, but would first copy an array of another order.
        is_index = not isinstance(rows, slice) and rows.dtype.kind == "i"
        return X.take(rows, axis=0) if is_index and X.flags.c_contiguous else X[rows]
    if not isinstance(rows, slice):
        return X[rows]
    ends = X.indptr[rows.start : rows.stop + 1]
    view, own = sparse.csr_array((len(ends) - 1, X.shape[1])), slice(ends[0], ends[-1])
    view.data, view.indices, view.indptr = X.data[own], X.indices[own], ends - ends[0]
    return view


def as_csr(array: np.ndarray) -> Any:
    """Convert to float64 CSR, several times as fast as SciPy does."""
    if array.strides[0] < array.strides[1]:
        return as_csr(array.T).T.tocsr()
    rows, columns = np.divmod(np.flatnonzero(array != 0), array.shape[1])
    ends = np.searchsorted(rows, np.arange(len(array) + 1)).astype(np.int32)
    parts = array[rows, columns].astype(np.float64), columns.astype(np.int32), ends
    return sparse.csr_array(parts, shape=array.shape)
