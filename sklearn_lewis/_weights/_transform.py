"""The Lewis basis as a square matrix that is the same for equivalent inputs."""

import numpy as np

from .._rows import Chunk, Rows, column_scales
from .._types import ROUNDOFF, Matrix, Values, Vector
from ._pass import Iterate


def canonical_basis(rows: Rows, iterate: Iterate) -> tuple[Matrix, Matrix]:
    """Return the basis, and the matrix that `score_rows` tests new rows with.

    A Lewis basis is unique up to a rotation. With ``T = U S V'`` in scaled columns,
    ``T V U'`` is free of it. Forming ``T T'`` instead would square the condition.
    """
    scales = column_scales(rows)
    is_used, n_columns = scales > 0, len(scales)
    matrix = iterate.basis.matrix * np.exp(iterate.log_scale)
    left, _, right = np.linalg.svd(matrix[is_used] / scales[is_used, None])
    rank = iterate.basis.rank
    basis = np.zeros((n_columns, n_columns))
    basis[:, is_used] = matrix @ (right.T @ left[:, :rank].T)

    # The first column scales a row. Its products with the others are at most its
    # scaled length if it lies in the row space, up to the noise of the rank decision.
    inverse = iterate.basis.inverse[:, is_used] * scales[is_used]
    _, singular, directions = np.linalg.svd(
        inverse / np.abs(inverse).max(1, keepdims=True, initial=0)
    )
    noise = np.sqrt(rows.layout.precision.max())
    if rank:
        noise = max(noise, min(100 * ROUNDOFF * singular[0] / singular[-1], 1e-2))
    null = np.zeros((n_columns, is_used.sum() - rank))
    null[is_used] = directions[rank:].T * scales[is_used, None] / noise
    return basis, np.column_stack([scales, null])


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
