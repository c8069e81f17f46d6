"""Sum ``u @ [X, 1, y]`` over sparse rows, with a bound on the error of each column.

The columns are summed as they were given, so the rounding of ``Y`` plays no part.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._rows import Chunk
from ..._types import ROUNDOFF, Vector
from ._columns import Columns
from ._products import (
    column_norms,
    inner_parts,
    inner_roundings,
    precise_inner,
    scale_rows,
    with_data,
)


@dataclass(frozen=True)
class SparseMomentSums:
    """Sums of the columns, each scaled by its `Columns.exact_scales`."""

    parts: list[Vector]  # They are added last, in extended precision.
    lost: Vector  # Bounds how far their exact sum is from the true one.

    def __add__(self, later: "SparseMomentSums") -> "SparseMomentSums":
        return SparseMomentSums(self.parts + later.parts, self.lost + later.lost)

    @classmethod
    def of(cls, columns: Columns, chunk: Chunk, u: Vector, *, is_precise: bool) -> Self:
        X, scales = chunk.X, columns.exact_scales
        X, added = with_data(X, X.data * scales[X.indices]), chunk.added()
        added *= scales[X.shape[1] :]
        if chunk.log_scale is not None:  # Only a power of two scales a row exactly.
            fractions, exponents = np.frexp(np.exp(chunk.log_scale))
            u, powers = u * fractions, np.ldexp(1.0, exponents)
            X, added = scale_rows(X, powers), scale_rows(added, powers)
        parts = [inner_parts(x, u[:, None], is_precise=is_precise) for x in (X, added)]
        norms = np.concatenate([column_norms(X), column_norms(added)])
        counts = np.minimum(columns.counts, len(chunk))
        roundings = inner_roundings(counts, is_precise=is_precise)
        lost = ROUNDOFF * roundings * norms * np.linalg.norm(u)
        return cls(list(np.concatenate(parts, axis=1)[:, :, 0]), lost)

    def total(self) -> tuple[Vector, Vector]:
        """Return the sums, and bounds on their errors."""
        stack, count = np.array(self.parts), len(self.parts)
        sums = precise_inner(stack, np.ones((count, 1)))[:, 0]
        in_adding = ROUNDOFF * inner_roundings(count) * column_norms(stack) * count**0.5
        return sums, self.lost + in_adding
