"""One interface, "map over chunks and add up", for dense, sparse and Dask rows."""

from ._basis import Basis, symmetric_power
from ._chunk import Chunk
from ._gather import WORKSPACE_FLOATS, Gathered, gather, group_spectra
from ._interface import Layout, Rows
from ._memory import MemoryRows
from ._product import gram_matrix, precise_product, precise_product_error, thin_product
from ._rank import column_scales, find_basis
from ._threads import numerics, ordered_map
from ._values import (
    add,
    cached,
    concatenate,
    fixed_uniform,
    is_dask,
    keep,
    largest,
    map_values,
    reduce_values,
    take_values,
)

__all__ = [
    "WORKSPACE_FLOATS",
    "Basis",
    "Chunk",
    "Gathered",
    "Layout",
    "MemoryRows",
    "Rows",
    "add",
    "cached",
    "column_scales",
    "concatenate",
    "find_basis",
    "fixed_uniform",
    "gather",
    "gram_matrix",
    "group_spectra",
    "is_dask",
    "keep",
    "largest",
    "map_values",
    "numerics",
    "ordered_map",
    "precise_product",
    "precise_product_error",
    "reduce_values",
    "symmetric_power",
    "take_values",
    "thin_product",
]
