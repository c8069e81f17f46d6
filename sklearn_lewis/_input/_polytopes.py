"""Checks of the arguments that describe a polytope, or a point in it."""

import math
from typing import Any

from .._rows import Chunk, check_dense_width
from .._types import Matrix, Vector
from ._arrays import check_length
from ._calls import check_data, check_vector
from ._parameters import check_p


def check_inequalities(A: Any, b: Any) -> tuple[Matrix, Vector, Vector]:
    """Return a dense ``A``, ``b``, and the precision of each column of ``A``."""
    data, b = check_data(A, name="A", compute=True), check_vector(b, "b")
    check_length("b", len(b), data.n_rows, "A")
    check_dense_width(data.X.shape[1])
    return Chunk(data.X).dense(), b, data.precision


def check_point(point: Any, name: str, n_columns: int) -> Vector:
    """Return one coordinate per column of ``A``."""
    x = check_vector(point, name)
    if len(x) != n_columns:
        raise ValueError(
            f"{name} has {len(x):,} entries and A has {n_columns:,} columns. "
            "Give one coordinate per column of A."
        )
    return x


def check_barrier_p(p: Any, n_faces: int) -> float:
    """Return ``p``. At log m, all m faces as copies of one scale it by only e."""
    return max(2.0, math.log(n_faces)) if p is None else check_p(p)
