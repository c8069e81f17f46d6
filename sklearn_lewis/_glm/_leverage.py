"""Draw the rows whose Hessian stands for that of all rows."""

import numpy as np

from .._draw import fixed_uniform
from .._rows import Chunk, MemoryRows, Table, as_array
from .._types import Matrix
from ._newton import SmoothFit
from ._passes import Passes, RowValues, as_float, as_prediction, predict

_N_PROBES = 8  # The random directions along which a row's leverage is estimated.

# The share of the sample that is drawn by leverage alone, as the curvature may change.
_BY_LEVERAGE = 0.3

# A ridge, relative to the pilot's top eigenvalue. Rows outside its span are all drawn.
_RIDGE = 1e-9


def curvature_sample(
    passes: Passes, pilot: SmoothFit, pilot_rows: Table, size: int
) -> Passes:
    """Return about ``size`` rows, with weights that keep their sums unbiased."""
    assert isinstance(passes.rows, MemoryRows)
    coordinates, shape = passes.coordinates, pilot.point.shape
    rows = coordinates.dense_rows(Chunk(pilot_rows.X))
    eigenvalues, vectors = np.linalg.eigh(rows.T @ rows)
    roots = np.sqrt(np.abs(eigenvalues) + _RIDGE * eigenvalues[-1])
    normal = np.random.default_rng(0).standard_normal((_N_PROBES, shape[1]))
    probes = coordinates.coefficients(normal / roots @ vectors.T)
    both = np.concatenate([pilot.coef, probes])

    def scores(chunk: Chunk, values: RowValues) -> Matrix:
        products = predict(as_float(chunk.X), both)
        prediction, lengths = products[: shape[0]], products[shape[0] :]
        leverage = np.einsum("ij,ij->j", lengths, lengths)
        if values.weights is not None:
            leverage *= values.weights
        offset = 0 if values.offset is None else values.offset
        curvature = pilot.loss.curvature(values.y, as_prediction(prediction + offset))
        return np.column_stack(
            [leverage, leverage * curvature.reshape(len(chunk), -1).sum(axis=1)]
        )

    found = passes.map(scores, 2)
    chances = _chances(found[:, 0], _BY_LEVERAGE * size) + _chances(
        found[:, 1], (1 - _BY_LEVERAGE) * size
    )
    chances = np.minimum(chances, 1)
    drawn = np.flatnonzero(fixed_uniform(0, len(chances), stream=1) < chances)
    values = RowValues._make(
        own if own is None else own[drawn] for own in passes.values
    )
    weights = (1 if values.weights is None else values.weights) / chances[drawn]
    sample = MemoryRows.of(as_array(passes.rows.whole.X[drawn]))
    return Passes(sample, values._replace(weights=weights), coordinates)


def _chances(scores: Matrix, size: float) -> Matrix:
    """Return inclusion probabilities that sum to ``size``, each capped near 1."""
    scores = np.nan_to_num(scores, posinf=1e100)
    for _ in range(4):
        scores = np.minimum(scores, scores.sum() / size)
    return scores * (size / max(scores.sum(), 1e-300))
