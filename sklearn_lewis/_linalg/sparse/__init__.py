"""Rows that are mostly zeros, at a cost that follows their entries.

Whitening would make them dense. So they are kept as they are, as a `SparseBlock`, and
each solve goes through a `SparseFactor` of their Gram matrix.
"""

from ._basis import SparseBasis
from ._block import GRAM_TERM_ROUNDINGS, SparseBlock, SparsePart
from ._columns import DENSE_SHARE, Columns, split_columns
from ._factor import SparseFactor, SparseGram
from ._find import (
    find_sparse_basis,
    resolve_sparse_basis,
    sparse_chunk_rows,
    without_dense_rounding,
)
from ._mismatch import factor_mismatch
from ._null import NullSpace
from ._products import dense_gram, inner_roundings, scale_rows, with_data
from ._spare_columns import most_weak_columns
