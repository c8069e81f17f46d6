"""The checked arguments of one call, and what is known of their containers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._rows import Table, is_dask
from .._types import Matrix, Values
from ._labels import Classes


@dataclass(frozen=True)
class Data(Table):
    """A table, and what it takes to answer in the caller's own container."""

    categorical: list[Any] = field(default_factory=list)  # Columns of mere labels.
    # X, if it came as a frame. For Dask, an array whose blocks are the partitions.
    frame: Any = None
    partition_rows: tuple[int, ...] = ()  # Of a Dask X, empty partitions included.
    checksums: dict[Any, Matrix] = field(default_factory=dict)  # Of a Dask frame.
    classes: Classes | None = None  # If y holds the numbers of classes.
    lazy_target_range: tuple[float, float] | None = (
        None  # Of a Dask y, from its first read.
    )

    @property
    def container(self) -> Any:
        """The rows as another estimator should get them."""
        return self.X if self.frame is None else self.frame

    def targets(self) -> Values:
        """Return a copy of ``y``, with a classifier's own labels."""
        assert self.y is not None
        if self.classes is None:
            return self.y.copy()
        return self.classes.labels[self.y.astype(np.intp)]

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
