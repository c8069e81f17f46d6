"""The matrix ``B`` as conjugate gradients see it: in float32, and well scaled.

Its columns have length 1. One that is nearly constant, as a year is, nearly repeats the
intercept, and what it adds would be lost. So it is centred, which changes no form,
since the intercept has no penalty.
"""

import functools
import itertools
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._draw import fixed_uniform
from ..._rows import WORKSPACE_FLOATS, Chunk, Rows
from ..._types import Indices, Matrix, Values, Vector

# Shares of a column's squared length that its mean leaves. Below the first, it is
# centred. Below the second, it may be lost if it is not. Below the third is rounding.
_NEARLY_CONSTANT, _EASILY_LOST, _CONSTANT = 0.1, 1e-3, 1e-22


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
    """``B`` for some factors. ``powers`` bring each column's entries near 1."""

    def __init__(
        self, rows: Rows, factors: Values, root_alpha: float, powers: Vector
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
        self.ridge = (ridge * self._columns.scales).astype(np.float32)[:, None]

    def in_given_columns(self, solution: Matrix) -> Matrix:
        """Return the directions that do to the given rows what these do to ``B``'s."""
        directions = self._columns.scales[:, None] * solution
        if self._rows.layout.has_intercept:
            intercept = self._rows.layout.n_features
            directions[intercept] -= self._columns.centres @ directions
        return directions

    def gradient(self, solution: Matrix, seed: int | None = None) -> Matrix:
        """Return ``B' (B @ solution - S)``. With no seed, the signs ``S`` are 0."""
        columns, n_probes = self._columns, solution.shape[1]

        def on_block(start: int, B: Any) -> Matrix:
            left = B @ solution
            if seed is not None:
                left -= _signs(start, len(left), n_probes, seed)
            return B.T @ left

        def on_chunk(chunk: Chunk, factors: Vector) -> Matrix:
            blocks = columns.blocks(chunk, factors, np.float32)
            return functools.reduce(operator.iadd, itertools.starmap(on_block, blocks))

        total = self._rows.reduce(on_chunk, self._factors)
        if self.ridge.any():
            left = self.ridge * solution
            if seed is not None:
                left -= _signs(self._rows.layout.n_rows, len(left), n_probes, seed)
            left *= self.ridge
            total += left
        return total


def _inverse(lengths: Vector) -> Vector:
    return np.where(lengths > 0, 1 / lengths, 0)


def _signs(start: int, n_rows: int, n_probes: int, seed: int) -> np.ndarray:
    """Return random signs for the rows from this position on."""
    n_words = -(-n_probes // 32)
    uniform = fixed_uniform(seed + n_words * start, n_words * n_rows)
    words = (uniform * 2.0**32).astype("<u4").reshape(n_rows, n_words)
    bits = np.unpackbits(words.view(np.uint8), axis=1, count=n_probes)
    return 2 * bits.view(np.int8) - 1
