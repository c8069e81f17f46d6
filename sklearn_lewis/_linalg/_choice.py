"""The one place that chooses between the dense and the sparse basis.

Rows that are mostly zeros, or too wide for the dense basis, get the sparse one unless
their entries do not suit it. All others get the dense basis, whatever their container.
The solver for the random probes of a sketch is also chosen here.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._draw import fixed_uniform
from .._rows import Chunk, Rows, positions_within
from .._types import FEWEST_SPARSE_COLUMNS, Indices, Matrix
from ._dropped import Dropped
from ._protocols import Basis, ProvableBasis
from ._rounding import without_traces
from ._square import MOST_DENSE_COLUMNS, has_few_rows
from .dense import (
    DenseBasis,
    find_dense_basis,
    in_echelon_form,
    resolve_dense_basis,
    symmetric_power,
    with_free_intercept,
    without_stored_rounding,
)
from .sketch import ConjugateGradients, ProbeSolver, SketchedFactor
from .sparse import (
    DENSE_SHARE,
    GRAM_TERM_ROUNDINGS,
    SparseBasis,
    factor_mismatch,
    find_sparse_basis,
    resolve_sparse_basis,
    without_dense_rounding,
)

_LEAST_WORK = (
    1e7  # Below these rows times columns squared, dense products are as quick.
)

# Rows count as sparse if at most _MOST_DENSE of the columns are dense, and the others
# have at most _MOST_ENTRIES * n_columns entries a row, in a sample of _JUDGED_ROWS.
_MOST_DENSE, _MOST_ENTRIES = 1 / 2, 1 / 8
_JUDGED_ROWS = 256

# Beyond n_rows * n_columns**2 = _MOST_WORK the dense basis takes minutes. A sparse
# solver that has proven _NEAR_MISS, but not its tolerance, then ends with a warning.
_MOST_WORK, _NEAR_MISS = 1e11, 1e-5

# The most columns for which a sketch is always factored. Tall dense rows are factored
# up to MOST_DENSE_COLUMNS, since conjugate gradients take many slow steps on them.
_MOST_FACTORED = 3000

# Each round of whitening gains a factor of a million in the condition.
_MOST_WHITENINGS = 6

# The least relative part by which a column counts as in a float32 dependence. Rounding
# errors are a little correlated with any column, which gives it a smaller part.
_LEAST_ROUNDED_PART = 1e-5


@dataclass(frozen=True)
class ColumnSpace:
    """A basis of the span of some columns, and the directions that it leaves out."""

    rows: Rows  # In the chunks that the basis needs.
    basis: ProvableBasis
    dropped: Dropped  # The directions that float64 cannot tell from zero.
    # As columns, the further directions that are only the rounding of a coarser type.
    rounding: Matrix
    is_whitened: bool = False  # Whether the singular values of Y are within [0.7, 1.3].

    def rounded_combinations(self) -> tuple[Matrix, Matrix]:
        """Return two versions of `rounding`, each with one vector per dependence.

        The first is orthogonal to the basis. The second has 0 for unrelated columns.
        """
        norms = self.dropped.norms
        vectors = in_echelon_form(self.rounding, norms)
        return vectors, without_traces(vectors, norms, _LEAST_ROUNDED_PART)

    def is_identified(self) -> np.ndarray:
        """Say which columns are not zero, and in no dependence among the columns."""
        if not self.rounding.size:
            return self.basis.is_identified(self.dropped)
        whole = resolve_basis(self.rows.as_float64()).is_identified()
        return whole & ~self.rounded_combinations()[1].any(axis=1)


def find_basis(
    rows: Rows, *, warns: bool = True
) -> tuple[Rows, DenseBasis | SparseBasis]:
    """Return a basis for Lewis weights, without directions that are only rounding."""
    found = find_sparse_basis(rows, warns=warns) if is_mostly_zeros(rows) else None
    return found or (rows, find_dense_basis(rows, warns=warns))


def resolve_basis(rows: Rows, *, by_unit: bool = False) -> ColumnSpace:
    """Return a basis of every direction that is more than the columns' rounding.

    With ``by_unit``, the rows of ``Y`` may be added up within each group.
    """
    return _sparse_space(rows, rows.layout.n_columns, by_unit) or dense_space(rows)


def find_fit_basis(rows: Rows, tol: float, *, by_unit: bool) -> ColumnSpace:
    """Resolve a basis of all columns but the target, to prove a gap of ``tol``."""
    if (space := _sparse_space(rows, rows.layout.n_columns - 1, by_unit)) is not None:
        assert isinstance(space.basis, SparseBasis)
        basis = space.basis.measured(space.rows)
        is_whitened = _allows_a_proof(space.rows, basis)
        if is_whitened or rows.layout.n_columns > MOST_DENSE_COLUMNS:
            return replace(space, basis=basis, is_whitened=is_whitened)
    return find_dense_fit_basis(rows, tol)


def find_dense_fit_basis(rows: Rows, tol: float) -> ColumnSpace:
    """Find the rank of all columns but the target, and whiten them with their factors.

    The singular values are measured, unless the last Gram matrix was well conditioned
    and the rows round by too little to matter.
    """
    space = dense_space(rows.without_target())
    basis = space.basis
    assert isinstance(basis, DenseBasis)
    zeros = np.zeros(basis.rank)  # The target has no part in Y.
    basis = DenseBasis(
        np.vstack([basis.head, zeros]), np.column_stack([basis.inverse, zeros])
    )
    is_whitened = not basis.rank or not (rows.layout.is_scaled or basis.rounding > 1e-9)
    for _ in range(_MOST_WHITENINGS):
        if is_whitened:
            break
        gram = rows.reduce(basis.rounding_below(1e-4).gram)
        least, most = np.linalg.eigvalsh(gram)[[0, -1]]
        # These limits are within the squares of 0.7 and 1.3, with room for rounding.
        if not (is_whitened := 0.6 < least <= most < 1.5):
            basis = basis.then(symmetric_power(gram, -1 / 2))
            is_whitened = least > 1e-6 * most and basis.rounding < 1e-9
    basis = basis.rounding_below(tol)
    return replace(space, rows=rows, basis=basis, is_whitened=is_whitened)


def is_worth_making_dense(rows: Rows, basis: Basis, reached: float) -> bool:
    """Say whether to retry in a dense basis, after proving only ``reached``."""
    if isinstance(basis, DenseBasis):
        return False
    n_rows, n_columns = rows.layout.n_rows, rows.layout.n_columns
    is_slow = n_rows * n_columns**2 > _MOST_WORK and reached <= _NEAR_MISS
    return n_columns <= MOST_DENSE_COLUMNS and not is_slow


def probe_solver(
    rows: Rows, n_probes: int, seed: int, announce: Callable[[str], None]
) -> ProbeSolver:
    """Return the quicker way to the probes of a sketch, and announce its name."""
    n_columns = rows.layout.n_columns
    if n_columns <= _MOST_FACTORED or not (
        has_few_rows(rows, n_columns) or is_mostly_zeros(rows)
    ):
        announce("the factor of a sketch")
        return SketchedFactor(rows, n_probes, seed)
    announce("conjugate gradients on random probes")
    return ConjugateGradients(rows, n_probes, seed, is_sparse=_is_sparse_pattern(rows))


def dense_space(rows: Rows) -> ColumnSpace:
    """Return the dense basis that `resolve_basis` describes."""
    whole, dropped = resolve_dense_basis(rows.as_float64())
    as_stored = replace(dropped, rows=rows)
    basis, rounding = without_stored_rounding(whole, as_stored)
    return ColumnSpace(rows, with_free_intercept(basis, as_stored), dropped, rounding)


def _sparse_space(rows: Rows, n_columns: int, by_unit: bool) -> ColumnSpace | None:
    """Return the sparse basis that `resolve_basis` describes, if the rows suit it."""
    if not is_mostly_zeros(rows):
        return None
    found = resolve_sparse_basis(rows.as_float64(), n_columns, by_unit=by_unit)
    if found is None:
        return None
    chunked, whole, dropped = found
    as_stored = replace(dropped, rows=chunked.with_precision(rows.layout.precision))
    basis, rounding = without_dense_rounding(whole, as_stored)
    return ColumnSpace(chunked, basis, dropped, rounding)


def _allows_a_proof(rows: Rows, basis: SparseBasis) -> bool:
    """Say whether the exact ``Y`` has singular values from 0.7 to 1.3 in the metric."""
    size = rows.layout.chunk_rows
    depth = size + rows.n_merges(size) + GRAM_TERM_ROUNDINGS
    mismatch = factor_mismatch(basis.factor, depth, basis.n_terms)
    # The exact rows differ from the computed ones, on which that was measured.
    moved = basis.total_error(basis.factor)
    # `most_precise` may move them as far again. The singular values are then within
    # sqrt(1 +- mismatch) +- 2 moved, which this keeps between 0.7 and 1.3.
    return bool(mismatch + 3 * moved < 0.4)


def is_mostly_zeros(rows: Rows) -> bool:
    n_rows, n_columns = rows.layout.n_rows, rows.layout.n_columns
    if n_columns > MOST_DENSE_COLUMNS:
        return True
    is_large = (
        n_columns >= FEWEST_SPARSE_COLUMNS and n_rows * n_columns**2 >= _LEAST_WORK
    )
    return is_large and _is_sparse_pattern(rows)


def _is_sparse_pattern(rows: Rows) -> bool:
    n_rows, n_columns = rows.layout.n_rows, rows.layout.n_columns
    positions = np.unique((fixed_uniform(0, _JUDGED_ROWS) * n_rows).astype(np.intp))

    def count_entries(chunk: Chunk) -> Indices:
        return chunk[positions_within(positions, chunk.start, len(chunk))].counts()

    counts = rows.in_chunks_of(n_rows).reduce(count_entries)
    is_dense = counts > DENSE_SHARE * max(counts.max(), len(positions) / 2)
    entries = counts[~is_dense].sum() / len(positions)
    return is_dense.mean() <= _MOST_DENSE and entries <= _MOST_ENTRIES * n_columns
