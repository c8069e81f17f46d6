"""The classes of a target, and the part of a sample that is spent equally on them."""

from dataclasses import dataclass

import numpy as np

from .._rows import Table, map_values, reduce_partitions, take_values
from .._types import Indices, Values, Vector


@dataclass(frozen=True)
class Classes:
    """What is known of each class. The table's ``y`` holds their numbers."""

    labels: np.ndarray  # Sorted.
    counts: Indices  # Of its rows.
    totals: Vector  # Of their sample weights, which is above 0.
    first_rows: Indices  # The position of its first row of positive weight.

    def __len__(self) -> int:
        return len(self.labels)

    def certain_units(self, table: Table) -> Indices:
        """Return the sorted rows or groups that bring every class into a sample."""
        rows = np.sort(self.first_rows)
        return (
            rows if table.codes is None else np.unique(take_values(table.codes, rows))
        )

    def shares(self, table: Table) -> Values:
        """Return each unit's share of its class, scaled so that all add up to 1."""
        per_weight = 1 / self.totals / len(self)

        def on_block(start: int, y: Vector, weights: Vector | float = 1.0) -> Vector:
            return per_weight[y.astype(np.intp)] * weights

        given = [] if table.sample_weight is None else [table.sample_weight]
        by_row, n_groups = map_values(on_block, table.y, *given), table.n_units
        if table.codes is None:
            return by_row
        return reduce_partitions(
            lambda _, codes, shares: np.bincount(codes, shares, n_groups),
            *(table.codes, by_row),
        )
