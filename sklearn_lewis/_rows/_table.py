"""Checked arrays of features, targets, weights and groups, and their rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .._types import ROUNDOFF, Indices, Values, Vector
from ._chunk import Chunk
from ._dask import DaskRows
from ._interface import INTERCEPT, ColumnNames, Layout, Rows
from ._joining import join_rows
from ._lazy import is_dask
from ._memory import MemoryRows
from ._values import map_values, positions_within, reduce_partitions, reduce_values


@dataclass(frozen=True)
class Table:
    """Finite arrays of one length: all in memory, or all Dask with the same chunks."""

    X: Any
    precision: Vector  # The machine epsilon that each column was stored with.
    y: Values | None = None
    sample_weight: Values | None = None
    codes: Values | None = None  # Each row's position in `group_labels`.
    group_labels: np.ndarray | None = None  # Sorted.
    names: Sequence[Any] | None = field(default=None, kw_only=True)  # Of a frame's X.
    # The columns of each category, if those are known to have a 1 in each row.
    categories: tuple[range, ...] = field(default=(), kw_only=True)
    offset: Values | None = field(default=None, kw_only=True)  # Of each prediction.

    @property
    def n_rows(self) -> int:
        return int(self.X.shape[0])

    @property
    def has_groups(self) -> bool:
        return self.group_labels is not None

    @property
    def n_units(self) -> int:
        return self.n_rows if self.group_labels is None else len(self.group_labels)

    @property
    def column_names(self) -> Sequence[Any]:
        """The names of the columns of ``X``, or else their positions."""
        return range(self.X.shape[1]) if self.names is None else self.names

    def row_weights(self) -> Values:
        """Return the sample weights, or ones like ``y`` if there are none."""
        weights = self.sample_weight
        return np.ones_like(self.y) if weights is None else weights

    def take(self, positions: Indices) -> "Table":
        """Bring the rows at these sorted positions into memory, without any groups."""
        fields = {
            name: getattr(self, name) for name in ("X", "y", "sample_weight", "offset")
        }
        given = {name: array for name, array in fields.items() if array is not None}

        def pick(start: int, *blocks: Any) -> tuple[list[Any], ...]:
            own = positions_within(positions, start, blocks[0].shape[0])
            return tuple([block[own]] for block in blocks)

        parts = reduce_partitions(pick, *given.values())
        taken = dict(zip(given, map(join_rows, parts), strict=True))
        return Table(precision=self.precision, names=self.names, **taken)

    def rows_of_weight(self) -> tuple[Values, Values]:
        """Return the positions of the rows of positive weight, and their weights."""
        weights = self.row_weights()
        if not is_dask(weights):
            return np.flatnonzero(weights), weights[weights > 0]
        import dask.array as da

        positions = da.arange(self.n_rows, chunks=weights.chunks)
        if self.sample_weight is None:
            return positions, da.ones_like(positions, dtype=float)
        return positions[weights > 0].compute_chunk_sizes(), weights[
            weights > 0
        ].compute_chunk_sizes()

    def with_max_weight_one(self) -> Self:
        """Return the same data with the weights divided by the largest of them."""
        if self.sample_weight is None:
            return self
        top = reduce_values(lambda _, w: w.max(), self.sample_weight, combine=max)
        if top == 1:
            return self
        return replace(self, sample_weight=self.sample_weight / top)

    def group_sizes(self, *, positive_only: bool = False) -> Indices:
        """Count each group's rows, or only those of positive weight."""
        assert self.group_labels is not None
        n_groups = len(self.group_labels)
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
        if self.group_labels is None or group_loss == "sum":
            return self.n_rows if weights is None else float(weights.sum())
        if weights is None:
            return len(self.group_labels)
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
            "log_scale": self.log_factors(p, group_loss),
            "groups": self.codes,
        }
        added = (INTERCEPT,) * intercept + ("y",) * target
        layout = Layout(
            self.n_rows,
            np.append(self.precision, np.full(len(added), 2 * ROUNDOFF)),
            None if self.codes is None else self.group_sizes(),
            fields["log_scale"] is not None,
            ColumnNames(self.column_names, added),
            categories=self.categories,
        )
        arrays = {name: array for name, array in fields.items() if array is not None}
        if is_dask(self.X):
            return DaskRows(arrays, intercept, layout)
        return MemoryRows(Chunk(intercept=intercept, **arrays), layout)

    def log_factors(self, p: float, group_loss: str) -> Values | None:
        """Return the logarithm of each row's factor, or None if all are 1."""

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
