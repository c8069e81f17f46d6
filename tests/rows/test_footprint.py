"""Beyond its input, a fit holds about 50 MB and 12 floats a row, or 30 if sparse."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_limits

from sklearn_lewis import LewisRegressor, LewisWeightSampler, LpRegressor

N_ROWS, N_COLUMNS = 400_000, 50

FITS = {
    "weights": (LewisWeightSampler(16, fit_intercept=True, use_target=True), False),
    "group weights": (LewisWeightSampler(4, tol=1e-2), True),
    "sampled": (LewisRegressor(p=8), False),
    "median": (LpRegressor(1), False),
    "smooth": (LpRegressor(1.5), False),
    "worst case": (LpRegressor(np.inf), False),
    "group fit": (LpRegressor(4), True),
}


@pytest.fixture(scope="module")
def forms(tmp_path_factory):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((N_ROWS, N_COLUMNS), dtype=np.float32)
    path = tmp_path_factory.mktemp("rows") / "X.npy"
    np.save(path, np.asfortranarray(X))
    chances = 1 / np.arange(1, N_COLUMNS + 1) ** 2
    levels = rng.choice(N_COLUMNS, N_ROWS, p=chances / chances.sum())
    one_hot = sparse.csr_array((np.ones(N_ROWS), levels, np.arange(N_ROWS + 1)))
    return {
        "C float64": X.astype(np.float64),
        "Fortran float32 map": np.load(path, mmap_mode="r"),
        "sparse": one_hot,
    }


@pytest.mark.slow
@pytest.mark.parametrize("form", ["C float64", "Fortran float32 map", "sparse"])
@pytest.mark.parametrize("name", FITS)
def test_peak_memory(forms, form, name):
    X, (model, has_groups) = forms[form], FITS[name]
    y, weights = np.random.default_rng(1).exponential(size=(2, N_ROWS))
    groups = np.arange(N_ROWS) % (N_ROWS // 4) if has_groups else None
    with threadpool_limits(2):  # Each thread has a few MB of its own.
        tracemalloc.start()
        try:
            model.fit(X, y, weights, groups=groups)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < (30 if form == "sparse" else 12) * 8 * N_ROWS + 50e6
