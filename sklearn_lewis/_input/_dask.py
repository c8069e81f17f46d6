"""Check Dask input on the workers, and give every array the chunks of ``X``."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import dask
import dask.array as da
import numpy as np
from scipy import sparse

from .._rows import is_dask
from .._types import Vector
from ._arrays import (
    as_labels,
    as_matrix,
    as_vector,
    as_weights,
    check_length,
    check_width,
    encode_labels,
)

# Rows of each partition that are remembered, to notice when their order changes.
_PROBE_ROWS = 16


@dataclass(frozen=True)
class _Partition:
    """What the first read of a partition found."""

    n_rows: int
    probe: np.ndarray
    detail: Any  # The precision of the columns, or the distinct labels.
    index_hashes: tuple[int, int] | None


def partitions(collection: Any) -> list[Any]:
    """Return one delayed object per run of rows, with all its columns."""
    if not isinstance(collection, da.Array):
        return list(collection.to_delayed())
    blocks = collection.to_delayed(optimize_graph=False)  # X and y may share a source.
    if collection.ndim == 2 and blocks.shape[1] > 1:
        # `rechunk` would refuse unknown chunk sizes.
        return [dask.delayed(_join_columns)(*row) for row in blocks]
    return list(blocks.ravel())


def _join_columns(*blocks: Any) -> Any:
    return sparse.hstack(blocks) if sparse.issparse(blocks[0]) else np.hstack(blocks)


def _read_matrix(block: Any) -> tuple[Any, Any]:
    return as_matrix(block, min_rows=0)


def _read_target(block: Any) -> tuple[Any, Any]:
    return as_vector(block, "y"), None


def _read_weights(block: Any) -> tuple[Any, Any]:
    return as_weights(block), None


def _read_labels(block: Any) -> tuple[Any, Any]:
    labels, codes = encode_labels(as_labels(block))
    return codes, labels


def _probe(values: Any) -> np.ndarray:
    rows = values[np.linspace(0, values.shape[0] - 1, _PROBE_ROWS).astype(int)]
    return np.asarray(rows.toarray() if sparse.issparse(rows) else rows, dtype=float)


def _index_hashes(block: Any) -> tuple[int, int] | None:
    """Hash a pandas index as a set, and as a sequence."""
    if not hasattr(block, "iloc"):
        return None
    from pandas.util import hash_pandas_object

    hashes = hash_pandas_object(block.index).to_numpy()
    return int(hashes.sum()), int(hashes @ np.arange(len(hashes), dtype=np.uint64))


def _survey(read: Callable[[Any], Any], number: int, block: Any) -> _Partition:
    if block.shape[0] == 0:
        return _Partition(0, np.empty(0), None, None)
    try:
        values, detail = read(block)
    except ValueError as error:
        raise ValueError(f"In partition {number}: {error}") from None
    return _Partition(values.shape[0], _probe(values), detail, _index_hashes(block))


def _reread(
    read: Callable[[Any], Any], name: str, first: _Partition, block: Any
) -> Any:
    values = read(block)[0] if block.shape[0] == first.n_rows else None
    if values is None or not np.allclose(_probe(values), first.probe, 1e-6, 0):
        raise ValueError(
            f"The rows of {name} changed from one pass to the next, as they can after "
            "a shuffle, a merge or a random draw. Call .persist() on the whole frame "
            "or write it to disk, then select the columns from that."
        )
    return values


class _Source:
    """One Dask argument, from its first read to an array with known chunks."""

    def __init__(self, name: str, collection: Any, read: Callable[[Any], Any]) -> None:
        self.name, self.read = name, read
        self.blocks = partitions(collection)
        self.found: list[_Partition] = []

    def surveys(self) -> list[Any]:
        return [
            dask.delayed(functools.partial(_survey, self.read, number))(block)
            for number, block in enumerate(self.blocks)
        ]

    def record(self, found: list[_Partition]) -> None:
        pairs = zip(self.blocks, found, strict=True)
        self.blocks = [block for block, partition in pairs if partition.n_rows]
        self.found = [partition for partition in found if partition.n_rows]

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(partition.n_rows for partition in self.found)

    def array(self, labels: np.ndarray | None = None) -> Any:
        arrays = []
        for block, first in zip(self.blocks, self.found, strict=True):
            reread = functools.partial(_reread, self.read, self.name, first)
            part = dask.delayed(reread)(block)
            if labels is not None:  # From the partition's numbering to the common one.
                numbering = np.searchsorted(labels, first.detail)
                part = dask.delayed(functools.partial(np.take, numbering))(part)
            shape = (first.n_rows, *first.probe.shape[1:])
            meta = np.empty((0,) * len(shape), float if labels is None else np.intp)
            arrays.append(da.from_delayed(part, shape, meta=meta))
        return da.concatenate(arrays)


def _refuse_reordered(source: _Source, X: _Source) -> None:
    """Refuse partitions that hold the labels of those of ``X`` in another order."""
    ours, theirs = (
        [partition.index_hashes for partition in side.found] for side in (source, X)
    )
    if None in ours + theirs or source.sizes != X.sizes or ours == theirs:
        return
    if sorted(h[0] for h in ours if h) == sorted(h[0] for h in theirs if h):
        raise ValueError(
            f"{source.name} has the index of X in another order, and rows are matched "
            "by position. Call .persist() on one frame that holds both, and select "
            "the columns from that."
        )


def check_dask(
    X: Any, y: Any, sample_weight: Any, groups: Any
) -> tuple[Any, Vector, Any, Any, Any, np.ndarray | None]:
    """Return the fields of `Data`, as Dask arrays matched to ``X`` by position."""
    if X.ndim != 2:
        raise ValueError(
            f"X must have two dimensions, got {X.ndim}. Reshape your data to one row "
            "per sample and one column per feature."
        )
    check_width(X.shape[1] if isinstance(X, da.Array) else len(X.columns), "X")
    given = {
        "X": (X, _read_matrix),
        "y": (y, _read_target),
        "sample_weight": (sample_weight, _read_weights),
        "groups": (groups, _read_labels),
    }
    sources = {
        name: _Source(name, value, read)
        for name, (value, read) in given.items()
        if is_dask(value)
    }
    surveys = dask.compute(*(source.surveys() for source in sources.values()))
    for source, found in zip(sources.values(), surveys, strict=True):
        source.record(found)
    sizes = sources["X"].sizes
    if not sizes:
        raise ValueError("X has no rows. At least one is needed.")

    arrays: dict[str, Any] = dict.fromkeys(given)
    labels = None
    for name, (value, read) in given.items():
        if name in sources:
            source = sources[name]
            check_length(name, sum(source.sizes), sum(sizes))
            _refuse_reordered(source, sources["X"])
            if name == "groups":
                seen = np.concatenate([part.detail for part in source.found])
                labels = encode_labels(seen)[0]
            arrays[name] = source.array(labels).rechunk({0: sizes})
        elif name == "sample_weight" and isinstance(value, Real):
            arrays[name] = da.full(sum(sizes), as_weights([value])[0], chunks=(sizes,))
        elif value is not None:
            values, labels = read(value)
            check_length(name, len(values), sum(sizes))
            arrays[name] = da.from_array(values, chunks=(sizes,), name=False)
    precision = np.max([partition.detail for partition in sources["X"].found], axis=0)
    return (arrays.pop("X"), precision, *arrays.values(), labels)  # type: ignore[return-value]
