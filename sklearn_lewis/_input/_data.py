"""The checked arguments of one call, and what is known of their containers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._rows import Table, is_dask, map_labels
from .._types import Matrix, Values
from ._arrays import Features
from ._categories import ONLY_NUMBERS, DummyRule
from ._labels import Classes


@dataclass(frozen=True)
class Data(Table):
    """A table, and what it takes to answer in the caller's own container."""

    # X, if it came as a frame. For Dask, an array whose blocks are the partitions.
    frame: Any = None
    header: list[Any] | None = None  # The names of that frame's own columns.
    dummies: DummyRule = ONLY_NUMBERS  # The dummies made of its categories.
    partition_rows: tuple[int, ...] = ()  # Of a Dask X, empty partitions included.
    checksums: dict[Any, Matrix] = field(default_factory=dict)  # Of a Dask frame.
    classes: Classes | None = None  # If y holds the numbers of classes.
    lazy_target_range: tuple[float, float] | None = None  # From a Dask y's first read.

    @property
    def container(self) -> Any:
        """The rows as another estimator should get them."""
        return self.X if self.frame is None else self.frame

    @property
    def labels(self) -> np.ndarray | None:
        """The labels of the classes, if there are any."""
        return None if self.classes is None else self.classes.labels

    def targets(self) -> Values:
        """Return a copy of ``y``, with a classifier's own labels."""
        assert self.y is not None
        if self.classes is None:
            return self.y.copy()
        return map_labels(
            lambda codes: codes.astype(np.intp), self.y, self.classes.labels
        )

    def groups(self) -> np.ndarray | None:
        """Return the label of each row's group, for rows in memory."""
        return None if self.group_labels is None else self.group_labels[self.codes]

    def target_range(self) -> tuple[float, float]:
        assert self.y is not None
        return self.lazy_target_range or (float(self.y.min()), float(self.y.max()))

    def partitioned(self, values: Values) -> Values:
        """Give lazy values the partitions of ``X``, so that its frame can take them."""
        if is_dask(values) and 0 in self.partition_rows:
            return values.rechunk({0: self.partition_rows})
        return values


def feature_fields(found: Features) -> dict[str, Any]:
    """Return the fields of `Data` that describe its columns."""
    return found._asdict() | {"names": found.names, "categories": found.dummies.spans()}
