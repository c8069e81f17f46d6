"""The population, samples of it in the caller's own container, and fits to those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._draw import Draw
from .._rows import Table, add, positions_within, reduce_partitions
from .._types import Indices, Summary, Values, Vector
from ._lewis_sample import weighted_rows

Model = TypeVar("Model")  # Whatever the function that fits a sample returns.


class Handling(NamedTuple):
    """How to copy some rows of a container, and how to join such copies."""

    take: Callable[[Any, Indices], Any]
    join: Callable[[Sequence[Any]], Any]


@dataclass(frozen=True)
class SampledRows:
    """Rows in memory: their features, and arrays with one number per row."""

    handling: Handling
    X: Any
    positions: Indices
    y: Vector
    given: Vector  # The caller's sample weights.
    log_factors: Vector  # The logarithms of `PredictedRows.factors`.
    lengths: Vector  # About the root of the leverage of the row, or of its group.
    scores: Vector  # Its score in a draw by Lewis weights.
    codes: Indices | None = None  # The number of its group.

    def _arrays(self) -> dict[str, np.ndarray]:
        items = vars(self).items()
        return {k: v for k, v in items if k not in ("handling", "X") and v is not None}

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, index: Indices) -> "SampledRows":
        arrays: dict[str, Any] = {name: a[index] for name, a in self._arrays().items()}
        return replace(self, X=self.handling.take(self.X, index), **arrays)

    def __add__(self, later: "SampledRows") -> "SampledRows":
        if not (len(self) and len(later)):
            return self if len(self) else later
        pairs = zip(self._arrays().items(), later._arrays().values(), strict=True)
        arrays: dict[str, Any] = {
            name: np.concatenate([ours, theirs]) for (name, ours), theirs in pairs
        }
        return replace(self, X=self.handling.join([self.X, later.X]), **arrays)


@dataclass(frozen=True)
class Sample:
    """Rows, and how many each stands for. That count is the same within a group."""

    rows: SampledRows
    counts: Vector

    @property
    def weights(self) -> Vector:
        return self.rows.given * self.counts


@dataclass(frozen=True)
class SampledFit(Generic[Model]):
    """A model, the positions of its rows, and an estimate of its excess loss."""

    model: Model
    positions: Indices
    excess: float


@dataclass(frozen=True)
class Population:
    """A table, with the caller's container and what top-ups need of each row."""

    table: Table
    container: object
    handling: Handling
    log_factors: Values | None
    lengths: Values  # One per unit, as are the scores.
    scores: Values

    @cached_property
    def has_weight(self) -> np.ndarray:
        """Say which groups have a row of positive weight."""
        return self.table.group_sizes(positive_only=True) > 0

    def reduce(
        self,
        function: Callable[[SampledRows, Any], Summary],
        combine: Callable[[Summary, Summary], Summary] = add,
    ) -> Summary:
        """Combine ``function(rows, checked X)`` over partitions, in one read.

        The rows are the caller's own, so the function must not change them.
        """
        table, handling = self.table, self.handling
        per_unit = {"lengths": self.lengths, "scores": self.scores}
        per_group = {} if table.codes is None else per_unit
        named = {
            "matrix": table.X,
            "X": self.container,
            "y": table.y,
            "given": table.sample_weight,
            "log_factors": self.log_factors,
            **({} if per_group else per_unit),
            "codes": table.codes,
        }
        arrays = {name: array for name, array in named.items() if array is not None}
        names = list(arrays)

        def on_blocks(start: int, *blocks: Any) -> Summary:
            parts = dict(zip(names, blocks, strict=True))
            matrix, n_rows = parts.pop("matrix"), len(parts["y"])
            parts.setdefault("given", np.broadcast_to(1.0, n_rows))
            parts.setdefault("log_factors", np.broadcast_to(0.0, n_rows))
            parts |= {name: own[parts["codes"]] for name, own in per_group.items()}
            positions = np.arange(start, start + n_rows)
            return function(SampledRows(handling, positions=positions, **parts), matrix)

        return reduce_partitions(on_blocks, *arrays.values(), combine=combine)


def sample_of(units: Draw, population: Population) -> Sample:
    """Take the rows of positive weight in the drawn units."""
    positions, weights = weighted_rows(units, population.table)

    def pick(rows: SampledRows, _: object) -> SampledRows:
        return rows[positions_within(positions, rows.positions[0], len(rows))]

    rows = population.reduce(pick)
    return Sample(rows, weights / rows.given)
