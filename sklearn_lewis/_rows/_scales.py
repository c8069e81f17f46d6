"""The sizes of columns and of row factors, and powers of two that bring them near 1."""

from typing import Any

import numpy as np

from .._types import Vector
from ._chunk import Chunk
from ._interface import Rows


def exact_scales(sizes: Any) -> Any:
    """Return the powers of two that bring these sizes below 1, with no rounding."""
    return np.ldexp(1.0, -np.minimum(np.maximum(np.frexp(sizes)[1], -1000), 1000))


def largest_log_factor(rows: Rows) -> float:
    """Return the largest size of the logarithm of a row's factor, zeros aside."""

    def on_chunk(chunk: Chunk) -> float:
        assert chunk.log_scale is not None
        return np.abs(chunk.log_scale[chunk.log_scale > -np.inf]).max(initial=0)

    return rows.reduce(on_chunk, combine=max) if rows.layout.is_scaled else 0.0


def column_scales(rows: Rows) -> Vector:
    """Return `exact_scales` of each column's largest entry, and 0 for a zero column."""
    largest = rows.reduce(Chunk.largest_entries, combine=np.maximum)
    return np.where(largest > 0, exact_scales(largest), 0.0)
