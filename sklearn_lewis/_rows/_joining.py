"""Put together and convert dense arrays and CSR matrices, whichever they are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Indices, Matrix, Vector
from ._lazy import is_dask


def _joined(parts: Sequence[Any], axis: int) -> Any:
    if not any(map(sparse.issparse, parts)):
        return np.concatenate(parts, axis)
    stack = sparse.hstack if axis else sparse.vstack
    return sparse.csr_array(stack(list(map(sparse.csr_array, parts)), format="csr"))


def join_rows(parts: Sequence[Any]) -> Any:
    """Put matrices below each other. The result is CSR if any part is."""
    return _joined(parts, 0)


def join_columns(parts: Sequence[Any]) -> Any:
    """Put matrices beside each other. The result is CSR if any part is."""
    return _joined(parts, 1)


def with_ones(X: Any) -> Any:
    """Append a column of ones, in the type of ``X`` if that holds numbers."""
    if is_dask(X):
        chunks = X.chunks[0], (X.shape[1] + 1,)
        return X.map_blocks(with_ones, chunks=chunks, meta=np.empty((0, 0)))
    return join_columns([X, np.ones((X.shape[0], 1), np.result_type(X.dtype, np.int8))])


def with_rows(upper: Any, lower: Any) -> Any:
    """Append rows that are in memory, and keep the form of ``upper``, Dask included."""
    if is_dask(upper):
        import dask
        import dask.array as da

        meta = np.empty((0,) * upper.ndim)
        block = da.from_delayed(dask.delayed(lower, pure=False), lower.shape, meta=meta)
        return da.concatenate([upper, block])
    return join_rows([upper, lower if sparse.issparse(upper) else as_array(lower)])


def adding_matrix(slots: Indices, n_slots: int, factors: Vector | None = None) -> Any:
    """Return the CSC matrix that adds each row, times its factor, to its slot."""
    n_rows = len(slots)
    factors = np.ones(n_rows) if factors is None else factors
    return sparse.csc_array((factors, slots, np.arange(n_rows + 1)), (n_slots, n_rows))


def as_array(matrix: Any) -> Matrix:
    """Return the matrix as a dense array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def as_plain_matrix(X: Any) -> Any:
    """Return float64 rows as a NumPy array or a CSR array, and not as a subclass."""
    X = X.astype(np.float64, copy=False)
    return sparse.csr_array(X) if sparse.issparse(X) else np.asarray(X)
