"""Labels of groups or classes, and the positions of rows that a caller has chosen."""

from typing import Any

import numpy as np
from narwhals.dependencies import is_pandas_dataframe, is_pandas_index

from .._types import Indices
from ._arrays import check_length, refuse_masked
from ._frames import is_missing


def check_labels(
    given: Any, name: str, n_rows: int, table_name: str = "X"
) -> tuple[np.ndarray, Indices]:
    """Return `encode_labels` of an argument that must have a label for each row."""
    labels = as_labels(given, name)
    check_length(name, len(labels), n_rows, table_name)
    return encode_labels(labels, name)


def as_labels(groups: Any, name: str = "groups") -> np.ndarray:
    """Return one label per row, of whatever type they have."""
    refuse_masked(groups, name)
    if isinstance(groups, list | tuple):
        # NumPy would turn 1 into "1" beside a string, and tuples into columns.
        return np.fromiter(groups, dtype=object, count=len(groups))
    labels = np.asarray(groups)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise ValueError(
            f"{name} must hold one label per row, got shape {labels.shape}. Pass the "
            "labels themselves, and combine several columns of labels into one."
        )
    return labels


def encode_labels(
    labels: np.ndarray, name: str = "groups"
) -> tuple[np.ndarray, Indices]:
    """Return the sorted distinct labels, and each row's position among them."""
    if labels.dtype.kind != "O":
        _refuse_missing(labels, labels != labels, name)
        return _encode_small_integers(labels) or np.unique(labels, return_inverse=True)
    try:
        distinct = set(labels)
    except TypeError as error:
        raise TypeError(
            f"{name} must hold labels such as numbers or strings ({error})."
        ) from error
    if any(map(is_missing, distinct)):
        _refuse_missing(labels, np.fromiter(map(is_missing, labels), dtype=bool), name)
    try:
        ordered = sorted(distinct)
    except TypeError as error:
        kinds = " and ".join(sorted({type(label).__name__ for label in distinct}))
        raise TypeError(
            f"{name} mixes labels of type {kinds}, which cannot be sorted. "
            "Convert them to one type, such as str."
        ) from error
    position = {label: index for index, label in enumerate(ordered)}
    codes = np.fromiter(map(position.__getitem__, labels), np.intp, len(labels))
    if len(set(map(type, ordered))) == 1 and isinstance(ordered[0], int | float):
        return np.array(ordered), codes
    return as_labels(ordered), codes


def _encode_small_integers(labels: np.ndarray) -> tuple[np.ndarray, Indices] | None:
    """Count them, which is several times as quick as sorting. Or return None."""
    if labels.dtype.kind not in "biu" or not len(labels):
        return None
    if not 0 <= labels.min() <= labels.max() <= len(labels):
        return None
    numbers = labels.astype(np.intp)
    is_seen = np.bincount(numbers) > 0
    return np.flatnonzero(is_seen).astype(labels.dtype), (np.cumsum(is_seen) - 1)[
        numbers
    ]


def _refuse_missing(labels: np.ndarray, missing: np.ndarray, name: str) -> None:
    if missing.any():
        row = int(np.argmax(missing))
        shown = "NaN" if name == "y" and labels.dtype.kind == "f" else labels[row]
        raise ValueError(
            f"{name} has a missing label ({shown}), first in row {row}. "
            "Give such rows a label or drop them."
        )


def locate_labels(rows: Any, frame: Any, name: str) -> Any:
    """Turn a pandas Index into positions in a pandas frame. Leave all else as it is."""
    if not (is_pandas_index(rows) and is_pandas_dataframe(frame)) or rows.dtype == bool:
        return rows
    is_single = ~frame.index.duplicated(keep=False)
    found = frame.index[is_single].get_indexer(rows)
    if (found < 0).any():
        label = rows.tolist()[found.argmin()]
        count = "more than one row" if label in frame.index else "no row"
        raise ValueError(
            f"{name} is an Index, so it is read as labels, but {count} of X has the "
            f"label {label!r}. For positions, pass a list or an array."
        )
    return np.flatnonzero(is_single)[found]


def check_positions(rows: Any, n_rows: int) -> Indices:
    """Return row positions, from positions, a mask, or None for all."""
    if rows is None:
        return np.arange(n_rows)
    refuse_masked(rows, "rows")
    chosen = np.atleast_1d(rows)
    if chosen.dtype.kind == "b" and chosen.ndim == 1:
        check_length("rows", len(chosen), n_rows)
        return np.flatnonzero(chosen)
    if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise TypeError(f"rows must be integer positions or a mask, got rows={rows!r}.")
    if (outside := chosen[(chosen < -n_rows) | (chosen >= n_rows)]).size:
        raise ValueError(
            f"rows holds {outside[0]}, but X has {n_rows:,} rows. Give positions from "
            f"0 to {n_rows - 1}."
        )
    return chosen.astype(np.intp) % n_rows
