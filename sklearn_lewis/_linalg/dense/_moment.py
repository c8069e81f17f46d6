"""Sum ``Y'u`` over dense rows, and bound its norm with the rounding allowed for.

There are two orders. Summing the given columns and then whitening the sum spares
forming ``Y``, but the basis magnifies what the sum has lost. Whitening first does not.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._rows import Chunk, Rows, as_array, precise_product, precise_product_error
from ..._types import ROUNDOFF, Matrix, Vector
from .._protocols import LARGEST_SINGULAR, SECOND_ORDER

# The rows in one partial sum. Short sums keep the bound on their rounding small.
_SUM_BLOCK = 128

# The roundings of a term of Y'u: its row's factor, the product, and the addition of the
# last block. A product in extended precision rounds its result twice more.
_TERM_ROUNDINGS = 5


@dataclass(frozen=True)
class DenseMomentSums:
    """One row of sums. `of_given_columns` adds a row of sums of absolute terms."""

    sums: Matrix

    def __add__(self, later: "DenseMomentSums") -> "DenseMomentSums":
        return DenseMomentSums(self.sums + later.sums)

    @classmethod
    def of_given_columns(cls, chunk: Chunk, u: Vector) -> Self:
        u = chunk.scaled(u.copy())
        sums = [_blocked_sum(u, part) for part in (as_array(chunk.X), chunk.added())]
        sizes = chunk.sizes().weighted_sum(np.abs(u))
        return cls(np.stack([np.concatenate(sums), sizes]))

    @classmethod
    def of_whitened_rows(cls, Y: Matrix, u: Vector, *, is_precise: bool) -> Self:
        if is_precise:
            return cls(precise_product(u[None], Y))
        return cls(_blocked_sum(u, Y)[None])

    def bound_given(self, head: Matrix, rows: Rows) -> tuple[float, float]:
        """Whiten sums `of_given_columns` by ``head``, and return their `_bounds`."""
        moment, terms = self.sums[0] @ head, self.sums[1] @ np.abs(head)
        share = _plain_sum_error(rows) + len(head) * ROUNDOFF
        return _bounds(moment, share * float(np.linalg.norm(terms)))

    def bound_whitened(
        self, row_error: float, dual_length: float, rows: Rows, *, is_precise: bool
    ) -> tuple[float, float]:
        """Return `_bounds` for sums `of_whitened_rows`, each off by ``row_error``."""
        moment, rank = self.sums[0], self.sums.shape[1]
        share = _precise_sum_error(rows, rank) if is_precise else _plain_sum_error(rows)
        # The terms are at most |Y| |u|, in the Frobenius norm of Y.
        terms = LARGEST_SINGULAR * rank**0.5 * dual_length
        return _bounds(moment, (row_error + share) * terms)


def _blocked_sum(u: Vector, Y: Matrix) -> Vector:
    count = len(u) // _SUM_BLOCK
    size = count * _SUM_BLOCK
    stack = Y[:size].reshape(count, _SUM_BLOCK, Y.shape[1])
    blocks = u[:size].reshape(count, 1, _SUM_BLOCK) @ stack
    return blocks.sum(axis=(0, 1)) + u[size:] @ Y[size:]


def _plain_sum_error(rows: Rows) -> float:
    """Bound the rounding of `_blocked_sum` over all chunks, as a share of its terms."""
    size = rows.layout.chunk_rows
    depth = rows.n_merges(size) + _TERM_ROUNDINGS
    return (depth + _SUM_BLOCK + size // _SUM_BLOCK) * ROUNDOFF


def _precise_sum_error(rows: Rows, rank: int) -> float:
    size = rows.layout.chunk_rows
    depth = rows.n_merges(size) + _TERM_ROUNDINGS
    # Balancing doubles the largest term at most, and each column errs by that.
    return depth * ROUNDOFF + 2 * rank**0.5 * precise_product_error(size)


def _bounds(moment: Vector, error: float) -> tuple[float, float]:
    """Return the bound on the norm, and the part of it that allows for rounding."""
    norm = float(np.linalg.norm(moment))
    return SECOND_ORDER * (norm + error), SECOND_ORDER * error
