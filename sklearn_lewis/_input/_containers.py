"""Work on the caller's own containers, so that labels and types survive."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._rows import is_dask
from .._types import Indices
from ._arrays import check_length


def take_rows(data: Any, positions: Indices, n_rows: int, name: str) -> Any:
    """Return the rows at these sorted positions. Dask rows come into memory."""
    if is_dask(data):
        return _take_dask_rows(data, positions, n_rows, name)
    if not hasattr(data, "shape") and not isinstance(data, list | tuple):
        data = np.asarray(data)
    shape = data.shape if hasattr(data, "shape") else (len(data),)
    if not shape:
        raise TypeError(f"{name} must have one entry per row, got {data!r}.")
    check_length(name, shape[0], n_rows, "the fitted X")
    return _take(data, positions)


def _take(data: Any, positions: Indices) -> Any:
    if hasattr(data, "iloc"):
        return data.iloc[positions]
    if sparse.issparse(data):
        return data.tocsr()[positions].asformat(data.format)
    if isinstance(data, list | tuple):
        rows = [data[position] for position in positions]
        return rows if isinstance(data, list) else tuple(rows)
    if hasattr(data, "take") and not isinstance(data, np.ndarray):
        return data.take(positions)
    return data[positions]


def _sized_partitions(collection: Any) -> tuple[list[Any], list[int]]:
    import dask

    from ._dask import partitions

    blocks = partitions(collection)
    sizes = getattr(collection, "chunks", [[np.nan]])[0]
    if np.isnan(sizes).any():
        sizes = dask.compute(*(block.shape[0] for block in blocks))
    return blocks, list(sizes)


def _take_dask_rows(data: Any, positions: Indices, n_rows: int, name: str) -> Any:
    import dask

    blocks, sizes = _sized_partitions(data)
    check_length(name, sum(sizes), n_rows, "the fitted X")
    ends = np.cumsum(sizes)
    chosen = np.split(positions, np.searchsorted(positions, ends[:-1]))
    parts = dask.compute(
        *(
            dask.delayed(functools.partial(_take, positions=local - start))(block)
            for block, local, start in zip(blocks, chosen, ends - sizes, strict=True)
            if len(local)
        )
    )
    if hasattr(parts[0], "iloc"):
        import pandas as pd

        return pd.concat(parts)
    return sparse.vstack(parts) if sparse.issparse(parts[0]) else np.concatenate(parts)


def map_container(function: Callable[[Any], Any], X: Any) -> Any:
    """Return ``function(X)``, one number per row, lazily by partition for Dask."""
    if not is_dask(X):
        return function(X)
    import dask
    import dask.array as da

    task = dask.delayed(functools.partial(function), pure=False)
    return da.concatenate(
        [
            da.from_delayed(task(block), (size,), meta=np.empty(0))
            for block, size in zip(*_sized_partitions(X), strict=True)
            if size
        ]
    )
