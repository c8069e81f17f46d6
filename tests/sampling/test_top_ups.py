"""Top-ups bring a sampled fit to the full one, and know how near it is."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import clone
from sklearn.linear_model import (
    ElasticNet,
    HuberRegressor,
    Lasso,
    LinearRegression,
    PoissonRegressor,
    QuantileRegressor,
    Ridge,
)
from sklearn.metrics import mean_poisson_deviance
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.tree import DecisionTreeRegressor

from sklearn_lewis import LewisRegressor, LewisWeightSampler, LpRegressor
from tests.reference import loss_norm
from tests.sampling.estimates import is_close, most_reads
from tests.tables import dummies, skewed_codes

RNG, N_ROWS = np.random.default_rng(0), 30_000
X = RNG.standard_t(5, size=(N_ROWS, 6))
Y = X @ [1, -2, 3, 0, 0, 0.1] + 2 + RNG.standard_t(4, N_ROWS) * (1 + np.abs(X[:, 0]))
WEIGHTS, GROUPS = RNG.integers(4, size=N_ROWS) * 7.0, RNG.integers(9000, size=N_ROWS)

ESTIMATORS = [
    *(LpRegressor(1, quantile=quantile) for quantile in (0.5, 0.9, 0.002)),
    *(LpRegressor(p) for p in (1.5, 2, 4, 16, 1000, np.inf)),
    LpRegressor(3, quantile=0.8, fit_intercept=False),
    LinearRegression(),
    LinearRegression(positive=True),
    Ridge(3e4),
    Lasso(0.3, tol=1e-10),
    ElasticNet(0.3, positive=True, tol=1e-10),
    HuberRegressor(alpha=1e3),
]


def objective(fitted, X, y, weights=None, groups=None):
    """Return what the docstring of each estimator says that it minimises."""
    r, s = y - fitted.predict(X), np.ones(len(y)) if weights is None else weights
    fitted = fitted[-1] if hasattr(fitted, "steps") else fitted
    absolute, square = np.abs(fitted.coef_).sum(), np.square(fitted.coef_).sum()
    match fitted:
        case LpRegressor(p=p, quantile=quantile, group_loss=group_loss):
            return loss_norm(r, p, quantile, weights, groups, group_loss)
        case LinearRegression():
            return np.sqrt(s @ r**2)
        case Ridge(alpha=alpha):
            return s @ r**2 + alpha * square
        case ElasticNet(alpha=alpha, l1_ratio=ratio):
            penalty = ratio * absolute + (1 - ratio) * square / 2
            return np.average(r**2, weights=s) / 2 + alpha * penalty
        case HuberRegressor(alpha=alpha, epsilon=epsilon, scale_=scale):
            z = np.abs(r) / scale
            huber = np.where(z < epsilon, z**2, 2 * epsilon * z - epsilon**2)
            return scale * s @ (1 + huber) + alpha * square
    pinball = np.maximum(fitted.quantile * r, (fitted.quantile - 1) * r)
    return np.average(pinball, weights=s) + fitted.alpha * absolute


def excess(model, best, *data):
    return objective(model.estimator_, *data) / objective(best, *data) - 1


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_the_default_matches_the_full_fit_and_can_be_repeated(estimator, weights):
    best = clone(estimator).fit(X, Y, weights)
    model = LewisRegressor(estimator, n_samples=2000, random_state=0).fit(X, Y, weights)
    assert excess(model, best, X, Y, weights) < 2e-5
    rows = model.sample_indices_
    assert len(rows) <= 2000
    assert np.all(np.diff(rows) > 0)
    assert np.all(model.sample_weight_ > 0)
    again = clone(model.estimator_).fit(X[rows], Y[rows], model.sample_weight_)
    is_warm = isinstance(estimator, HuberRegressor)  # From no start, it stops sooner.
    assert_allclose(again.coef_, model.coef_, rtol=1e-12, atol=1e-3 * is_warm)


@pytest.mark.parametrize("n_top_ups", [0, 1])
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_the_excess_is_estimated_within_a_factor_of_five(estimator, n_top_ups):
    best, hits = clone(estimator).fit(X, Y), 0
    for seed in range(5):
        options = {"n_samples": 700, "n_top_ups": n_top_ups, "random_state": seed}
        model = LewisRegressor(estimator, **options).fit(X, Y)
        hits += is_close(model.excess_loss_, excess(model, best, X, Y))
    assert hits >= 3


def test_a_penalised_quantile():
    estimator, data = QuantileRegressor(quantile=0.7, alpha=0.03), (X[:5000], Y[:5000])
    best = clone(estimator).fit(*data)
    once, model = (
        LewisRegressor(estimator, n_samples=600, n_top_ups=count, random_state=0)
        for count in (0, "auto")
    )
    assert excess(model.fit(*data), best, *data) < 1e-5
    assert is_close(once.fit(*data).excess_loss_, excess(once, best, *data))
    assert_array_equal(model.coef_ == 0, best.coef_ == 0)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("last", [LpRegressor(1), Ridge(10)])
def test_the_features_of_a_pipeline_are_calibrated(last, lazy):
    steps = make_pipeline(StandardScaler(copy=False), PolynomialFeatures(2), last)
    table, y = X[:, :2].copy(), Y + X[:, 0] ** 2
    best = clone(steps).fit(table.copy(), y)
    given = da.from_array(table, 9000) if lazy else pd.DataFrame(table)
    model = LewisRegressor(steps, n_samples=3000, random_state=0).fit(given, y)
    assert_array_equal(table, X[:, :2])
    losses = [objective(fit, table.copy(), y) for fit in (model.estimator_, best)]
    assert abs(losses[0] / losses[1] - 1) < 1e-4


@pytest.mark.parametrize(
    "estimator",
    [LpRegressor(1), LpRegressor(4, group_loss="mean"), LpRegressor(np.inf), Ridge(9)],
    ids=repr,
)
@pytest.mark.parametrize("form", [np.array, lambda X: da.from_array(X, (9000, 6))])
def test_groups_stay_whole_and_keep_one_factor(estimator, form):
    own = {"groups": GROUPS} if isinstance(estimator, LpRegressor) else {}
    best = clone(estimator).fit(X, Y, WEIGHTS, **own)
    model = LewisRegressor(estimator, n_samples=600, random_state=0)
    rows = model.fit(form(X), Y, WEIGHTS, groups=GROUPS).sample_indices_
    truth = excess(model, best, X, Y, WEIGHTS, GROUPS)
    assert truth < 1e-5
    assert is_close(model.excess_loss_, truth)
    assert_array_equal(rows, np.flatnonzero(np.isin(GROUPS, GROUPS[rows]) * WEIGHTS))
    factors = pd.Series(model.sample_weight_ / WEIGHTS[rows]).groupby(GROUPS[rows])
    assert len(factors) <= 600
    assert_allclose(factors.min(), factors.max())


def test_the_excess_of_one_draw_of_groups_is_estimated_for_a_huber_fit():
    model = LewisRegressor(HuberRegressor(), n_samples=600, n_top_ups=0, random_state=0)
    truth = excess(model.fit(X, Y, groups=GROUPS), HuberRegressor().fit(X, Y), X, Y)
    assert model.excess_loss_ == pytest.approx(truth, rel=0.3)


@pytest.mark.parametrize("groups", [None, GROUPS], ids=["rows", "groups"])
@pytest.mark.parametrize(
    "estimator",
    [LpRegressor(1), LpRegressor(4), Ridge(tol=1e-12), Lasso(1e-3)],
    ids=repr,
)
def test_sparse_rows_with_rare_levels(estimator, groups):
    codes = skewed_codes(np.random.default_rng(2), N_ROWS, 80)
    table = sparse.hstack([dummies(codes), X[:, :3]], "csr")
    table = sparse.csr_matrix((table.data, table.indices, table.indptr), table.shape)
    own = {"groups": groups} if isinstance(estimator, LpRegressor) else {}
    best = clone(estimator).fit(table, Y, **own)
    model = LewisRegressor(estimator, n_samples=8000, random_state=0)
    assert (
        excess(model.fit(table, Y, groups=groups), best, table, Y, None, groups) < 2e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS[:6], ids=repr)
def test_a_top_up_never_leaves_the_fit_worse(estimator):
    for seed in range(3):  # So few rows that some refits are worse.
        model = LewisRegressor(estimator, n_samples=50, random_state=seed)
        fits = (model.set_params(n_top_ups=count).fit(X, Y) for count in range(1, 6))
        losses = [objective(fit.estimator_, X, Y) for fit in fits]
        assert np.all(np.diff(losses) <= 0)


def test_no_top_up_is_the_plain_draw():
    options = {"p": 3, "n_samples": 300, "tol": 0.5, "random_state": 4}
    sampler = LewisWeightSampler(use_target=True, fit_intercept=True, **options).fit(
        X, Y
    )
    model = LewisRegressor(n_top_ups=0, **options).fit(X, Y)
    assert_array_equal(model.sample_indices_, sampler.sample_indices_)
    assert_allclose(model.sample_weight_, sampler.sample_weight_)


def test_no_top_up_gives_an_unbiased_loss():
    model, losses = LewisRegressor(p=1, n_samples=40, n_top_ups=0), np.abs(Y[:1000])
    fits = (
        model.set_params(random_state=n).fit(X[:1000, :2], Y[:1000]) for n in range(150)
    )
    sums = np.array([fit.sample_weight_ @ losses[fit.sample_indices_] for fit in fits])
    assert abs(sums.mean() - losses.sum()) < 3 * sums.std() / np.sqrt(150)


@pytest.mark.parametrize("n_top_ups", ["auto", 0])
@pytest.mark.parametrize(
    "estimator", [LpRegressor(1), LpRegressor(4), Ridge()], ids=repr
)
def test_the_sample_grows_until_it_is_accurate(estimator, n_top_ups):
    best, limit = clone(estimator).fit(X, Y), 1e-5 if n_top_ups else 1e-3
    model = LewisRegressor(estimator, n_top_ups=n_top_ups, max_excess_loss=limit)
    model.set_params(n_samples=10, random_state=0).fit(X, Y)
    assert model.excess_loss_ <= limit
    assert excess(model, best, X, Y) < 5 * limit
    assert 10 < len(model.sample_indices_) < N_ROWS


def test_an_accuracy_out_of_reach_takes_all_rows():
    model = LewisRegressor(Ridge(), n_samples=100, max_excess_loss=1e-200).fit(X, Y)
    assert (len(model.sample_indices_), model.excess_loss_) == (N_ROWS, 0)


@pytest.mark.parametrize("p", [1, 2, 16, np.inf])
@pytest.mark.parametrize("y", [X @ np.arange(6.0), np.zeros(N_ROWS)], ids=["line", "0"])
def test_an_exact_fit_has_no_excess(p, y):
    model = LewisRegressor(p=p, n_samples=500, max_excess_loss=1e-9).fit(X, y)
    assert model.excess_loss_ == 0
    assert len(model.sample_indices_) <= 500


@pytest.mark.parametrize("scale", [1e-150, 1e150])
@pytest.mark.parametrize("p", [1, 4])
def test_units_do_not_matter(p, scale):
    model = LewisRegressor(p=p, n_samples=1000, random_state=0)
    plain = model.fit(X, Y, WEIGHTS).predict(X), model.excess_loss_
    model.fit(X / scale, Y * scale, WEIGHTS * 1e60)
    assert_allclose(model.predict(X / scale) / scale, plain[0], atol=0.05)
    assert model.excess_loss_ < 1e-4


def test_weights_whose_squares_underflow_give_the_median_fit():
    model = LewisRegressor(p=1, n_samples=2000, random_state=0)
    model.fit(X, Y, np.full(N_ROWS, 1e-200))
    assert excess(model, LpRegressor(1).fit(X, Y), X, Y) < 1e-3


@pytest.mark.parametrize("y", [np.round(Y), np.maximum(Y - 5, 0)], ids=["counts", "0s"])
def test_ties(y):
    model = LewisRegressor(p=1, n_samples=2000, random_state=0).fit(X.round(), y)
    assert excess(model, LpRegressor(1).fit(X.round(), y), X.round(), y) < 1e-5


def test_a_fit_on_the_wrong_ties_is_not_called_exact():
    rng = np.random.default_rng(1)
    table = np.column_stack(
        [rng.integers(2, size=(N_ROWS, 3)), rng.integers(9, size=N_ROWS)]
    )
    is_idle = rng.random(N_ROWS) < 0.6 - 0.03 * table.sum(axis=1)
    weeks = np.where(is_idle, 0, np.minimum(rng.integers(70, size=N_ROWS), 52))
    best = LpRegressor(1).fit(table, weeks)
    for seed in range(5):
        once = LewisRegressor(p=1, n_samples=2000, n_top_ups=0, random_state=seed)
        truth = excess(once.fit(table, weeks), best, table, weeks)
        assert np.isnan(once.excess_loss_) or truth < 10 * once.excess_loss_
        model = once.set_params(n_top_ups="auto", max_excess_loss=1e-5).fit(
            table, weeks
        )
        assert excess(model, best, table, weeks) < 5e-5


def test_one_huge_outlier_does_not_end_the_top_ups():
    model, y = LewisRegressor(p=1, n_samples=2000, random_state=0), Y.copy()
    y[0] = 1e3
    best = LpRegressor(1).fit(X, y)
    assert excess(model.fit(X, np.append(1e15, Y[1:])), best, X, y) < 2e-5


def test_an_unknown_loss_has_no_estimate():
    model = LewisRegressor(DecisionTreeRegressor(max_depth=2), n_samples=300)
    assert np.isnan(model.fit(X, Y).excess_loss_)
    assert 150 < len(model.set_params(n_top_ups=2).fit(X, Y).sample_indices_) <= 300
    with pytest.raises(ValueError, match="max_excess_loss needs a known loss"):
        model.set_params(max_excess_loss=1e-3).fit(X, Y)
    with pytest.raises(ValueError, match="got max_excess_loss=0"):
        LewisRegressor(max_excess_loss=0).fit(X, Y)


@pytest.mark.parametrize("p", [1, 4])
def test_the_default_computes_each_partition_at_most_ten_times(flights, p):
    model = LewisRegressor(p=p, random_state=0)
    assert most_reads(model, *flights) <= 10
    rows = model.sample_indices_
    assert_array_equal(rows, model.fit(*flights).sample_indices_)


@pytest.mark.parametrize(("p", "noise"), [(1.05, 0), (1, 1e-5)])
def test_rows_clumped_on_a_poor_fit_do_not_end_the_top_ups(p, noise):
    rng = np.random.default_rng(0)
    table = rng.integers(2, size=(9000, 3))
    y = rng.integers(10, size=9000) + table[:, 0] + noise * rng.normal(size=9000)
    least = objective(LpRegressor(p).fit(table, y), table, y)
    for seed in range(20):
        model = LewisRegressor(p=p, n_samples=1500, random_state=seed).fit(table, y)
        assert objective(model.estimator_, table, y) < least * (1 + 1e-3)


def test_copies_of_the_rows_on_a_median_fit_are_not_taken_for_ties(flights):
    X, y = (part[::3] for part in flights)
    best = LpRegressor(1).fit(X, y)
    model = LewisRegressor(p=1, random_state=0).fit(np.tile(X, (6, 1)), np.tile(y, 6))
    assert excess(model, best, X, y) < 1e-5
    assert model.excess_loss_ < 1e-5


def test_a_quantile_that_started_from_the_last_fit_can_be_repeated(flights):
    X, y = flights
    model = LewisRegressor(p=1, random_state=0).fit(X, y)
    rows = model.sample_indices_
    again = clone(model.estimator_).fit(X[rows], y[rows], model.sample_weight_)
    assert_allclose(again.coef_, model.coef_, rtol=1e-12)
    assert vars(again).keys() == vars(model.estimator_).keys()


def test_a_declared_loss_is_topped_up_beside_a_full_set_of_dummies():
    rng = np.random.default_rng(0)
    x, levels = rng.normal(size=40_000), rng.integers(60, size=40_000)
    table = sparse.hstack(
        [x[:, None], sparse.eye_array(60, format="csr")[levels]], "csr"
    )
    counts = rng.poisson(np.exp(0.3 * x + 0.3 * rng.normal(size=60)[levels]))
    unknown = type("Unknown", (PoissonRegressor,), {})(alpha=0)
    model = LewisRegressor(unknown, loss="poisson", n_samples=5000, random_state=0)
    best = PoissonRegressor(alpha=0, tol=1e-8, max_iter=1000)
    own, least = (
        mean_poisson_deviance(counts, fit.fit(table, counts).predict(table))
        for fit in (model, best)
    )
    assert max(own / least - 1, model.excess_loss_) < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_the_excess_is_estimated_though_a_sample_misses_some_levels(seed):
    rng = np.random.default_rng(seed)
    x, levels = rng.normal(size=30_000), rng.integers(500, size=30_000)
    table = sparse.hstack(
        [x[:, None], sparse.eye_array(500, format="csr")[levels]], "csr"
    )
    y = x + rng.normal(size=len(x))
    model = LewisRegressor(p=2, n_samples=2500, random_state=seed).fit(table, y)
    truth = excess(model, LpRegressor().fit(table, y), table, y)
    assert truth / 3 < model.excess_loss_ < 3 * truth
