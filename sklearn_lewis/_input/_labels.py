"""Labels: of groups, of classes, and of the rows that a caller has chosen."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from narwhals.dependencies import is_pandas_dataframe, is_pandas_index
from scipy import sparse
from sklearn.utils import column_or_1d

from .._rows import reduce_partitions
from .._types import Indices, Values, Vector
from ._arrays import as_weights, check_length, refuse_masked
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
    """Encode small integers by counting, which beats sorting, or else return None."""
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


def check_positions(rows: Any, n_rows: int, name: str = "rows") -> Indices:
    """Return row positions, from positions, a mask, or None for all."""
    if rows is None:
        return np.arange(n_rows)
    refuse_masked(rows, name)
    chosen = np.atleast_1d(rows)
    if chosen.dtype.kind == "b" and chosen.ndim == 1:
        check_length(name, len(chosen), n_rows)
        return np.flatnonzero(chosen)
    if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iu"):
        raise TypeError(f"{name} must be integer positions or a mask, got {rows!r}.")
    if chosen.size and 0 <= chosen.min() <= chosen.max() < n_rows:
        return chosen.astype(np.intp, copy=False)
    if (outside := chosen[(chosen < -n_rows) | (chosen >= n_rows)]).size:
        raise ValueError(
            f"{name} holds {outside[0]}, but X has {n_rows:,} rows. Give positions "
            f"from 0 to {n_rows - 1}."
        )
    return chosen.astype(np.intp) % n_rows


@dataclass(frozen=True)
class Classes:
    """What is known of each class. The table's ``y`` holds their numbers."""

    labels: np.ndarray  # Sorted.
    counts: Indices  # Of its rows.
    totals: Vector  # Of their sample weights.
    first_rows: Indices  # The first row of positive weight in each class that has one.

    def __len__(self) -> int:
        return len(self.labels)

    def balancing_weights(self, *, by_count: bool = False) -> tuple[float, ...]:
        """Return the factors that give all classes one weight, or one count."""
        sizes = self.counts if by_count else self.totals
        mean = sizes[sizes > 0].mean()  # A class of no weight has no part in it.
        return tuple((mean / np.where(sizes > 0, sizes, mean)).tolist())


def check_class_weight(given: Any, classes: Classes) -> tuple[float, ...] | None:
    """Return the weight of each class, or None if all have 1."""
    if given is None:
        return None
    if isinstance(given, str) and given == "balanced":
        return classes.balancing_weights()
    if not isinstance(given, Mapping):
        raise ValueError(
            f'class_weight must be None, "balanced" or a dict, got {given!r}.'
        )
    labels = list(classes.labels)
    # A fold may lack a class. But a stray key beside an unlisted class is a slip.
    strays = [key for key in given if key not in labels]
    if strays and any(label not in given for label in labels):
        raise ValueError(
            f"class_weight has the key {strays[0]!r}, and y has the classes "
            f"{classes.labels.tolist()}. Key it by those."
        )
    weights = as_weights([given.get(label, 1.0) for label in labels], "class_weight")
    if np.count_nonzero(weights * classes.totals) < 2:
        raise ValueError("class_weight must be above 0 for at least two classes.")
    return tuple(weights.tolist())


def read_classes(y: Any, *, warn_column: bool = False) -> tuple[Vector, np.ndarray]:
    """Return the number of each row's class as a float, and the sorted labels."""
    if sparse.issparse(y):
        raise ValueError("y must be dense, with one label per row.")
    refuse_masked(y, "y")
    values = np.asarray(y)
    if isinstance(y, list | tuple) and values.dtype.kind == "U" and values.ndim == 1:
        # NumPy has turned any number or NaN beside a string into a string.
        encode_labels(np.array(y, dtype=object), "y")
    if values.ndim == 2 and values.shape[1] == 1:
        values = column_or_1d(values, warn=True) if warn_column else values[:, 0]
    if values.ndim != 1:
        hint = " For several targets use MultiOutputClassifier." * (values.ndim > 1)
        raise ValueError(
            "y should be a 1d array, with one label per row, got an array of shape "
            f"{values.shape}.{hint}"
        )
    _refuse_continuous(values)  # Before a million distinct numbers are sorted.
    labels, codes = encode_labels(values, "y")
    _refuse_continuous(labels)
    return codes.astype(np.float64), labels


def _refuse_continuous(values: np.ndarray) -> None:
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported: y must hold class labels.")
    if values.dtype.kind == "O" and len(values) and isinstance(values[0], float):
        values = np.array(
            [value for value in values[:1000] if isinstance(value, float)]
        )
    if values.dtype.kind != "f":
        return
    if np.isinf(values).any():
        raise ValueError(
            "y contains infinity, which is no class label. Drop such rows."
        )
    if (is_fraction := np.floor(values) < values).any():
        raise ValueError(
            "Unknown label type: continuous. y holds "
            f"{values[is_fraction.argmax()]:g}, but a classifier needs classes. To "
            "predict a number, use LewisRegressor."
        )


@dataclass(frozen=True)
class Tally:
    """Each class's count and weight in some rows, and its first row of any weight."""

    counts: Indices
    totals: Vector
    first_rows: Vector  # inf where there is none.

    @classmethod
    def of(
        cls, n_classes: int, start: int, y: Vector, weights: Vector | None = None
    ) -> "Tally":
        codes, first_rows = y.astype(np.intp), np.full(n_classes, np.inf)
        counts = np.bincount(codes, minlength=n_classes)
        totals = counts if weights is None else np.bincount(codes, weights, n_classes)
        positions = np.arange(start, start + len(y), dtype=np.float64)
        if weights is not None:
            positions[weights == 0] = np.inf
        np.minimum.at(first_rows, codes, positions)
        return cls(counts, totals.astype(np.float64), first_rows)

    def __add__(self, other: "Tally") -> "Tally":
        first_rows = np.minimum(self.first_rows, other.first_rows)
        return Tally(self.counts + other.counts, self.totals + other.totals, first_rows)

    def renumbered(self, numbers: Indices, n_classes: int, start: int) -> "Tally":
        """Return a partition's tally in the numbering and positions of all rows."""
        counts, totals = np.zeros(n_classes, dtype=np.intp), np.zeros(n_classes)
        first_rows = np.full(n_classes, np.inf)
        counts[numbers], totals[numbers] = self.counts, self.totals
        first_rows[numbers] = start + self.first_rows
        return Tally(counts, totals, first_rows)


def weighted_classes(
    labels: np.ndarray, y: Values, weights: Values | None, tally: Tally | None = None
) -> Classes:
    """Count and weigh the classes, and refuse fewer than two of any weight.

    ``tally`` is that of all rows without weights, if a first read has made it.
    """
    if tally is None or weights is not None:
        given = [] if weights is None else [weights]
        tally = reduce_partitions(partial(Tally.of, len(labels)), y, *given)
    is_kept = tally.totals > 0
    if is_kept.sum() == 1:
        where = "" if is_kept.all() else " in its rows of positive weight"
        raise ValueError(
            f"y has only one class{where}, {labels[is_kept].tolist()[0]!r}. A "
            f"classifier needs at least two{where and ' with a sample_weight above 0'}."
        )
    first_rows = tally.first_rows[is_kept].astype(np.intp)
    return Classes(labels, tally.counts, tally.totals, first_rows)
