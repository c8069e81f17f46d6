"""Work on the caller's own containers, so that labels and types survive."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import sklearn
from scipy import sparse

from .._rows import (
    WORKSPACE_FLOATS,
    Chunk,
    is_dask,
    map_lazy_like,
    positions_within,
    reduce_partitions,
)
from .._types import Indices, Matrix
from ._arrays import check_length
from ._checksums import Checksums, by_column, changed_rows, is_reordered, numbers_in
from ._data import Data
from ._frames import frame_rows, is_frame, is_series, unwrap, without_decimals
from ._partitions import join, partitions, warn_if_unpaired

Transformer = TypeVar("Transformer")


def _take(data: Any, positions: Indices) -> Any:
    """Return a copy of these rows."""
    if is_frame(data) or is_series(data):
        return frame_rows(data, positions)
    if sparse.issparse(data):
        return data.tocsr()[positions].asformat(data.format)
    if isinstance(data, list | tuple):
        rows = [data[position] for position in positions]
        return rows if isinstance(data, list) else tuple(rows)
    if type(data) is np.ndarray and data.flags.c_contiguous:
        return data.take(positions, axis=0)  # Twice as fast as indexing.
    if hasattr(data, "take") and not isinstance(data, np.ndarray):
        return data.take(positions)
    return data[positions]


def take_rows(
    arrays: Sequence[Any], positions: Indices, n_rows: int, fitted: Mapping[Any, Matrix]
) -> list[Any]:
    """Return the rows at these sorted positions. Dask rows come into memory.

    ``fitted`` has the checksums of the columns that the positions were chosen in.
    """
    names = [f"array {number}" for number in range(1, len(arrays) + 1)]
    given = {name: unwrap(a, name) for name, a in zip(names, arrays, strict=True)}
    lazy = {name: data for name, data in given.items() if is_dask(data)}
    samples = {}
    if lazy:
        warn_if_unpaired(given)
        samples = _take_dask_rows(lazy, positions, n_rows, fitted)
    for name, data in zip(names, arrays, strict=True):
        if name in lazy:
            if data is not given[name]:  # An xarray object keeps its coordinates.
                samples[name] = data[positions].copy(data=samples[name])
            continue
        if not hasattr(data, "shape") and not isinstance(data, list | tuple):
            data = data if is_series(data) else np.asarray(data)
        shape = data.shape if hasattr(data, "shape") else (len(data),)
        if not shape:
            raise TypeError(f"{name} must have one entry per row, got {data!r}.")
        check_length(name, shape[0], n_rows, "the fitted X")
        samples[name] = _take(data, positions)
    return [samples[name] for name in names]


def _checksums_and_names(block: Any) -> tuple[Checksums, list[Any]]:
    values, names = numbers_in(block)
    return Checksums.of(values), names


def _take_verified(sums: Checksums, name: str, positions: Indices, block: Any) -> Any:
    sums.verify(numbers_in(block)[0], name)
    return _take(block, positions)


def _take_dask_rows(
    lazy: dict[str, Any], positions: Indices, n_rows: int, fitted: Mapping[Any, Matrix]
) -> dict[str, Any]:
    import dask

    blocks = {name: partitions(data) for name, data in lazy.items()}
    read = dask.delayed(_checksums_and_names)
    (reads,) = dask.compute({name: list(map(read, blocks[name])) for name in lazy})
    tasks: dict[str, list[Any]] = {name: [] for name in lazy}
    for name, found in reads.items():
        check_length(
            name, sum(sums.n_rows for sums, _ in found), n_rows, "the fitted X"
        )
        filled = ((columns, sums) for sums, columns in found if sums.n_rows)
        for column, new in by_column(filled).items():
            if column in fitted and is_reordered(fitted[column], new):
                raise changed_rows(name)
        start = 0
        for block, (sums, _) in zip(blocks[name], found, strict=True):
            if len(local := positions_within(positions, start, sums.n_rows)):
                take = functools.partial(_take_verified, sums, name, local)
                tasks[name].append(dask.delayed(take)(block))
            start += sums.n_rows
    return {name: join(parts) for name, parts in dask.compute(tasks)[0].items()}


def copy_for_estimator(block: Any, positions: Indices | None = None) -> Any:
    """Copy some rows, or all, for another estimator. A frame keeps its names."""
    rows = _take(block, np.arange(block.shape[0]) if positions is None else positions)
    return without_decimals(rows) if is_frame(rows) else rows


def rows_in_memory(raw: Data, positions: Indices) -> Data:
    """Return the rows at these sorted positions, of Dask input that was left raw."""
    names = [
        name
        for name in ("X", "y", "sample_weight", "codes")
        if getattr(raw, name) is not None
    ]

    def pick(start: int, *blocks: Any) -> tuple[list[Any], ...]:
        own = positions_within(positions, start, blocks[0].shape[0])
        return tuple([_take(block, own)] for block in blocks)

    parts = reduce_partitions(pick, *(getattr(raw, name) for name in names))
    return replace(raw, **dict(zip(names, map(join, parts), strict=True)))


def map_features(
    function: Callable[[Any], Any],
    data: Data,
    like: Any = None,
    *,
    only_reads: bool = False,
) -> Any:
    """Return ``function`` of all rows, lazily for Dask.

    It gets a part at a time, as a copy unless it ``only_reads``. A lazy result gets the
    type, and the shape of a row, of ``like``. Without that, one row is tried at once.
    """
    source = data.container
    config = sklearn.get_config()  # Each thread and worker has its own.
    config["assume_finite"] |= only_reads  # The rows have been checked.

    def part_of(block: Any, first: int, end: int) -> Any:
        if only_reads and not is_frame(block):
            return Chunk(block)[first:end].X
        return copy_for_estimator(block, np.arange(first, end))

    def on_block(start: int, block: Any) -> Any:
        n_rows = block.shape[0]
        n_floats = block.nnz if sparse.issparse(block) else math.prod(block.shape)
        n_parts = min(n_floats // WORKSPACE_FLOATS + 1, n_rows)
        ends = itertools.pairwise(n_rows * k // n_parts for k in range(n_parts + 1))
        with sklearn.config_context(**config):
            return join([function(part_of(block, *pair)) for pair in ends])

    if not is_dask(source):
        return on_block(0, source)
    like = function(_first_row(source)) if like is None else like
    return map_lazy_like(on_block, [source], np.asarray(like))


def _first_row(source: Any) -> Any:
    return copy_for_estimator(partitions(source)[0].compute(), np.arange(1))


def predict_with_options(
    predict: Callable[..., Any], data: Data, options: dict[str, Any]
) -> Any:
    """Call another estimator's ``predict`` with keyword arguments.

    In memory it gets all rows at once, since an argument may hold one value per row,
    and a result may be a covariance of all rows. Dask partitions are predicted apart.
    """
    source, predict = data.container, functools.partial(predict, **options)
    if not is_dask(source):
        return predict(copy_for_estimator(source))
    if per_row := [name for name, value in options.items() if np.ndim(value)]:
        raise ValueError(
            f"With Dask input, predict cannot pass on the array {per_row[0]}. Compute "
            "X first, or call estimator_.predict on each partition."
        )
    # Only a trial shows what the options make it return.
    trial = predict(_first_row(source))
    if not isinstance(trial, tuple):
        return data.partitioned(map_features(predict, data, like=trial))
    if any(np.shape(part) != (1,) for part in trial):
        raise ValueError(
            "With Dask input, predict can return only one number per row in each of "
            "its results. Compute X first."
        )
    both = map_features(
        lambda X: np.column_stack(predict(X)), data, np.empty((0, len(trial)))
    )
    return tuple(data.partitioned(both[:, j]) for j in range(len(trial)))


def with_lazy_frames(cls: Transformer) -> Transformer:
    """Decorate a transformer, whose result scikit-learn would compute and relabel."""
    eager, fit_transform = cls.transform, cls.fit_transform  # type: ignore[attr-defined]

    @functools.wraps(eager)
    def transform(self: Any, X: Any) -> Any:
        own = getattr(self, "_sklearn_output_config", {})
        library = own.get("transform", sklearn.get_config()["transform_output"])
        if library == "default" or not is_dask(X):
            return eager(self, X)
        values, names = eager.__wrapped__(self, X), list(self.get_feature_names_out())
        if library == "pandas":
            return _lazy_frame(values, names, X)
        import polars  # Dask has no frames of this kind.

        return polars.DataFrame(values.compute(), names, orient="row")

    # `fit_transform` ends in `transform`, so it needs no wrapping of its own.
    cls.transform, cls.fit_transform = transform, fit_transform.__wrapped__  # type: ignore[attr-defined]
    return cls


def _lazy_frame(values: Any, names: list[str], X: Any) -> Any:
    import dask
    import dask.dataframe as dd
    import pandas as pd

    if not is_frame(X):
        return dd.from_dask_array(values, names)

    def labelled(block: Any, partition: Any) -> Any:
        return pd.DataFrame(block, partition.index, names)

    meta = labelled(np.empty((0, len(names))), dd.utils.make_meta(X))
    parts = map(dask.delayed(labelled), partitions(values), partitions(X))
    return dd.from_delayed(
        list(parts), meta, X.divisions if X.known_divisions else None
    )
