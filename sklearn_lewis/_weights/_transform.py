"""The Lewis basis as a square matrix that is the same for equivalent inputs."""

import numpy as np

from .._linalg import DenseBasis
from .._rows import Chunk, Rows, column_scales
from .._types import ROUNDOFF, Matrix, Values, Vector


def without_rotation(matrix: Matrix, scales: Vector) -> Matrix:
    """Return the square form of a Lewis basis, which is unique up to a rotation.

    With ``T = U S V'`` in scaled columns, ``T V U'`` is free of it. Forming ``T T'``
    instead would square the condition.
    """
    is_used, square = scales > 0, np.zeros((len(scales), len(scales)))
    scaled = matrix[is_used] / scales[is_used, None]
    left, _, right = np.linalg.svd(scaled, full_matrices=False)
    square[:, is_used] = matrix @ (right.T @ left.T)
    return square


def canonical_basis(
    rows: Rows, found: DenseBasis, log_scale: float
) -> tuple[Matrix, Matrix]:
    """Return the square basis, and the matrix that `score_rows` tests new rows with.

    ``found`` is the basis of a last pass, which ``exp(log_scale)`` multiplies.
    """
    scales, rank = column_scales(rows), found.rank
    is_used, n_columns = scales > 0, len(scales)
    basis = without_rotation(found.matrix * np.exp(log_scale), scales)

    # The test matrix has the columns' scales, and then null vectors over their noise.
    # For a row in the row space, no product with those exceeds its largest scaled
    # entry.
    inverse = found.inverse[:, is_used] * scales[is_used]
    _, singular, directions = np.linalg.svd(
        inverse / np.abs(inverse).max(1, keepdims=True, initial=0)
    )
    noise = np.sqrt(rows.layout.precision.max())
    if rank:
        noise = max(noise, min(100 * ROUNDOFF * singular[0] / singular[-1], 1e-2))
    null = np.zeros((n_columns, is_used.sum() - rank))
    null[is_used] = directions[rank:].T * scales[is_used, None] / noise
    return basis, np.column_stack([scales, null])


def sum_of_squares(rows: Rows, basis: Matrix) -> float:
    """Add up the squared entries of the rows in this basis, times their factors."""
    return rows.reduce(
        lambda chunk: float(np.sum(chunk.scaled(chunk.times(basis)) ** 2))
    )


def score_rows(rows: Rows, basis: Matrix, null_test: Matrix, p: float) -> Values:
    """Return ``min(1, |x @ basis| ** p)``, and 1 for rows outside the row space."""
    scales, null = null_test[:, 0], null_test[:, 1:]

    def on_chunk(chunk: Chunk) -> Vector:
        scores = np.minimum(
            np.hypot.reduce(chunk.times(basis), axis=1, initial=0) ** p, 1
        )
        if null.size or not scales.all():
            block = chunk.dense()
            outside = np.abs(block @ null).max(axis=1, initial=0)
            scores[outside > np.abs(block * scales).max(axis=1)] = 1
            scores[block[:, scales == 0].any(axis=1)] = 1
        return scores

    return rows.map(on_chunk)
