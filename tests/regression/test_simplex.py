"""The quantiles of small tables, by the simplex method and by the general solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_lewis import LpRegressor
from sklearn_lewis._regression import _solve
from sklearn_lewis._regression.quantile import _simplex
from tests.reference import highs_fit, loss_norm, with_ones

KINDS = ["continuous", "tied", "dummies", "mostly zeros", "outliers", "weighted"]


@pytest.fixture(params=["simplex", "general"])
def one_solver(request, monkeypatch):
    if request.param == "simplex":
        monkeypatch.setattr(_solve, "_solver", lambda *_, **__: pytest.fail("went on"))
    else:
        monkeypatch.setattr(_simplex, "_MOST_ROWS", 0)


def table(kind, n_rows):
    rng = np.random.default_rng([KINDS.index(kind), n_rows])
    X, weights = rng.standard_normal((n_rows, 4)), None
    if kind == "dummies":
        X = np.eye(4)[rng.integers(4, size=n_rows)]
    y = X @ [1, 2, 3, 4] + rng.standard_t(3, n_rows)
    if kind == "tied":
        X, y = np.rint(X), np.rint(y)
    if kind == "mostly zeros":
        y *= rng.random(n_rows) < 0.4
    if kind == "weighted":
        weights = rng.lognormal(size=n_rows) * (rng.random(n_rows) < 0.8)
    return X, y + 1e5 * (kind == "outliers") * (np.arange(n_rows) % 30 == 0), weights


@pytest.mark.usefixtures("one_solver")
@pytest.mark.parametrize("n_rows", [40, 900])
@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_is_a_vertex_as_good_as_that_of_highs(kind, n_rows):
    X, y, weights = table(kind, n_rows)
    for quantile in 0.02, 0.5, 0.8:
        model = LpRegressor(1, quantile=quantile).fit(X, y, weights)
        r, loss = y - model.predict(X), (1, quantile, weights)
        best = y - with_ones(X) @ highs_fit(with_ones(X), y, *loss)
        assert loss_norm(r, *loss) / loss_norm(best, *loss) - 1 <= model.dual_gap_
        assert np.count_nonzero(np.abs(r) < 1e-9) >= model.rank_


@pytest.mark.usefixtures("one_solver")
def test_a_level_with_two_middle_values_gets_the_lower():
    X, y = np.repeat(np.eye(2), 4, axis=0), [4, 1, 3, 2, 10, 40, 20, 30]
    assert_allclose(LpRegressor(1).fit(X, y).predict(np.eye(2)), [2, 20])


def test_an_outlier_beside_an_offset_costs_no_digits():
    X, y, _ = table("continuous", 900)
    y[:20] = 1e3
    expected = highs_fit(with_ones(X), y, 1)[:-1]
    y[:20] = 1e30
    assert_allclose(LpRegressor(1).fit(X, y + 1e7).coef_, expected, rtol=1e-7)
