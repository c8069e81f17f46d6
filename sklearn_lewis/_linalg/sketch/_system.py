"""The matrix ``B`` as conjugate gradients see it: well scaled, and mostly in float32.

``B`` has the rows times their factors, and below them those of a ridge penalty. Its
columns are scaled to length 1. One that is nearly constant, as a year is, nearly
repeats the intercept, and what it adds would be lost. So it is centred, which changes
no leverage, since the intercept has no penalty.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._draw import fixed_uniform
from ..._rows import WORKSPACE_FLOATS, Chunk, Rows, reduce_values
from ..._types import Indices, Matrix, Values, Vector
from .._rounding import log_term_sums

# Limits on a column's variance over its mean square. A nearly constant column is
# centred. One that is easily lost is reported if there is no intercept to centre it by.
# A constant one varies by rounding alone.
_NEARLY_CONSTANT, _EASILY_LOST, _CONSTANT = 0.1, 1e-3, 1e-22

# The least squared length of a direction that gradients in float32 and float64 show.
_WEAKEST_SINGLE, _WEAKEST_DOUBLE = 1e-11, 1e-18


@dataclass(frozen=True)
class _ColumnMap:
    """Subtracts its centre from each column, and then multiplies it by its scale."""

    scales: Vector
    centres: Vector

    def blocks(
        self, chunk: Chunk, factors: Vector, dtype: type = np.float64
    ) -> Iterator[tuple[int, Any]]:
        """Yield the position and the rows of each block of ``B``, in this type."""
        if sparse.issparse(chunk.X):
            yield chunk.start, self._sparse_block(chunk, factors, dtype)
            return
        size = max(WORKSPACE_FLOATS // chunk.n_columns, 64)
        for first in range(0, len(chunk), size):
            B = chunk[first : first + size].dense() - self.centres
            B *= self.scales
            B *= factors[first : first + size, None]
            yield chunk.start + first, B.astype(dtype, copy=False)

    def _sparse_block(self, chunk: Chunk, factors: Vector, dtype: type) -> Any:
        B = chunk.matrix() if chunk.n_columns > chunk.X.shape[1] else chunk.X
        if self.centres.any():  # Those columns are nearly full already.
            ones = sparse.csr_array(np.ones((len(chunk), 1)))
            B = B - ones @ sparse.csr_array(self.centres[None])
        data = B.data * self.scales[B.indices] * np.repeat(factors, np.diff(B.indptr))
        return sparse.csr_array((data.astype(dtype), B.indices, B.indptr), B.shape)

    def sums(self, rows: Rows, factors: Values) -> Matrix:
        """Return the weighted sums of the columns and of their squares."""

        def on_block(chunk: Chunk, factors: Vector, start: int, B: Any) -> Matrix:
            own = factors[start - chunk.start :][: B.shape[0]]
            return np.stack([own @ B, np.ones(len(own)) @ (B * B)])

        def on_chunk(chunk: Chunk, factors: Vector) -> Matrix:
            parts = (
                on_block(chunk, factors, *one) for one in self.blocks(chunk, factors)
            )
            return functools.reduce(operator.iadd, parts)

        return rows.reduce(on_chunk, factors)


class ScaledSystem:
    """The scaled ``B`` for one set of row factors.

    ``powers`` bring each column's entries near 1, and ``typical`` is their usual size.
    """

    def __init__(
        self,
        rows: Rows,
        factors: Values,
        root_alpha: float,
        powers: Vector,
        typical: Vector,
    ) -> None:
        self._rows, self._factors, layout = rows, factors, rows.layout
        ridge = root_alpha * (np.arange(layout.n_columns) < layout.n_features)
        units, as_given = np.where(powers, powers, 1), _ColumnMap(powers, 0 * powers)
        sums, squares = as_given.sums(rows, factors)
        means = sums / float((factors * factors).sum())
        self.given_scales = _inverse(np.hypot(np.sqrt(squares) / units, ridge))

        is_flat = squares - means * sums < _NEARLY_CONSTANT * squares
        centred = replace(as_given, centres=np.where(is_flat, means / units, 0))
        if layout.has_intercept:
            centred.centres[layout.n_features] = 0
        left = centred.sums(rows, factors)[1] if centred.centres.any() else squares
        left = np.where(left > _CONSTANT * squares, left, 0)
        scales = _inverse(np.hypot(np.sqrt(left) / units, ridge))
        self.uncentred: Indices = np.empty(0, dtype=np.intp)
        if layout.has_intercept:
            self._columns = replace(centred, scales=scales)
        else:
            self._columns = replace(as_given, scales=self.given_scales)
            is_weak = self.given_scales**2 < _EASILY_LOST * scales**2
            self.uncentred = np.flatnonzero(is_weak & (left > 0))
        ridge *= self._columns.scales
        # A row of typical entries that alone carries a direction gives it at least this
        # squared length. It is least if the direction combines all columns.
        entries = (typical * self._columns.scales)[left > 0] * _typical_factor(factors)
        weakest = max(1 / np.sum(np.maximum(entries**-2.0, 1)), _WEAKEST_DOUBLE)
        self.least_curvatures = np.maximum(ridge**2, weakest)
        is_mild = np.sum(1 / self.least_curvatures) < 1 / _WEAKEST_SINGLE
        self.dtype: Any = np.float32 if is_mild else np.float64
        self.ridge: Any = ridge.astype(self.dtype)[:, None]

    def in_given_columns(self, solution: Matrix) -> Matrix:
        """Return the directions that do to the given rows what these do to ``B``'s."""
        directions = self._columns.scales[:, None] * solution
        if self._rows.layout.has_intercept:
            intercept = self._rows.layout.n_features
            directions[intercept] -= self._columns.centres @ directions
        return directions

    def gram_times(self, directions: Matrix) -> Matrix:
        """Return ``B' B @ directions``."""
        return self.gradient(directions, None, 0)

    def gradient(self, solution: Matrix, seed: int | None, n_probes: int) -> Matrix:
        """Return ``B' (B @ solution - S)`` for random signs ``S``, or 0 if no seed."""

        def residuals(start: int, products: Matrix) -> Matrix:
            if seed is not None:
                signs = _signs(start, len(products), n_probes, seed)
                products -= signs[:, : products.shape[1]]
            return products

        total = self._over_blocks(lambda start, B: B.T @ residuals(start, B @ solution))
        if self.ridge.any():
            left = residuals(self._rows.layout.n_rows, self.ridge * solution)
            left *= self.ridge
            total += left
        return total

    def count_missed(self, probes: Matrix, moves: Matrix, least: float) -> Vector:
        """Count the rows whose mean square along the moves is above two limits.

        Return one count for ``least``, and one for the mean square along the probes.
        """

        def on_block(start: int, B: Any) -> Vector:
            found, missed = (np.square(B @ own).mean(axis=1) for own in (probes, moves))
            return np.array([np.sum(missed > least), np.sum(missed > found)])

        return self._over_blocks(on_block)

    def _over_blocks(self, function: Callable[[int, Any], Any]) -> Any:
        """Add up ``function(start, block)`` over the rows of ``B`` but the ridge's."""
        columns, dtype = self._columns, self.dtype

        def on_chunk(chunk: Chunk, factors: Vector) -> Any:
            blocks: Iterable[tuple[int, Any]] = columns.blocks(chunk, factors, dtype)
            if sparse.issparse(chunk.X):  # Building it takes as long as many products.
                blocks = chunk.remember("B", columns, functools.partial(list, blocks))
            return functools.reduce(operator.iadd, itertools.starmap(function, blocks))

        return self._rows.reduce(on_chunk, self._factors)


def _typical_factor(factors: Values) -> float:
    """Return the geometric mean of the factors that are not 0."""
    sums = reduce_values(lambda _, block: log_term_sums(block[:, None]), factors)
    return float(np.exp(sums[0, 0] / max(sums[1, 0], 1)))


def _inverse(lengths: Vector) -> Vector:
    return np.where(lengths > 0, 1 / lengths, 0)


def _signs(start: int, n_rows: int, n_probes: int, seed: int) -> np.ndarray:
    """Return random signs for the rows from this position on."""
    n_words = -(-n_probes // 32)
    uniform = fixed_uniform(seed + n_words * start, n_words * n_rows)
    words = (uniform * 2.0**32).astype("<u4").reshape(n_rows, n_words)
    bits = np.unpackbits(words.view(np.uint8), axis=1, count=n_probes)
    return 2 * bits.view(np.int8) - 1
