"""`excess_loss_` is never small for a poor fit of tied targets."""

import numpy as np
import pytest

from sklearn_lewis import LewisRegressor, LpRegressor
from tests.reference import loss_norm


@pytest.mark.slow
@pytest.mark.parametrize(("p", "noise"), [(1, 0), (1, 1e-5), (1.05, 0), (1.2, 0)])
@pytest.mark.parametrize("n_top_ups", [0, "auto"])
def test_tied_targets_get_no_estimate_that_is_far_too_low(p, noise, n_top_ups):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        table = rng.integers(2, size=(9000, 3))
        y = rng.integers(10, size=9000) + table[:, 0] + noise * rng.normal(size=9000)
        least = loss_norm(y - LpRegressor(p).fit(table, y).predict(table), p)
        model = LewisRegressor(
            p=p, n_samples=600, n_top_ups=n_top_ups, random_state=seed
        )
        truth = loss_norm(y - model.fit(table, y).predict(table), p) / least - 1
        assert truth < 1e-5 or not model.excess_loss_ < truth / 10
        model.set_params(max_excess_loss=1e-6).fit(table, y)
        assert loss_norm(y - model.predict(table), p) / least - 1 < 1e-5


def test_a_default_fit_of_tied_targets_takes_all_rows():
    rng, p = np.random.default_rng(0), 1
    table = rng.integers(2, size=(30_000, 3))
    y = rng.integers(10, size=30_000) + table[:, 0]
    model = LewisRegressor(p=p, random_state=0).fit(table, y)
    assert (len(model.sample_indices_), model.excess_loss_) == (30_000, 0)
    least = loss_norm(y - LpRegressor(p).fit(table, y).predict(table), p)
    assert loss_norm(y - model.predict(table), p) == pytest.approx(least)
