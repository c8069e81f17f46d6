"""The linear algebra of the solvers, for dense and for sparse rows."""

from ._central_path import Direction, PairedSystem, mehrotra_step
from ._centring import centred_effects
from ._choice import (
    ColumnSpace,
    dense_space,
    find_basis,
    find_dense_fit_basis,
    find_fit_basis,
    is_mostly_zeros,
    is_worth_making_dense,
    probe_solver,
    resolve_basis,
)
from ._dropped import Dropped, Remainders
from ._protocols import (
    LEAST_SINGULAR,
    Basis,
    Block,
    Factor,
    Gram,
    MomentSums,
    ProvableBasis,
    stacked,
)
from ._ridge import dense_ridge_basis, sparse_penalty_rows, sparse_ridge_basis
from ._rounding import without_traces
from ._square import (
    MOST_DENSE_COLUMNS,
    TooWideError,
    check_dense_width,
    has_few_rows,
    regularised_cholesky,
)
from ._telling import (
    LEAST_VARIATION,
    explains_scores,
    finer_precision,
    has_nearly_constant_column,
)
from .dense import (
    DenseBasis,
    DenseBlock,
    DenseGram,
    Precision,
    TriangularMap,
    as_triangular,
    column_noise,
    find_dense_basis,
    orthogonal_to,
    symmetric_power,
)
from .sketch import Probes
from .sparse import (
    GRAM_TERM_ROUNDINGS,
    Columns,
    SparseBasis,
    SparseBlock,
    SparseFactor,
    SparseGram,
    dense_gram,
    factor_mismatch,
    inner_roundings,
    scale_rows,
    sparse_chunk_rows,
    split_columns,
    with_data,
)
