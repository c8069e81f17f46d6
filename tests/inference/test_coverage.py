"""The intervals cover in the designs that the benchmark draws."""

import numpy as np
import pytest

from examples.benchmarks.coverage_designs import DESIGNS, covers


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_intervals_cover_in_random_designs(design):
    families = "Least squares", "Logistic", "Poisson", "Gamma", "Median", "p = 4"
    found = [covers(design, families[seed % 6], seed) for seed in range(180)]
    assert np.nanmean(found) >= 0.9 and np.isnan(found).mean() < 0.2
