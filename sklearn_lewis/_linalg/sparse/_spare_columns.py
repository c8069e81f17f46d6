"""Find the sparse columns that the others explain, wholly or nearly.

A *dependent* column is left out. A *weak* one would harm the condition of the sparse
Gram matrix, so it joins the dense columns, which are made orthonormal.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._draw import fixed_uniform
from ..._rows import Chunk, Rows
from ..._types import Indices, Matrix, Vector
from .._square import MOST_DENSE_COLUMNS, TooWideError
from ..dense import column_noise
from ._block import SparseBlock
from ._columns import Columns
from ._factor import SparseFactor, SparseGram
from ._null import null_steps, pivots_of

# Limits on a column's 1 - R**2 on those before it. Below 1e-6 it is tested on the rows,
# and is either dependent or weak. If too many are weak, 1e-10 is tried, which is the
# least that a Gram matrix shows.
_SUSPECT_SHARES = (1e-6, 1e-10)

# Up to _MOST_CHEAP more columns count as weak, if their 1 - R**2 is below _WEAK_SHARE.
_WEAK_SHARE, _MOST_CHEAP = 2e-3, 4

# _MOST_WEAK columns can always be made dense, and more within _MOST_WEAK_FLOATS.
_MOST_WEAK, _MOST_WEAK_FLOATS = 40, 2e8

_N_PROBES = 2
_TESTED_AT_ONCE = 32

_NONE = np.empty(0, dtype=np.intp)


@dataclass(frozen=True)
class SpareColumns:
    """Positions among the sparse columns after the levels, and factors without them."""

    dependent: Indices
    weak: Indices
    independent: (
        SparseFactor  # Of the columns that the dependent ones are combinations of.
    )
    kept: SparseFactor  # Of those that stay sparse.


def find_spare_columns(rows: Rows, columns: Columns) -> SpareColumns | None:
    """Return the spare columns, or None if so many are weak that dense is better."""
    gram = rows.reduce(partial(_sparse_gram, columns))
    if not gram.corner.size:
        return SpareColumns(
            _NONE, _NONE, factor := SparseFactor(gram, ridge=0.0), factor
        )
    for least_share in _SUSPECT_SHARES:
        order, shares = pivots_of(gram, least_share)
        suspects = np.sort(order[len(shares) :])
        independent = SparseFactor(replace(gram, unused=suspects), ridge=0.0)
        is_dependent = _are_dependent(rows, columns, independent)
        weak = suspects[~is_dependent]
        if len(weak) <= most_weak_columns(rows):
            break
    else:
        if rows.layout.n_columns <= MOST_DENSE_COLUMNS:
            return None
        raise _too_many_weak(rows, columns.sparse[columns.n_levels + weak])

    cheap, kept = order[: len(shares)][shares < _WEAK_SHARE][-_MOST_CHEAP:], independent
    if len(cheap):
        kept = SparseFactor(
            replace(gram, unused=np.union1d(suspects, cheap)), ridge=0.0
        )
    return SpareColumns(
        suspects[is_dependent], np.append(weak, cheap), independent, kept
    )


def _sparse_gram(columns: Columns, chunk: Chunk) -> SparseGram:
    no_dense = np.empty((len(chunk), 0))
    return SparseBlock(columns.sparse_part(chunk), no_dense, _NONE).gram()


def most_weak_columns(rows: Rows) -> float:
    """Return how many sparse columns are worth making dense, for their condition."""
    affordable = _MOST_WEAK_FLOATS / rows.layout.n_rows
    return max(_MOST_WEAK, min(affordable, rows.layout.n_columns / 4))


def _too_many_weak(rows: Rows, positions: Indices) -> TooWideError:
    return TooWideError(
        f"The sparse columns {rows.layout.names.describe(positions)} nearly repeat "
        "others, and are too many to be made dense. Centre a number, such as a "
        "timestamp, before you multiply it by dummies. Or drop them."
    )


def _are_dependent(rows: Rows, columns: Columns, factor: SparseFactor) -> np.ndarray:
    """Test each unused column on the rows, since a Gram matrix loses what is left."""
    unused, norms = factor.gram.unused, np.sqrt(factor.gram.diagonal())
    if not len(unused):
        return np.ones(0, dtype=bool)
    in_table, largest = np.zeros(len(columns.counts)), columns.largest[columns.sparse]
    in_table[columns.sparse] = norms * largest
    noise = column_noise(rows, in_table, columns.n_terms)[columns.sparse] / largest

    def vanish(chosen: Indices, amounts: Matrix) -> np.ndarray:
        amounts = amounts / norms[factor.n_levels + chosen, None]
        return _vanish(
            rows, columns, factor, null_steps(factor, chosen, amounts), noise
        )

    # Two random sums of all the columns spare most tables a test of each.
    amounts = 1 + fixed_uniform(0, len(unused) * _N_PROBES).reshape(-1, _N_PROBES)
    if vanish(unused, amounts).all():
        return np.ones(len(unused), dtype=bool)
    batches = np.array_split(unused, -(-len(unused) // _TESTED_AT_ONCE))
    return np.concatenate([vanish(batch, np.eye(len(batch))) for batch in batches])


def _vanish(
    rows: Rows, columns: Columns, factor: SparseFactor, steps: Matrix, noise: Vector
) -> np.ndarray:
    """Say which combinations of sparse columns are within those columns' noise."""

    def on_chunk(chunk: Chunk, steps: Matrix) -> tuple[Vector, Matrix]:
        block = columns.sparse_part(chunk)
        left = block.csr @ steps
        return np.einsum("ij,ij->j", left, left), block.transposed @ left

    for _ in range(2):  # The second time without the error of the first combinations.
        squares, moments = rows.reduce(partial(on_chunk, steps=steps))
        change = factor.solve(moments)
        squares -= np.einsum("ij,ij->j", moments, change)
        steps = steps - change
        is_noise = np.abs(squares) <= np.square(noise * steps.T).sum(axis=1)
        if is_noise.all():
            break
    return is_noise
