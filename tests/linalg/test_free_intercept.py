"""Where columns depend on each other, the mean of the target stays in the intercept."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import scale

from sklearn_lewis import GLMRegressor, LewisSearchCV, LpRegressor, QuantileRegressor

rng = np.random.default_rng(0)
MODELS = [
    LpRegressor(),
    LpRegressor(4),
    LpRegressor(np.inf),
    QuantileRegressor(alpha=0),
    GLMRegressor(),
]


def with_dummies(n_rows, n_levels):
    levels = np.eye(n_levels)[rng.integers(n_levels, size=n_rows)]
    return np.c_[rng.normal(size=n_rows), np.full(n_rows, -0.1), levels]


TABLES = {
    "dense": with_dummies(200, 4),
    "float32": scale(with_dummies(200, 4)).astype(np.float32) + np.float32(0.01),
    "sparse": sparse.csr_array(with_dummies(3000, 150)),
    "wide": rng.normal(size=(30, 90)),
}


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("name", TABLES)
def test_a_shift_of_the_target_moves_only_the_intercept(model, name):
    X = TABLES[name]
    y = np.random.default_rng(1).normal(size=X.shape[0])
    plain, shifted = (clone(model).fit(X, y + shift) for shift in (0, 1000))
    # At p = 1 and infinity several fits may be best, so the slopes get some room.
    assert_allclose(shifted.coef_, plain.coef_, atol=2)
    assert_allclose(shifted.intercept_, plain.intercept_ + 1000, atol=2)


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("name", ["dense", "sparse"])
def test_a_constant_column_gets_no_slope(model, name):
    X = TABLES[name]
    y = np.random.default_rng(1).normal(100, size=X.shape[0])
    assert abs(clone(model).fit(X, y).coef_[1]) < 1e-4


def test_a_scaled_dummy_that_a_fold_never_sees_spoils_no_score():
    levels = np.r_[4, np.arange(199) % 4]
    X, y = scale(np.eye(5)[levels]), 1000 + levels + rng.normal(size=200)
    ours, theirs = (
        search(LinearRegression(), {}).fit(X, y).best_score_
        for search in (LewisSearchCV, GridSearchCV)
    )
    assert_allclose(ours, theirs, atol=0.01)
