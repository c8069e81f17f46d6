"""The checked arguments of one call, and the rows that solvers read from them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._rows import Chunk, Layout, MemoryRows, Rows, is_dask, map_values, reduce_values
from .._types import Indices, Matrix, Values, Vector
from ._arrays import Columns


@dataclass(frozen=True)
class Data:
    """Finite arrays of one length: all in memory, or all Dask with the same chunks."""

    X: Any
    columns: Columns
    y: Values | None = None
    sample_weight: Values | None = None
    codes: Values | None = None  # Each row's position in `labels`.
    labels: np.ndarray | None = None
    # X, if it came as a frame. For Dask, an array whose blocks are the partitions.
    frame: Any = None
    partition_rows: tuple[int, ...] = ()  # Of a Dask X, empty partitions included.
    checksums: dict[Any, Matrix] = field(default_factory=dict)  # Of a Dask frame.

    @property
    def precision(self) -> Vector:
        return self.columns.precision

    @property
    def n_rows(self) -> int:
        return int(self.X.shape[0])

    def partitioned(self, values: Values) -> Values:
        """Give lazy values the partitions of ``X``, so that its frame can take them."""
        if is_dask(values) and 0 in self.partition_rows:
            return values.rechunk({0: self.partition_rows})
        return values

    def with_unit_weights(self) -> "Data":
        """Return the same data with the weights divided by the largest of them."""
        if self.sample_weight is None:
            return self
        top = reduce_values(lambda _, w: w.max(), self.sample_weight, combine=max)
        return (
            self if top == 1 else replace(self, sample_weight=self.sample_weight / top)
        )

    def group_sizes(self, *, positive_only: bool = False) -> Indices:
        """Count each group's rows, or only those of positive weight."""
        assert self.labels is not None
        n_groups = len(self.labels)
        arrays: list[Values] = [self.codes]
        if positive_only and self.sample_weight is not None:
            arrays.append(self.sample_weight)

        def count(start: int, codes: Indices, weights: Any = None) -> Indices:
            counted = codes if weights is None else codes[weights > 0]
            return np.bincount(counted, minlength=n_groups)

        return reduce_values(count, *arrays) if is_dask(self.X) else count(0, *arrays)

    def total_weight(self, group_loss: str) -> float:
        """Add up the weights of the rows, or the mean weights of the groups."""
        weights = self.sample_weight
        if self.labels is None or group_loss == "sum":
            return self.n_rows if weights is None else float(weights.sum())
        if weights is None:
            return len(self.labels)
        return float(
            np.sum(weights / self.group_sizes(positive_only=True).clip(1)[self.codes])
        )

    def rows(
        self,
        p: float = 2.0,
        *,
        intercept: bool = False,
        target: bool = False,
        group_loss: str = "sum",
    ) -> Rows:
        """Return the rows of ``[X, 1, y]``, scaled by ``sample_weight ** (1 / p)``."""
        fields = {
            "X": self.X,
            "y": self.y if target else None,
            "log_scale": self._log_scale(p, group_loss),
            "groups": self.codes,
        }
        added = np.full(intercept + target, self.precision.min())
        layout = Layout(
            self.n_rows,
            np.concatenate([self.precision, added]),
            None if self.codes is None else self.group_sizes(),
            fields["log_scale"] is not None,
        )
        arrays = {name: array for name, array in fields.items() if array is not None}
        if is_dask(self.X):
            from .._rows._dask import DaskRows

            return DaskRows(arrays, intercept, layout)
        return MemoryRows(Chunk(intercept=intercept, **arrays), layout)

    def _log_scale(self, p: float, group_loss: str) -> Values | None:
        def from_weights(start: int, weights: Vector) -> Vector:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.where(weights > 0, np.log(weights) / p, -np.inf)

        log_scale = None
        if self.sample_weight is not None:
            log_scale = map_values(from_weights, self.sample_weight)
        if self.codes is None or group_loss == "sum":
            return log_scale
        per_group = -np.log(np.maximum(self.group_sizes(positive_only=True), 1)) / 2
        per_row = map_values(lambda start, codes: per_group[codes], self.codes)
        return per_row if log_scale is None else log_scale + per_row
