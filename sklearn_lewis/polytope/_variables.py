"""Variables in which the normals of the faces surround the origin.

They exist exactly when the polytope is bounded, whatever its right-hand sides.
"""

from typing import NamedTuple

import numpy as np

from .._linalg import find_dense_basis
from .._rows import Chunk, Layout, MemoryRows, precise_product
from .._types import Matrix, Vector
from ._linalg import orthonormalize, solve_program

# The tolerance for a face to be parallel to a direction, in multiples of A's precision.
_PARALLEL = 8

# The stretches allowed beyond one per variable. Each opens up one thin direction, or
# sharpens one that truly escapes.
_SPARE_STRETCHES = 5


class UnboundedError(ValueError):
    """Some direction is stopped by no face."""


class RoundVariables(NamedTuple):
    """``A @ matrix == lengths[:, None] * normals``, for well spread unit normals."""

    matrix: Matrix
    normals: Matrix
    lengths: Vector


def round_variables(A: Matrix, precision: Vector) -> RoundVariables:
    """Return `RoundVariables` for rows that are not zero, or raise if unbounded."""
    m, n = A.shape
    if m <= n:
        raise _unbounded(f"{n} variables need {n + 1} faces, A has {m}")
    scales = balance_columns(A)
    # Scaling by powers of two keeps parallel faces parallel.
    sizes = np.ldexp(1.0, np.frexp(np.abs(A * scales).max(axis=1))[1])
    balanced = A * scales / sizes[:, None]
    basis = find_dense_basis(MemoryRows(Chunk(balanced), Layout(m, precision)))
    if basis.rank < n:
        raise _unbounded(f"A has {n} columns and rank {basis.rank}")

    matrix = basis.matrix
    for _ in range(n + _SPARE_STRETCHES):
        normals = precise_product(balanced, matrix)
        lengths = np.linalg.norm(normals, axis=1)
        normals /= lengths[:, None]
        if (ray := _escape(normals)) is None:
            return RoundVariables(scales[:, None] * matrix, normals, sizes * lengths)
        direction = matrix @ ray
        approach = precise_product(balanced, direction[:, None])[:, 0]
        if approach.max() <= _PARALLEL * precision @ np.abs(direction):
            break
        # A face does stop it, at an angle too small for the program. Stretch that way
        # until the angle is plain, and spread the normals again.
        angle = (approach / lengths).max()
        stretch = np.eye(n) + np.outer(ray, ray) / (angle * np.linalg.norm(ray))
        normals = normals @ stretch
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        matrix = matrix @ stretch @ orthonormalize(normals)[1]
    direction = scales * direction
    direction = direction / np.abs(direction).max() + 0.0  # Adding 0 turns -0 into 0.
    shown = np.array2string(direction, precision=3, threshold=12)
    raise _unbounded(f"no face stops the direction {shown}")


def _unbounded(reason: str) -> ValueError:
    return UnboundedError(
        f"The polytope A @ x <= b is unbounded, or within rounding of it: {reason}. "
        "Add rows that bound each variable from both sides."
    )


def balance_columns(A: Matrix) -> Vector:
    """Return scales that undo any scaling of rows and columns (Curtis and Reid).

    They fit ``log abs(A)`` by a term per row and one per column, in least squares.
    Largest entries cannot do it: in a simplex, the rows of ``-I`` hide the units.
    """
    pattern = (A != 0).astype(np.float64)
    logs = np.log2(np.where(A != 0, np.abs(A), 1.0))
    shares = pattern / pattern.sum(axis=1, keepdims=True)
    laplacian = np.diag(pattern.sum(axis=0)) - shares.T @ pattern
    excess = logs.sum(axis=0) - shares.T @ logs.sum(axis=1)
    return np.exp2(-np.round(np.linalg.lstsq(laplacian, excess, rcond=1e-10)[0]))


def _escape(normals: Matrix) -> Vector | None:
    """Return a direction that nears no face by above 1e-7, if there is one."""
    # There is none if positive multiples of the normals add up to zero. The multiples
    # nearest to 1 often show that, and spare the linear program.
    total, gram = normals.sum(axis=0), normals.T @ normals
    if (normals @ np.linalg.solve(gram, total)).max() < 0.99:
        return None
    result = solve_program(
        total, A_ub=normals, b_ub=np.zeros(len(normals)), bounds=(-1, 1)
    )
    # A direction of length 1 that escapes gains at least the smallest singular value.
    return result.x if result.fun < -np.sqrt(np.linalg.eigvalsh(gram)[0]) / 2 else None
