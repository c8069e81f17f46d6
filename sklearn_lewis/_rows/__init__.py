"""One interface, "map over chunks and add up", for dense, sparse and Dask rows."""

from ._chunk import Chunk
from ._gather import Gathered, gather, group_spectra
from ._group_grams import GroupGrams
from ._interface import (
    WORKSPACE_FLOATS,
    Layout,
    Rows,
    column_scales,
    largest_log_factor,
    listed,
)
from ._joining import (
    adding_matrix,
    as_array,
    as_plain_matrix,
    join_columns,
    join_rows,
    with_ones,
    with_rows,
)
from ._lazy import (
    is_dask,
    map_lazy_blocks,
    map_lazy_like,
    merge_on_workers,
    persist,
    persist_on_cluster,
)
from ._memory import MemoryRows
from ._moments import column_moments
from ._product import (
    CACHED_FLOATS,
    SMALL_PRODUCT,
    THREADED_PRODUCT,
    exact_scales,
    gram_matrix,
    gram_sum_depth,
    plain_sum_error,
    precise_product,
    precise_product_error,
    precise_sparse_product_error,
    slice_bits,
    thin_product,
    weighted_gram,
)
from ._split_matrix import SplitMatrix
from ._table import Table
from ._threads import borrowed_threads, one_blas_thread, ordered_map
from ._values import (
    FEWEST_BLOCKS,
    VALUES_BLOCK,
    add,
    block_size,
    concatenate,
    for_blocks,
    largest,
    map_labels,
    map_values,
    positions_within,
    reduce_partitions,
    reduce_values,
    slice_within,
    take_values,
)
