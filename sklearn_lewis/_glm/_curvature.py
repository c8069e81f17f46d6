"""The Hessian of a loss at one point, and the three sources of it.

The gradient always comes from all rows, so the fit is exact whatever the source is.
Only the number of passes depends on that.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from .._linalg import SparseFactor, SparseGram
from .._objective import SmoothLoss
from .._rows import Chunk, persist
from .._types import TINY, Matrix, Values, Vector
from ._passes import (
    Passes,
    PassSums,
    Query,
    RowValues,
    as_float,
    losses_at,
    predict,
    prediction_pairs,
    row_curvatures,
    weighted_sums,
)

# A ridge, as a share of the diagonal, that keeps collinear columns from drifting.
RIDGE = 1e-13
_LEAST_LEFT = 1e-9  # The ridge of a column that the levels of a category explain.

_MOST_DENSE_UNKNOWNS = 2000  # The most for which all classes share one dense Hessian.


class Curvature(Protocol):
    """A Hessian ``H``. Its vectors have the shape of a point."""

    @property
    def is_factored(self) -> bool:
        """Whether `inverse` is exact, and not only a preconditioner."""

    def times(self, vector: Matrix) -> Matrix: ...

    @property
    def diagonal(self) -> Matrix: ...

    def inverse(self, ridge: Matrix, is_free: np.ndarray) -> Callable[[Matrix], Matrix]:
        """Invert ``H + diag(ridge)`` on the free coordinates. The others get 0."""

    def scaled(self, factor: float) -> "Curvature": ...


class Reading(NamedTuple):
    """The answer to a `Query`."""

    gradient: Matrix
    by_coef: Matrix
    value: float
    summed: Any
    curvature: Curvature | None


class CurvatureSource(Protocol):
    """Answers queries, with one read of all rows for their gradients."""

    def read(self, queries: Sequence[Query]) -> list[Reading]: ...


@dataclass(frozen=True)
class GramCurvature:
    """A Hessian in blocks: one Gram matrix for each pair of linear predictions."""

    blocks: dict[tuple[int, int], SparseGram]
    shape: tuple[int, int]  # Of a point.

    @classmethod
    def of(cls, loss: SmoothLoss, sums: PassSums) -> "GramCurvature | None":
        if not sums.grams:
            return None
        blocks = dict(zip(prediction_pairs(loss), sums.grams, strict=True))
        (count, size), first = sums.gradient.shape, sums.grams[0]
        if (
            len(blocks) > count
            and not len(first.levels)
            and count * size <= _MOST_DENSE_UNKNOWNS
        ):
            whole = np.empty((count, size, count, size))
            for (j, k), gram in blocks.items():
                whole[j, :, k] = whole[k, :, j] = gram.corner
            blocks = {(0, 0): SparseGram.of_dense(whole.reshape(count * size, -1))}
        return cls(blocks, (count, size))

    @functools.cached_property
    def _on_diagonal(self) -> list[SparseGram]:
        return [gram for (j, k), gram in self.blocks.items() if j == k]

    @property
    def is_factored(self) -> bool:
        return len(self._on_diagonal) == len(self.blocks) and not _is_wide(
            self.blocks[0, 0]
        )

    def _by_block(self, vector: np.ndarray) -> np.ndarray:
        return vector.reshape(len(self._on_diagonal), -1)

    def times(self, vector: Matrix) -> Matrix:
        parts = self._by_block(vector)
        product = np.zeros(parts.shape)
        for (j, k), gram in self.blocks.items():
            product[j] += gram @ parts[k]
            if j != k:
                product[k] += gram @ parts[j]
        return product.reshape(self.shape)

    @functools.cached_property
    def diagonal(self) -> Matrix:
        return np.array([own.diagonal() for own in self._on_diagonal]).reshape(
            self.shape
        )

    def inverse(self, ridge: Matrix, is_free: np.ndarray) -> Callable[[Matrix], Matrix]:
        by_block = map(self._by_block, (ridge, is_free))
        inverses = list(map(gram_inverse, self._on_diagonal, *by_block))

        def solve(target: Matrix) -> Matrix:
            solved = map(operator.call, inverses, self._by_block(target))
            return np.array(list(solved)).reshape(self.shape)

        return solve

    def scaled(self, factor: float) -> "GramCurvature":
        blocks = {pair: gram * factor for pair, gram in self.blocks.items()}
        return replace(self, blocks=blocks)


def _is_wide(gram: SparseGram) -> bool:
    return sparse.issparse(gram.corner)


def gram_inverse(
    gram: SparseGram, ridge: Vector, is_free: np.ndarray
) -> Callable[[Vector], Vector]:
    """Eliminate the levels. Factor the rest, or if it is wide keep its diagonal."""
    if not _is_wide(gram):
        return SparseFactor(gram.restricted(ridge, is_free), RIDGE).solve
    n_levels, cross, diagonal = len(gram.levels), gram.cross, gram.diagonal() + ridge
    of_levels, transposed = _inverses(diagonal, is_free)[:n_levels], cross.T
    left = np.abs(diagonal[n_levels:] - of_levels @ cross.power(2))
    of_rest = _inverses(left + _LEAST_LEFT * diagonal[n_levels:], is_free[n_levels:])

    def solve(target: Vector) -> Vector:
        first = of_levels * target[:n_levels]
        rest = of_rest * (target[n_levels:] - transposed @ first)
        return np.concatenate([first - of_levels * (cross @ rest), rest])

    return solve


def _inverses(diagonal: Matrix, is_free: np.ndarray) -> Matrix:
    return np.where(is_free & (diagonal > TINY), 1 / diagonal, 0)


@dataclass(frozen=True)
class ExactSource:
    """Gram matrices of all rows, from the read that gives the gradient."""

    passes: Passes

    def read(self, queries: Sequence[Query]) -> list[Reading]:
        pairs = zip(queries, self.passes.read(queries, with_grams=True), strict=True)
        return [
            Reading(*sums[:-1], GramCurvature.of(own.loss, sums)) for own, sums in pairs
        ]


@dataclass(frozen=True)
class SampledSource:
    """Gram matrices of a weighted sample, unless a fit finds them too rough."""

    all_rows: ExactSource
    sample: ExactSource

    def read(self, queries: Sequence[Query]) -> list[Reading]:
        is_sampled = [own.needs_curvature and not own.is_exact for own in queries]
        pairs = list(zip(queries, is_sampled, strict=True))
        readings = self.all_rows.read(
            [
                own._replace(needs_curvature=False) if is_so else own
                for own, is_so in pairs
            ]
        )
        if chosen := np.flatnonzero(is_sampled).tolist():
            found = self.sample.read(
                [queries[index]._replace(needs_value=False) for index in chosen]
            )
            for index, own in zip(chosen, found, strict=True):
                readings[index] = readings[index]._replace(curvature=own.curvature)
        return readings


@dataclass(frozen=True)
class TiltedSource:
    """The loss of another source, plus ``constant + tilt . point``."""

    source: CurvatureSource
    tilt: Matrix
    constant: float

    @classmethod
    def to_match(
        cls, source: CurvatureSource, query: Query, value: float, gradient: Matrix
    ) -> "TiltedSource":
        """Return the source that gives this answer to a query."""
        (reading,) = source.read([query])
        tilt = gradient - reading.gradient
        constant = value - reading.value - float(np.vdot(tilt, query.point))
        return cls(source, tilt, constant)

    def read(self, queries: Sequence[Query]) -> list[Reading]:
        return [
            own._replace(
                gradient=own.gradient + self.tilt,
                value=own.value
                + self.constant
                + float(np.vdot(self.tilt, query.point)),
            )
            for query, own in zip(queries, self.source.read(queries), strict=True)
        ]


@dataclass(frozen=True)
class RowCurvature:
    """The curvature of each row. A product with the Hessian reads all rows."""

    passes: Passes
    by_row: Values  # A column for each prediction, and as many again for any coupling.
    squares: Matrix  # The Hessian's diagonal.
    factor: float = 1.0
    is_factored = False

    @classmethod
    def at(cls, passes: Passes, query: Query) -> "RowCurvature":
        coordinates, loss = passes.coordinates, query.loss
        coef, count = coordinates.coefficients(query.point), loss.n_predictions

        def per_row(chunk: Chunk, values: RowValues) -> Matrix:
            losses = losses_at(loss, coef, chunk, values)
            parts = row_curvatures(query, losses, values.weights_in(query.fold))
            return np.concatenate([part for part in parts if part is not None]).T

        def squares(chunk: Chunk, _: RowValues, by_row: Matrix) -> Matrix:
            if coordinates.columns is None:
                return by_row[:, :count].T @ np.square(coordinates.dense_rows(chunk))
            rows = coordinates.sparse_rows(chunk)
            return by_row[:, :count].T @ chunk.remember(
                "squares", coordinates, rows.squared
            )

        by_row = persist(passes.map(per_row, count * (1 + (loss.link == "softmax"))))
        return cls(passes, by_row, passes.reduce(squares, by_row))

    def times(self, vector: Matrix) -> Matrix:
        coef, count = self.passes.coordinates.coefficients(vector), len(vector)

        def on_chunk(chunk: Chunk, _: RowValues, by_row: Matrix) -> Matrix:
            X, curvatures, coupling = (
                as_float(chunk.X),
                by_row.T[:count],
                by_row.T[count:],
            )
            moves = predict(X, coef)
            if not len(coupling):
                return weighted_sums(
                    chunk, X, np.multiply(moves, curvatures, out=moves)
                )
            coupled = coupling * moves
            from_others = coupling * (coupled.sum(axis=0) - coupled)
            return weighted_sums(chunk, X, curvatures * moves - from_others)

        by_coef = self.passes.reduce(on_chunk, self.by_row)
        return self.factor * self.passes.coordinates.gradient(by_coef)

    @functools.cached_property
    def diagonal(self) -> Matrix:
        return self.factor * self.squares

    def inverse(self, ridge: Matrix, is_free: np.ndarray) -> Callable[[Matrix], Matrix]:
        return functools.partial(np.multiply, _inverses(self.diagonal + ridge, is_free))

    def scaled(self, factor: float) -> "RowCurvature":
        return replace(self, factor=self.factor * factor)


@dataclass(frozen=True)
class IterativeSource:
    """No matrix at all, for columns or classes that are too many to factor."""

    passes: Passes

    def read(self, queries: Sequence[Query]) -> list[Reading]:
        pairs = zip(queries, self.passes.read(queries, with_grams=False), strict=True)
        return [
            Reading(
                *sums[:-1],
                RowCurvature.at(self.passes, own) if own.needs_curvature else None,
            )
            for own, sums in pairs
        ]
