"""Keep a Lewis sample of rows that are read once, by merging and reducing.

A weighted sample stands for the rows behind it. So two samples can be joined, and
sampled again by the Lewis weights of their weighted rows.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .._input import Data, DummyRule, Features, Levels
from .._objective import LpLoss
from .._rows import as_plain_matrix, borrowed_threads, join_rows
from .._types import Indices, SolverOptions, Vector
from ._size import sample_size
from ._weigh import SampleOptions, positions_and_weights, weigh

_WEIGHTS_OPTIONS = SolverOptions(tol=0.5)


@dataclass(frozen=True)
class Reservoir:
    """Rows of positive weight that stand for a run of `n_seen` rows.

    Pickled estimators hold these fields by name, so a rename breaks them.
    """

    X: Any  # An array, or CSR.
    y: Vector
    weights: Vector
    positions: Indices  # Counted from the start of the run.
    precision: Vector
    n_seen: int
    # The categories of all rows seen, as in the `DummyRule` that gives X its columns.
    levels: Levels = field(default_factory=dict)
    orders: Levels = field(default_factory=dict)

    @classmethod
    def of(cls, table: Data) -> Self:
        """Copy the rows of a table in memory."""
        assert table.y is not None
        weights = table.row_weights()
        kept = np.flatnonzero(weights)
        X = as_plain_matrix(table.X[kept])
        y, weights = np.asarray(table.y[kept]), np.asarray(weights[kept])
        seen = table.n_rows, table.dummies.levels or {}, table.dummies.orders
        return cls(X, y, weights, kept, table.precision, *seen)

    @property
    def dummies(self) -> DummyRule:
        return DummyRule(self.levels, self.orders)

    def followed_by(self, later: "Reservoir") -> "Reservoir":
        whole = self.dummies.joined(later.dummies)
        first, second = (
            Features(own.X, own.precision, dummies=own.dummies).widened(whole)
            for own in (self, later)
        )
        return Reservoir(
            join_rows([first.X, second.X]),
            np.concatenate([self.y, later.y]),
            np.concatenate([self.weights, later.weights]),
            np.concatenate([self.positions, self.n_seen + later.positions]),
            np.maximum(first.precision, second.precision),
            self.n_seen + later.n_seen,
            whole.levels or {},
            whole.orders,
        )


@dataclass(frozen=True)
class Reducer:
    """The user's choices for a sample of a stream."""

    loss: LpLoss
    intercept: bool
    n_samples: int | None
    seed: int

    def merged(
        self, *parts: Reservoir | None, key: tuple[int, ...] = ()
    ) -> Reservoir | None:
        """Return a sample of these runs in order, or None if there is none.

        Calls with different keys, or numbers of rows, draw independent random numbers.
        """
        whole = None
        for part in filter(None, parts):
            whole = part if whole is None else whole.followed_by(part)
        return whole and self._reduced(whole, [self.seed, whole.n_seen, *key])

    def _reduced(self, whole: Reservoir, entropy: list[int]) -> Reservoir:
        table = Data(whole.X, whole.precision, whole.y, whole.weights)
        if not table.n_rows or table.n_rows <= sample_size(self.n_samples, 1, table):
            return whole
        rng = np.random.default_rng(entropy)
        options = SampleOptions(
            self.loss, self.intercept, True, self.n_samples, _WEIGHTS_OPTIONS, rng
        )
        with borrowed_threads():
            importance = weigh(table, options)
            kept, weights = positions_and_weights(
                importance.draw(importance.size, rng), table
            )
        X, y, positions = whole.X[kept], whole.y[kept], whole.positions[kept]
        return replace(whole, X=X, y=y, weights=weights, positions=positions)
