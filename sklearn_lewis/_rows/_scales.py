"""Powers of two that bring numbers near 1. Scaling by them rounds nothing."""

from typing import Any

import numpy as np

from .._types import Vector
from ._chunk import Chunk
from ._interface import Rows


def exact_scales(sizes: Any) -> Any:
    """Return the powers of two that bring these sizes to just below 1."""
    return np.ldexp(1.0, -np.clip(np.frexp(sizes)[1], -1000, 1000))


def column_scales(rows: Rows) -> Vector:
    """Return `exact_scales` of each column's largest entry, and 0 for a zero column."""
    largest = rows.reduce(Chunk.largest_entries, combine=np.maximum)
    return np.where(largest > 0, exact_scales(largest), 0.0)
