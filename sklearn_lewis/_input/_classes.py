"""Read a classifier's target: its labels, and how much weight each class has."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import column_or_1d

from .._rows import map_values, reduce_partitions
from .._types import Indices, Values, Vector
from ._arrays import refuse_masked
from ._labels import encode_labels


@dataclass(frozen=True)
class Classes:
    """What is known of each class. The table's ``y`` holds their numbers."""

    labels: np.ndarray  # Sorted.
    counts: Indices  # Of its rows.
    totals: Vector  # Of their sample weights, which is above 0.
    first_rows: Indices  # The position of its first row of positive weight.

    def __len__(self) -> int:
        return len(self.labels)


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
) -> tuple[Values, Classes]:
    """Return ``y`` renumbered without the classes of no weight, and the other classes.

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
            "classifier needs at least two."
        )
    if not is_kept.all():  # Their rows are never drawn, so any number will do for them.
        numbers = np.maximum(np.cumsum(is_kept) - 1.0, 0)
        y = map_values(lambda _, block: numbers[block.astype(np.intp)], y)
    counts, totals = tally.counts[is_kept], tally.totals[is_kept]
    first_rows = tally.first_rows[is_kept].astype(np.intp)
    return y, Classes(labels[is_kept], counts, totals, first_rows)
