"""Rows that are whitened, so that their columns are orthonormal and dense."""

from ._basis import DenseBasis, symmetric_power
from ._block import DenseBlock, DenseGram
from ._rank import (
    above_stored_rounding,
    column_noise,
    find_dense_basis,
    in_echelon_form,
    orthogonal_to,
    resolution,
    resolve_dense_basis,
    with_free_intercept,
    without_stored_rounding,
)
from ._triangular import Precision, TriangularMap, as_triangular
