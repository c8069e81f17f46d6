"""Probes for any number of columns, by conjugate gradients.

For a matrix ``S`` of random signs, ``G^-1 B' S`` has the covariance ``G^-1``. All its
columns are solved for at once, in float32, with the columns of ``B`` at length 1.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ..._draw import fixed_uniform
from ..._rows import WORKSPACE_FLOATS, Chunk, Rows, column_scales
from ..._types import Matrix, Values, Vector
from ._probes import Probes

# Each chunk returns a matrix as large as the probes, so it must be long.
_FEWEST_CHUNK_ROWS = 16_384

_MOST_STEPS = 500

# The steps end once the last third of them has added this share of the leverage. Single
# steps would not do, since they gain little long before the end on a hard table.
_LEAST_GAIN, _LAST_SHARE = 1e-3, 1 / 3

_SINGLE_NOISE = 1e-6  # As a share of the columns, less leverage is lost in rounding.


class ConjugateGradients:
    """A `ProbeSolver` that costs one product with ``X' X`` per step."""

    def __init__(self, rows: Rows, n_probes: int, seed: int) -> None:
        layout = rows.layout
        size = min(max(_FEWEST_CHUNK_ROWS, layout.n_columns), -(-layout.n_rows // 2))
        self._rows, self._seed = rows.in_chunks_of(size), seed
        # Each solve starts from the last.
        self._solution = np.zeros((layout.n_columns, n_probes), dtype=np.float32)
        self._powers = column_scales(rows)
        self._rank = 0.0  # Of B, as estimated by the gains from a start of 0.

    def solve(
        self, factors: Values, root_alpha: float, may_go_on: Callable[[], bool]
    ) -> Probes:
        system = _System(self._rows, factors, root_alpha, self._powers)
        is_solved = self._iterate(system, may_go_on)
        n_columns, n_probes = self._solution.shape
        return Probes(
            matrix=(system.scales / np.sqrt(n_probes))[:, None] * self._solution,
            scales=system.scales,
            null=np.empty((n_columns, 0)),
            rank=int(np.count_nonzero(system.scales)),
            is_rank_known=False,
            variance=2 / n_probes,
            is_solved=is_solved,
        )

    def _iterate(self, system: "_System", may_go_on: Callable[[], bool]) -> bool:
        """Improve the solution in place, and say whether it has converged."""
        solution, is_first = self._solution, not self._rank
        gradient = system.gradient(solution, self._seed)
        direction, energy = -gradient, _column_products(gradient, gradient)
        gains: list[float] = []  # In the sum of the leverages of all rows of B.
        while len(gains) < _MOST_STEPS:
            product = system.gradient(direction)
            curvature = _column_products(direction, product)
            length = np.where(curvature > 0, energy / curvature, 0)
            gradient += np.multiply(product, length, out=product)
            solution += np.multiply(direction, length, out=product)
            del product
            gains.append(float(np.mean(length * energy)))
            self._rank += gains[-1] * is_first
            if self._has_converged(gains, system):
                return True
            if not may_go_on():
                break
            previous, energy = energy, _column_products(gradient, gradient)
            direction *= np.where(previous > 0, energy / previous, 0)
            direction -= gradient
        return False

    def _has_converged(self, gains: list[float], system: "_System") -> bool:
        recent = sum(gains[-max(round(_LAST_SHARE * len(gains)), 2) :])
        if recent > _LEAST_GAIN * self._rank:
            return False
        squares = np.einsum("ij,ij->i", self._solution, self._solution)
        in_ridge = squares @ system.ridge[:, 0] ** 2 / self._solution.shape[1]
        leverage = max(self._rank - in_ridge, _SINGLE_NOISE * self._rank)
        return bool(recent <= _LEAST_GAIN * leverage)


class _System:
    """``B``, with its columns scaled to length 1."""

    def __init__(
        self, rows: Rows, factors: Values, root_alpha: float, powers: Vector
    ) -> None:
        def squares(chunk: Chunk, factors: Vector) -> Vector:
            parts = _blocks(chunk, factors, powers, np.float64)
            return sum((np.ones(B.shape[0]) @ (B * B) for _, B in parts), 0 * powers)

        self._rows, self._factors, layout = rows, factors, rows.layout
        lengths = np.sqrt(rows.reduce(squares, factors)) / np.where(powers, powers, 1)
        ridge = root_alpha * (np.arange(layout.n_columns) < layout.n_features)
        lengths = np.hypot(lengths, ridge)
        self.scales = np.where(lengths > 0, 1 / lengths, 0)
        self.ridge = (ridge * self.scales).astype(np.float32)[:, None]

    def gradient(self, solution: Matrix, seed: int | None = None) -> Matrix:
        """Return ``B' (B @ solution - S)``. With no seed, the signs ``S`` are 0."""
        scales, n_probes = self.scales, solution.shape[1]

        def on_block(start: int, B: Any) -> Matrix:
            left = B @ solution
            if seed is not None:
                left -= _signs(start, len(left), n_probes, seed)
            return B.T @ left

        def on_chunk(chunk: Chunk, factors: Vector) -> Matrix:
            blocks = _blocks(chunk, factors, scales, np.float32)
            return functools.reduce(operator.iadd, itertools.starmap(on_block, blocks))

        total = self._rows.reduce(on_chunk, self._factors)
        if self.ridge.any():
            left = self.ridge * solution
            if seed is not None:
                left -= _signs(self._rows.layout.n_rows, len(left), n_probes, seed)
            left *= self.ridge
            total += left
        return total


def _blocks(
    chunk: Chunk, factors: Vector, scales: Vector, dtype: type
) -> Iterator[tuple[int, Any]]:
    """Yield the position and the rows of each block of ``B``, in this type."""
    if sparse.issparse(chunk.X):
        B = chunk.matrix() if chunk.n_columns > chunk.X.shape[1] else chunk.X
        data = B.data * scales[B.indices] * np.repeat(factors, np.diff(B.indptr))
        parts = data.astype(dtype), B.indices, B.indptr
        yield chunk.start, sparse.csr_array(parts, shape=B.shape)
        return
    size = max(WORKSPACE_FLOATS // chunk.n_columns, 64)
    for first in range(0, len(chunk), size):
        B = chunk[first : first + size].dense() * scales
        B *= factors[first : first + size, None]
        yield chunk.start + first, B.astype(dtype, copy=False)


def _signs(start: int, n_rows: int, n_probes: int, seed: int) -> np.ndarray:
    """Return random signs for the rows from this position on."""
    n_words = -(-n_probes // 32)
    uniform = fixed_uniform(seed + n_words * start, n_words * n_rows)
    words = (uniform * 2.0**32).astype("<u4").reshape(n_rows, n_words)
    bits = np.unpackbits(words.view(np.uint8), axis=1, count=n_probes)
    return 2 * bits.view(np.int8) - 1


def _column_products(left: Matrix, right: Matrix) -> Vector:
    return np.einsum("ij,ij->j", left, right)
