"""A start for the weights of tall rows: the Lewis basis of one sample of them.

The sample is drawn by a sketch of the leverages, in a read that costs a third of a
pass. It is for a loose tolerance, where the first pass then mostly proves the weights.
"""

import numpy as np
from scipy import linalg

from .._draw import draw_in_block, fixed_uniform
from .._linalg import DenseBasis, as_triangular
from .._rows import Chunk, Gathered, Rows
from .._types import Indices, Matrix, Vector
from ._minimize import minimize
from ._pass import rows_and_logs
from ._surrogate import Surrogate

# The sketch's width. Most leverages are right within a factor of 2, enough to draw by.
_SKETCH_COLUMNS = 8

_STREAM = 1000  # Of random numbers. No later draw of the solver uses it.
_UNIFORM_SHARE = 0.3

# The multiple of the mean leverage from which a row's chance grows with its square.
# That is for p > 2, where long rows weigh more than their leverage.
_HEAVY_FROM = 4.0

# The distance |H - I| to which the sample is solved. Its sampling error is larger.
_GOAL = 0.05


def pilot_basis(rows: Rows, basis: DenseBasis, p: float, size: int) -> DenseBasis:
    """Improve a basis that makes the columns orthonormal, by about ``size`` rows."""
    try:
        # Those columns' Gram matrix is known, and takes most of the error out.
        sample = _draw(rows, basis, p, size).calibrated(np.eye(basis.rank), 2.0)
        return as_triangular(basis.then(minimize(sample, p, _GOAL)[0]))
    except np.linalg.LinAlgError:  # At an extreme p, no float can hold the basis.
        return basis


def _draw(rows: Rows, basis: DenseBasis, p: float, size: int) -> Surrogate:
    n_rows, width = rows.layout.n_rows, min(_SKETCH_COLUMNS, basis.rank)
    noise = fixed_uniform(0, basis.rank * width).reshape(-1, width) - 0.5
    # Squared norms in the sketch are then 1 on average.
    sketch = basis.matrix @ np.linalg.qr(noise)[0] * np.sqrt(n_rows / width)
    sketch = linalg.rq(sketch, mode="r")  # The same norms, by a quicker product.

    def on_chunk(chunk: Chunk) -> list[tuple[Indices, Vector, Matrix, Vector]]:
        sketched = chunk.times(sketch)
        leverage = np.einsum("ij,ij->i", sketched, sketched)
        rates = 1 - _UNIFORM_SHARE + (leverage / _HEAVY_FROM if p > 2 else 0)
        scores = _UNIFORM_SHARE * (leverage > 0) + rates * leverage
        positions, chances = draw_in_block(chunk.start, size / n_rows * scores, _STREAM)
        Y, log_length, log_q = rows_and_logs(chunk[positions - chunk.start], basis)
        return [(positions, chances, Y * np.exp(-log_length / 2)[:, None], log_q)]

    parts = rows.reduce(on_chunk, chunk_rows=rows.layout.task_rows)
    positions, chances, Y, log_q = map(np.concatenate, zip(*parts, strict=True))
    units = Gathered(np.asfortranarray(Y))
    return Surrogate(units, log_q, -np.log(chances), positions, is_complete=False)
