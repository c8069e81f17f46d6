"""A sample of rows in the caller's own container, and the population it comes from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._input import Data, copy_for_estimator, join
from .._objective import HuberLoss, Loss, LpLoss
from .._rows import reduce_partitions
from .._types import Indices, Summary, Values, Vector
from ._weigh import Importance


@dataclass(frozen=True)
class Sample:
    """Rows in memory: their features, and arrays with one number per row."""

    X: Any
    y: Vector
    positions: Indices  # In the whole table.
    counts: Vector  # The design weight: how many rows, or groups, it stands for.
    sample_weight: Vector  # As the caller gave it.
    log_factors: Vector  # The logarithms of `PredictedRows.factors`.
    lengths: Vector  # About the root of the leverage of the row, or of its group.
    scores: Vector  # Its score in a draw by Lewis weights.
    codes: Indices | None = None  # The number of its group.

    @property
    def weights(self) -> Vector:
        """The sample weights with which to fit these rows."""
        return self.sample_weight * self.counts

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, index: Indices) -> "Sample":
        arrays = {name: array[index] for name, array in self._arrays().items()}
        return Sample(copy_for_estimator(self.X, index), **arrays)

    def __add__(self, later: "Sample") -> "Sample":
        if not (len(self) and len(later)):
            return self if len(self) else later
        arrays: dict[str, Any] = {
            name: np.concatenate([array, getattr(later, name)])
            for name, array in self._arrays().items()
        }
        return Sample(join([self.X, later.X]), **arrays)

    def with_counts(self, counts: Vector) -> "Sample":
        return replace(self, counts=counts)

    def copy_of_features(self) -> Any:
        """Return ``X`` for code that may work in place."""
        return copy_for_estimator(self.X)

    def _arrays(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "X" and v is not None}


@dataclass(frozen=True)
class Population:
    """All rows, with the numbers that a `Sample` of them carries along."""

    data: Data
    log_factors: Values | None
    lengths: Values  # One per row, or per group if there are groups. So are the scores.
    scores: Values

    @classmethod
    def of(cls, importance: Importance, loss: Loss) -> "Population":
        # Any loss but an lp loss has the roots of the weights as its rows' factors.
        like = loss if isinstance(loss, LpLoss) else LpLoss(2.0)
        log_factors = importance.data.log_factors(like.p, like.group_loss)
        # A nearly quadratic loss needs the rows' leverages. Lewis weights are near
        # those at any p, but squared lengths in the Lewis basis only at p = 2.
        has_own_p = isinstance(loss, LpLoss | HuberLoss)
        lengths = importance.lengths() if has_own_p else importance.root_weights()
        return cls(importance.data, log_factors, lengths, importance.scores())

    @cached_property
    def has_weight(self) -> np.ndarray:
        """Say which groups have a row of positive weight."""
        return self.data.group_sizes(positive_only=True) > 0

    def reduce(self, function: Callable[[Sample, Any], Summary]) -> Summary:
        """Add up ``function(rows, their X as a matrix)`` over partitions, in one read.

        Each row has a count of 1. The rows are the user's, and must not be changed.
        """
        data = self.data
        per_unit = {"lengths": self.lengths, "scores": self.scores}
        per_group = per_unit if data.has_groups else {}
        named = {
            "matrix": data.X,
            "X": data.container,
            "y": data.y,
            "sample_weight": data.sample_weight,
            "log_factors": self.log_factors,
            **({} if per_group else per_unit),
            "codes": data.codes,
        }
        arrays = {name: array for name, array in named.items() if array is not None}
        names = list(arrays)

        def on_blocks(start: int, *blocks: Any) -> Summary:
            parts = dict(zip(names, blocks, strict=True))
            matrix, n_rows = parts.pop("matrix"), len(parts["y"])
            ones = np.broadcast_to(1.0, n_rows)
            parts.setdefault("sample_weight", ones)
            parts.setdefault("log_factors", np.broadcast_to(0.0, n_rows))
            parts |= {name: own[parts["codes"]] for name, own in per_group.items()}
            positions = np.arange(start, start + n_rows)
            return function(Sample(positions=positions, counts=ones, **parts), matrix)

        return reduce_partitions(on_blocks, *arrays.values())
