"""Rows that are mostly zeros, at a cost that follows their entries.

Whitening would make them dense. So they are kept as they are, as a `SplitMatrix`, and
each solve goes through a `Factor` of their Gram matrix.
"""

from ._basis import SparseBasis
from ._factor import Factor
from ._find import find_sparse_basis, is_worth_making_dense, resolve_sparse_basis
from ._gram import SplitGram
from ._joining import adding_matrix, join_columns, join_rows, with_ones
from ._matrix import GRAM_TERM_ROUNDINGS, SplitMatrix
from ._null import flat_directions
from ._products import (
    as_array,
    column_norms,
    dense_gram,
    inner_parts,
    inner_roundings,
    precise_inner,
    scale_rows,
    with_data,
)
