"""Check rows a batch at a time, for a fit that reads them once."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from .._rows import is_dask, merge_on_workers
from ._arrays import as_vector, as_weights, check_length
from ._calls import check_data
from ._categories import ONE_HOT, DummyRule
from ._checksums import index_hashes, reordered_index
from ._data import Data
from ._frames import frame_rows, is_frame, unwrap
from ._partitions import (
    NO_ROWS,
    check_two_dimensions,
    in_memory,
    located,
    partitions,
    warn_if_unpaired,
)

# The floats in a default batch, and the bounds on its rows.
_BATCH_FLOATS = 8_000_000
_BATCH_ROWS = (50_000, 500_000)

# ``merge(*summaries, key=...)`` joins summaries of runs of rows, and skips None.
Merge = Callable[..., Any]


class _UnevenError(ValueError):
    """The partitions of two arguments do not have the same rows."""


def summarise_once(
    X: Any,
    y: Any,
    sample_weight: Any,
    batch_size: int | None,
    summarise: Callable[[Data], Any],
    merge: Merge,
    earlier: Any = None,
    dummies: DummyRule = ONE_HOT,
) -> Any:
    """Merge the summaries of all batches in order, after an earlier one.

    The partitions of a Dask ``X`` are merged on the workers, in a tree.
    """
    given = {"X": X, "y": y, "sample_weight": sample_weight}
    X, y, weights = (unwrap(data, name) for name, data in given.items())
    absorb = partial(_absorb, partial(_batches, batch_size, dummies), summarise, merge)
    if not is_dask(X) or y is None:
        return absorb(earlier, (), *in_memory(**given))
    check_two_dimensions(X)
    warn_if_unpaired(given)
    blocks = partitions(X)
    try:
        paired = [_like(X, len(blocks), data) for data in (y, weights)]
        found = _in_a_tree(absorb, merge, list(zip(blocks, *paired, strict=True)))
    except _UnevenError:
        found = _in_turn(absorb, blocks, y, weights)
    if found is None:
        raise ValueError(NO_ROWS)
    return merge(earlier, found, key=(0,))


def _absorb(
    batches: Callable[..., Iterator[Data]],
    summarise: Callable[[Data], Any],
    merge: Merge,
    summary: Any,
    key: tuple[int, ...],
    *arguments: Any,
) -> Any:
    for batch in batches(*arguments):
        summary = merge(summary, summarise(batch), key=key)
    return summary


def _batches(
    size: int | None, dummies: DummyRule, X: Any, y: Any, weights: Any
) -> Iterator[Data]:
    check = partial(check_data, needs_y=True, needs_weight=False, dummies=dummies)
    is_table = is_frame(X) or (isinstance(X, np.ndarray) and X.ndim == 2)
    data = None if is_table and y is not None else check(X, y, weights)
    n_rows, width = (X if data is None else data.X).shape
    size = size or int(np.clip(_BATCH_FLOATS // max(width, 1), *_BATCH_ROWS))
    if n_rows <= size:
        yield data or check(X, y, weights)
        return
    y, weights = _vectors(y, weights)
    _check_lengths(y, weights, n_rows)
    for start in range(0, n_rows, size):
        rows = slice(start, start + size)
        own = _part(y, rows), _part(weights, rows)
        if data is not None:
            given = _part(data.sample_weight, rows)
            yield replace(data, X=data.X[rows], y=own[0], sample_weight=given)
            continue
        with located(f"the batch from row {start}"):
            batch = check(frame_rows(X, rows) if is_frame(X) else X[rows], *own)
        yield batch


def _vectors(y: Any, weights: Any) -> tuple[Any, Any]:
    y = as_vector(y, "y", warn_column=True)
    if weights is None or isinstance(weights, Real):
        return y, weights
    return y, as_weights(weights)


def _check_lengths(y: Any, weights: Any, n_rows: int) -> None:
    for name, values in ("y", y), ("sample_weight", weights):
        if np.ndim(values):
            check_length(name, len(values), n_rows)


def _part(values: Any, rows: slice) -> Any:
    return values[rows] if np.ndim(values) else values


def _known_sizes(data: Any) -> tuple[int, ...] | None:
    sizes: Any = data.chunks[0] if hasattr(data, "rechunk") else (np.nan,)
    return None if np.isnan(sum(sizes)) else sizes


def _like(X: Any, n_blocks: int, data: Any) -> list[Any]:
    """Return the part of an argument for each partition of ``X``, with no read."""
    if data is None or isinstance(data, Real):
        return [data] * n_blocks
    if (sizes := _known_sizes(X)) and not is_dask(data):
        import dask.array as da

        data = da.from_array(as_vector(data, "y or sample_weight"), name=False)
    if not is_dask(data):
        raise _UnevenError
    if sizes and (own := _known_sizes(data)) and sum(own) == sum(sizes):
        data = data.rechunk({0: sizes})
    if len(blocks := partitions(data)) != n_blocks:
        raise _UnevenError
    return blocks


def _on_partition(absorb: Any, number: int, X: Any, *others: Any) -> Any:
    for other in filter(np.ndim, others):
        if other.shape[0] != X.shape[0]:
            raise _UnevenError
        ours, theirs = index_hashes(X), index_hashes(other)
        if ours and theirs and ours != theirs and ours[0] == theirs[0]:
            raise reordered_index("y or sample_weight")
    return _numbered(absorb, None, number, X, *others)


def _numbered(absorb: Any, summary: Any, number: int, X: Any, *others: Any) -> Any:
    with located(f"partition {number}"):
        return absorb(summary, (1, number), X, *others) if X.shape[0] else summary


def _in_a_tree(absorb: Any, merge: Merge, arguments: list[tuple[Any, ...]]) -> Any:
    import dask

    parts = [
        dask.delayed(partial(_on_partition, absorb, number), pure=False)(*blocks)
        for number, blocks in enumerate(arguments)
    ]
    return merge_on_workers(parts, merge)


def _in_turn(absorb: Any, blocks: list[Any], y: Any, weights: Any) -> Any:
    """Bring each partition to the client, since only then are its rows known."""
    y, weights = _vectors(*in_memory(y=y, sample_weight=weights))
    summary, n_rows = None, 0
    for number, block in enumerate(blocks):
        X = block.compute()
        rows, n_rows = slice(n_rows, n_rows + X.shape[0]), n_rows + X.shape[0]
        if n_rows <= len(y):
            own = y[rows], _part(weights, rows)
            summary = _numbered(absorb, summary, number, X, *own)
    _check_lengths(y, weights, n_rows)
    return summary
