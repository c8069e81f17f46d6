"""Seeded mixes of container, type, scale, rank and p, against the clean problem."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sklearn_lewis import LewisRegressor, LpRegressor, lewis_weights
from tests.reference import cvxpy_fit, highs_fit, loss_norm, plain_weights, with_ones

CONTAINERS = [np.array, np.asfortranarray, pd.DataFrame, pl.DataFrame, sparse.csr_array]

pytestmark = pytest.mark.parametrize("seed", range(60))


def disguised(seed):
    """Return a generator, a clean matrix, and a messy one with exactly its span."""
    rng = np.random.default_rng(seed)
    n_rows, rank = rng.choice([25, 120]), rng.integers(1, 6)
    clean = np.round(3 * rng.standard_t(3, size=(n_rows, rank))).clip(-99, 99)
    clean[~clean.any(axis=1), 0] = 1
    messy = np.hstack([clean, clean @ rng.integers(-1, 2, (rank, rng.integers(3)))])
    dtype = rng.choice([np.float64, np.float32, np.int16])
    widest = {np.float64: 490, np.float32: 100, np.int16: 0}[dtype]
    messy *= 2.0 ** rng.integers(-widest, widest + 1, messy.shape[1])
    container = CONTAINERS[rng.integers(len(CONTAINERS))]
    return rng, clean, container(rng.permutation(messy, axis=1).astype(dtype))


def test_weights(seed):
    rng, clean, messy = disguised(seed)
    p = rng.choice([0.5, 1, 2, 2.5, 4, 11, 40])
    groups = rng.integers(12, size=len(clean)) if seed % 2 else None
    result = lewis_weights(messy, p, groups=groups)
    assert result.rank == clean.shape[1]
    assert_allclose(result.weights, plain_weights(clean, p, groups), rtol=1e-8)


def test_fits(seed):
    rng, clean, messy = disguised(seed)
    p = rng.choice([1, 1.25, 2, 3, 8, np.inf])
    y = np.round(clean.sum(axis=1) + 3 * rng.standard_t(2, len(clean)))
    weights = rng.integers(4, size=len(y)) if seed % 2 else None
    A, scale = with_ones(clean), 10.0 ** rng.integers(-9, 10)
    best = (highs_fit if p in (1, np.inf) else cvxpy_fit)(A, y, p, weights=weights)
    best_norm = loss_norm(y - A @ best, p, weights=weights)
    for model in (LpRegressor(p), LewisRegressor(p=p)):
        residual = y - model.fit(messy, y * scale, weights).predict(messy) / scale
        assert loss_norm(residual, p, weights=weights) <= best_norm * (1 + 1e-8)
