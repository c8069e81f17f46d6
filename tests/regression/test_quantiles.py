"""Tails, ties, vertices, penalties and lists of quantiles."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_pinball_score, mean_pinball_loss
from sklearn.model_selection import GridSearchCV

from sklearn_lewis import LewisRegressor, LpRegressor, QuantileRegressor
from sklearn_lewis._linalg import DenseBlock
from sklearn_lewis._regression.quantile import _interior_point
from tests.reference import highs_fit, loss_norm, with_ones
from tests.tables import dummies, skewed_codes

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60_000, 4))
Y = X @ [1, 2, 0, 0] + RNG.normal(size=60_000) * (1 + np.abs(X[:, 0]))


@pytest.mark.parametrize("quantile", [0.001, 0.05, 0.95, 0.999])
def test_tails_of_the_flights_take_few_rounds_and_end_on_a_vertex(flights, quantile):
    model = LpRegressor(1, quantile=quantile).fit(*flights)
    r = flights[1] - model.predict(flights[0])
    assert model.n_iter_ <= 8
    assert np.sum(np.abs(r) < 1e-11) >= 23
    assert np.mean(r < -1e-11) <= quantile <= np.mean(r < 1e-11)


TIED = {
    "mostly zero": lambda rng: rng.lognormal(7, 2, len(X)) * (rng.random(len(X)) < 0.2),
    "zero by x": lambda rng: np.maximum(X[:, 0] + rng.normal(size=len(X)) - 1, 0),
    "counts": lambda rng: rng.poisson(np.exp(X[:, 0].round() / 3)),
    "binary": lambda rng: 1.0 * (Y > 2),
}


@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("name", TIED)
def test_ties_take_few_rounds(name, quantile):
    table, y = X[:, :2].round(), TIED[name](np.random.default_rng(1))
    model = LpRegressor(1, quantile=quantile).fit(table, y)
    assert model.n_iter_ <= 8
    cells, counts = np.unique(np.c_[table, y], axis=0, return_counts=True)
    if len(cells) < 2000:
        A = with_ones(cells[:, :2])
        best = cells[:, 2] - A @ highs_fit(A, cells[:, 2], 1, quantile, counts)
        least = loss_norm(best, 1, quantile, counts)
        assert loss_norm(y - model.predict(table), 1, quantile) == pytest.approx(
            least, 1e-13
        )


@pytest.mark.parametrize("n_levels", [3, 200])
@pytest.mark.parametrize("first", [0, 1], ids=["all dummies", "one dropped"])
@pytest.mark.parametrize("quantile", [0.05, 0.5, 0.75])
def test_quantiles_of_counts_are_counts(quantile, first, n_levels):
    rng = np.random.default_rng(2)
    codes, y = (
        skewed_codes(rng, 4000, n_levels),
        rng.poisson(20, 4000) * (rng.random(4000) < 0.7),
    )
    table, by_level = dummies(codes)[:, first:], pd.Series(y).groupby(codes)
    fitted = LpRegressor(1, quantile=quantile).fit(table, y).predict(table)
    assert all(fitted[rows[0]] in y[rows] for rows in by_level.indices.values())
    exact = by_level.transform(np.quantile, quantile, method="inverted_cdf")
    assert loss_norm(y - fitted, 1, quantile) == pytest.approx(
        loss_norm(y - exact, 1, quantile)
    )


@pytest.mark.parametrize("n_levels", [3, 60])
def test_a_level_split_evenly_between_two_counts_gets_one_of_them(n_levels):
    codes = np.arange(18_000) % n_levels
    y = np.where(codes == 1, 3 + np.arange(18_000) // n_levels % 2, X[:18_000, 0] * 9)
    fitted = LpRegressor(1).fit(dummies(codes), y).predict(dummies(codes))
    assert set(fitted[codes == 1]) == {3}


def test_a_fit_that_is_not_unique_is_the_lowest_vertex():
    assert LpRegressor(1).fit(np.zeros((4, 1)), [1, 2, 10, 11]).intercept_ == 2


def test_one_row_that_can_be_fitted_among_rows_of_zeros():
    model = LpRegressor(1, quantile=0.1, fit_intercept=False)
    assert model.fit([[0], [2], [0]], [1, 6, -1]).coef_ == 3


@pytest.mark.parametrize("n_categories", [1, 2])
def test_a_loss_that_is_flat_but_for_the_eighth_digit_is_proven(n_categories):
    # With equal weights, a whole interval is the 95% quantile of a level's 100 rows.
    for seed in range(12):
        rng = np.random.default_rng(seed)
        codes = [np.arange(2000) % 20, rng.integers(20, size=2000)][:n_categories]
        table = np.hstack([np.eye(20)[column] for column in codes])
        y, weights = rng.integers(40, size=2000), 1 + 1e-8 * rng.normal(size=2000)
        model = LpRegressor(1, quantile=0.95).fit(table, y, weights)
        assert model.dual_gap_ < 1e-8
    best = y - table @ highs_fit(table, y, 1, 0.95, weights)
    loss = loss_norm(y - model.predict(table), 1, 0.95, weights)
    assert loss == pytest.approx(loss_norm(best, 1, 0.95, weights), rel=1e-8)


@pytest.mark.parametrize("spare", [1e-6, -1e-6])
def test_rows_stay_aside_only_if_the_others_can_balance_them(spare):
    # A hundred rows above the median, against one on it that weighs about as much.
    weights, e = np.r_[np.ones(100), 100 * (1 + spare)], np.r_[np.ones(100), 0]
    low, high = np.where(e, 2, 1e-3), np.where(e, 1e-15, 2 - 1e-3)
    block = _interior_point._PathRows(
        DenseBlock(weights[:, None]), e, low, high, 0 * e + 1e-15, e + 1e-15
    )
    factor = block.linearise(0.5)[0].factor()
    end = _interior_point._narrowed([block], factor, np.zeros(1), 0.5, goal=1e-10)
    if spare > 0:
        assert_allclose(end.u, np.r_[np.ones(100), -1 / (1 + spare)], rtol=1e-12)
    else:
        assert end is None


def test_a_constant_target_is_fitted_exactly():
    assert_array_equal(LpRegressor(1).fit(X, np.full(len(X), 0.7)).predict(X), 0.7)


def objective(model, X, y, weights):
    loss = mean_pinball_loss(
        y, model.predict(X), sample_weight=weights, alpha=model.quantile
    )
    return loss + model.alpha * np.abs(model.coef_).sum()


@pytest.mark.parametrize("seed", range(60))
def test_the_objective_is_that_of_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    n_rows, width = [(300, 5), (15, 40), (60, 50), (1500, 120), (8, 1)][seed % 5]
    table = rng.normal(size=(n_rows, width)) * 10 ** rng.uniform(-2, 2, width)
    if width > 100 or rng.random() < 0.2:
        table = sparse.csc_array(table * (rng.random(table.shape) < 0.05))
    y = table @ (rng.normal(size=width) * (rng.random(width) < 0.3))
    y = (y + rng.standard_t(3, n_rows)).round(rng.choice([0, 12]))
    weights = (
        rng.integers(4, size=n_rows) + (np.arange(n_rows) == 0) if seed % 3 else None
    )
    options = {
        "quantile": rng.choice([0.5, 0.1, 0.97]),
        "alpha": [0, 1e-6, 1e-3, 0.05, 1, 1e9][seed % 6],
        "fit_intercept": bool(seed % 7),
    }
    theirs = linear_model.QuantileRegressor(**options).fit(table, y, weights)
    ours = QuantileRegressor(**options).fit(table, y, weights)
    least, value = (objective(model, table, y, weights) for model in (theirs, ours))
    assert value <= least * (1 + 1e-8) + 1e-11
    assert not value > least * (1 + ours.dual_gap_) + 1e-11
    effects = np.abs(ours.coef_) * np.ravel(abs(table).sum(axis=0))
    assert not np.any((effects > 0) & (effects < 1e-9)) or options["alpha"] == 0


@pytest.mark.parametrize(
    "form", [np.array, sparse.csr_array, lambda X: da.from_array(X, (25_000, 4))]
)
def test_a_tall_penalised_fit_has_exact_zeros(form):
    model = QuantileRegressor(quantile=0.8, alpha=0.02).fit(form(X), Y)
    assert_array_equal(model.coef_ == 0, [False, False, True, True])
    # At the optimum, the mean slope of the loss balances the penalty.
    slopes = 0.8 - (model.predict(X) > Y)
    assert_allclose(slopes @ with_ones(X[:, :2]) / len(X), [0.02, 0.02, 0], atol=2e-4)
    assert model.dual_gap_ < 1e-8


def test_options_reach_linprog_on_wide_tables():
    wide = np.random.default_rng(3).normal(size=(40, 60))
    assert QuantileRegressor(alpha=0.01).fit(wide, Y[:40]).dual_gap_ < 1e-8
    model = QuantileRegressor(
        alpha=0.01, solver="highs-ds", solver_options={"maxiter": 1}
    )
    with pytest.raises((RuntimeError, ConvergenceWarning), match="teration limit"):
        model.fit(wide, Y[:40])


@pytest.mark.parametrize("alpha", [0, 0.01])
def test_a_list_gives_the_separate_fits_in_its_order(alpha):
    quantiles = [0.9, 0.05, 0.5, 0.55, 0.6, 0.999, 0.45, 0.5]
    model = QuantileRegressor(quantile=quantiles, alpha=alpha).fit(X, Y)
    assert model.dual_gap_.max() < 1e-8
    for index, quantile in enumerate(quantiles):
        alone = QuantileRegressor(quantile=quantile, alpha=alpha).fit(X, Y)
        assert_allclose(model.coef_[index], alone.coef_, atol=1e-9)
        assert model.intercept_[index] == pytest.approx(alone.intercept_)


def test_predictions_of_a_list_do_not_cross():
    quantiles, far = [0.6, 0.4, 0.5], 50 * X[:200]
    model = QuantileRegressor(quantile=quantiles, alpha=0).fit(X[:200], Y[:200])
    lines = far @ model.coef_.T + model.intercept_
    assert np.any(lines[:, 0] < lines[:, 1])
    assert_allclose(model.predict(far), np.sort(lines)[:, [2, 0, 1]])
    assert_allclose(model.predict(da.from_array(far, 70)), model.predict(far))
    columns = zip(model.predict(X).T, quantiles, strict=True)
    scores = [d2_pinball_score(Y, column, alpha=q) for column, q in columns]
    assert model.score(X, Y) == pytest.approx(np.mean(scores))
    assert_allclose(model.set_params(sort_quantiles=False).predict(far), lines)


def test_a_search_over_alpha_and_a_sampled_fit():
    search = GridSearchCV(QuantileRegressor(), {"alpha": [1e-3, 1]}).fit(
        X[:900], Y[:900]
    )
    assert search.best_params_ == {"alpha": 1e-3}
    best = QuantileRegressor(quantile=0.9, alpha=0.01).fit(X, Y)
    sampled = LewisRegressor(best, random_state=0).fit(X, Y).estimator_
    assert objective(sampled, X, Y, None) < (1 + 1e-5) * objective(best, X, Y, None)
    with pytest.raises(ValueError, match="samples for one quantile"):
        LewisRegressor(QuantileRegressor(quantile=[0.1, 0.9])).fit(X, Y)


@pytest.mark.parametrize(
    "options",
    [{"quantile": []}, {"quantile": [0.5, 1]}, {"alpha": -1}, {"solver": "simplex"}],
)
def test_bad_parameters_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        QuantileRegressor(**options).fit(X[:9], Y[:9])


@pytest.mark.parametrize("model", [LpRegressor(), QuantileRegressor()])
def test_coefficients_can_be_set_by_hand(model):
    model.coef_, model.intercept_ = [2, -1], 3
    assert_array_equal(model.predict([[5, 4]]), [9])
    with pytest.raises(ValueError, match="X has 1 features, but coef_ has 2"):
        model.predict([[5]])


def test_a_list_can_be_set_by_hand():
    model = QuantileRegressor(quantile=[0.9, 0.1])
    model.coef_, model.intercept_ = np.array([[1.0], [2.0]]), np.array([0.0, 1.0])
    assert_array_equal(model.predict([[3]]), [[7, 3]])
