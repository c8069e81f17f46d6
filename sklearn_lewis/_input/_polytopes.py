"""Checks of the arguments that describe a polytope, or a point in it."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds

from .._linalg import check_dense_width
from .._rows import Chunk
from .._types import Matrix, Vector
from ._arrays import check_length, refuse_masked
from ._calls import check_data, check_vector
from ._categories import ONLY_NUMBERS
from ._parameters import check_p


class Constraints(NamedTuple):
    """``A @ x <= b``, ``A_eq @ x == b_eq`` and ``lower <= x <= upper``."""

    A: Matrix
    b: Vector
    A_eq: Matrix
    b_eq: Vector
    lower: Vector
    upper: Vector


def check_inequalities(
    A: Any, b: Any, name: str = "A", side: str = "b"
) -> tuple[Matrix, Vector, Vector]:
    """Return a dense ``A``, ``b``, and the precision of each column of ``A``."""
    data, b = (
        check_data(A, name=name, compute=True, dummies=ONLY_NUMBERS),
        check_vector(b, side),
    )
    check_length(side, len(b), data.n_rows, name)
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
    """Return ``p``, by default ``max(2, log m)``, so that ``m ** (1 / p) <= e``."""
    return max(2.0, math.log(n_faces)) if p is None else check_p(p)


def check_constraints(A: Any, b: Any, A_eq: Any, b_eq: Any, bounds: Any) -> Constraints:
    """Return inequalities, equalities and bounds on one set of variables."""
    pairs = {"A": (A, b, "b"), "A_eq": (A_eq, b_eq, "b_eq")}
    found = {}
    for name, (matrix, vector, side) in pairs.items():
        if (matrix is None) != (vector is None):
            raise ValueError(f"Give {name} and {side} together, or None for both.")
        if matrix is not None and np.shape(vector) != (0,):
            found[name] = check_inequalities(matrix, vector, name, side)[:2]
    widths = {matrix.shape[1] for matrix, _ in found.values()}
    if len(widths) > 1:
        raise ValueError(
            f"A and A_eq must have the same columns, got {sorted(widths)}."
        )
    lower, upper = _check_bounds(bounds, widths.pop() if widths else None)
    empty = np.empty((0, len(lower))), np.empty(0)
    return Constraints(*found.get("A", empty), *found.get("A_eq", empty), lower, upper)


def _check_bounds(bounds: Any, n_columns: int | None) -> tuple[Vector, Vector]:
    if bounds is None and n_columns is None:
        raise ValueError("The polytope has no constraints. Give A, A_eq or bounds.")
    refuse_masked(bounds, "bounds")
    if isinstance(bounds, Bounds):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    way = "one (lower, upper) pair for all variables, or one for each"
    given = (None, None) if bounds is None else bounds
    try:
        pairs = np.array(given, dtype=object, ndmin=2)
        filled = np.where(pairs == np.array(None), [-np.inf, np.inf], pairs)
        limits = filled.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be {way}, of numbers or None.") from None
    n_columns = n_columns or len(limits)
    if pairs.shape not in ((1, 2), (n_columns, 2)):
        raise ValueError(
            f"bounds must be {way} of the {n_columns:,}, got {pairs.shape}."
        )
    if np.isnan(limits).any():
        raise ValueError("bounds contains NaN. Use None where there is no bound.")
    lower, upper = np.broadcast_to(limits, (n_columns, 2)).T
    return lower, upper
