"""The scores of a search are those of ``GridSearchCV`` on all rows, with no leak."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.linear_model import (
    GammaRegressor,
    HuberRegressor,
    Lasso,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    TweedieRegressor,
)
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    RepeatedKFold,
    ShuffleSplit,
    TimeSeriesSplit,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeRegressor

from examples.benchmarks.glm_jobs import L1
from sklearn_lewis import LewisRegressor, LewisSearchCV, LpRegressor, QuantileRegressor
from tests.search.searches import (
    COUNTS,
    FOLDS,
    THREE,
    TWO,
    WEIGHTS,
    X,
    Y,
    compare,
    count_shared,
    dummies,
    fold_scores,
    newton,
    search_of,
)

LOG_LOSS, SQUARES = "neg_log_loss", "neg_mean_squared_error"
ABSOLUTE, DEVIANCE = "neg_mean_absolute_error", "neg_mean_poisson_deviance"
C, ALPHA = {"C": [1e-3, 0.1, 10]}, {"alpha": [1e-4, 1e-2, 0.3]}
GLM = {"solver": "newton-cholesky", "tol": 1e-9}


class OwnRidge(Ridge):
    """Its loss is not known, since a subclass may minimise anything."""


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize(
    ("estimator", "grid", "y", "scoring"),
    [
        (newton(), C, TWO, LOG_LOSS),
        (newton(), C, THREE, LOG_LOSS),
        (newton(), {"class_weight": [None, "balanced", {"yes": 3}]}, TWO, LOG_LOSS),
        (newton(), {"fit_intercept": [True, False]}, TWO, LOG_LOSS),
        (LogisticRegression(tol=1e-8, max_iter=1000), C, TWO, LOG_LOSS),
        (LogisticRegression(solver="liblinear", tol=1e-7, **L1), C, TWO, LOG_LOSS),
        (LinearSVC(tol=1e-8), C, TWO, "roc_auc"),
        (PoissonRegressor(**GLM), ALPHA, COUNTS, DEVIANCE),
        (GammaRegressor(**GLM), ALPHA, COUNTS + 0.5, None),
        (TweedieRegressor(**GLM), {"power": [1.2, 1.8]}, COUNTS, DEVIANCE),
        (Lasso(tol=1e-9), {"alpha": [1e-3, 0.1, 10]}, Y, SQUARES),
        (Ridge(), {"alpha": [1, 1e4]}, Y, SQUARES),
        (HuberRegressor(tol=1e-8), {"epsilon": [1.1, 2]}, Y, ABSOLUTE),
        (LpRegressor(), {"p": [1, 1.5, 2, 4]}, Y, ABSOLUTE),
        (QuantileRegressor(alpha=1e-3), {"quantile": [0.2, 0.5]}, Y, ABSOLUTE),
    ],
    ids=lambda value: type(value).__name__ if hasattr(value, "fit") else "",
)
def test_each_known_loss_shares_its_work(estimator, grid, y, scoring, weights):
    params = {} if weights is None else {"sample_weight": weights}
    found = compare(estimator, grid, X, y, scoring, **params).check()
    assert found.n_shared == fold_scores(found.plain).size
    best = found.ours.best_estimator_
    assert best.excess_loss_ < 1e-5
    assert len(best.sample_indices_) < len(X) / 3
    if found.ours.best_index_ == found.plain.best_index_:
        assert_allclose(best.coef_, found.plain.best_estimator_.coef_, atol=0.02)


def test_a_declared_loss_shares_its_work():
    declared = {"loss": "squared_error"}
    found = compare(OwnRidge(), {"alpha": [1, 1e4]}, X, Y, SQUARES, wrapper=declared)
    assert found.check().n_shared == 8


def test_the_steps_of_a_wrapped_pipeline_are_fitted_on_each_fold():
    steps = make_pipeline(
        PolynomialFeatures(include_bias=False), StandardScaler(), Ridge()
    )
    found = compare(steps, {"polynomialfeatures__degree": [1, 2]}, X[:, :2], Y, SQUARES)
    assert found.check().n_shared == 0


@pytest.mark.parametrize("form", [sparse.coo_array, pd.DataFrame, np.float32, list])
def test_every_form_of_rows(form):
    found = compare(newton(tol=1e-4), C, form(X), pd.Series(TWO), LOG_LOSS)
    assert found.check().n_shared == 12


@pytest.mark.parametrize(
    "cv",
    [
        3,
        RepeatedKFold(n_splits=4, n_repeats=4, random_state=0),
        ShuffleSplit(3, test_size=0.2, train_size=0.5, random_state=0),
        ShuffleSplit(3, test_size=0.5, train_size=0.02, random_state=0),
        # A bootstrap, and masks.
        [(np.arange(12_000) // 2, np.arange(k, 16_000)) for k in (12_000, 15_000)],
        [(X[:, 0] < cut, X[:, 0] >= cut) for cut in (0, 1)],
    ],
    ids=["count", "repeated", "shuffled", "little", "repeats", "masks"],
)
def test_any_folds(cv):
    compare(newton(), C, X, TWO, LOG_LOSS, cv).check()


@pytest.mark.parametrize("seed", range(3))
def test_ordered_folds_of_drifting_rows(seed):
    rng, time = np.random.default_rng(seed), np.linspace(-1, 1, len(X))
    y = (X[:, 0] * 2 * time + X[:, 1] + time + rng.logistic(size=len(X))) > 0
    grid, cv = {"C": np.logspace(-4, 0, 5)}, TimeSeriesSplit(4)
    compare(newton(), grid, X, y, LOG_LOSS, cv, {"random_state": seed}).check(5e-4)


@pytest.mark.parametrize("form", [sparse.csr_array, lambda rows: rows.toarray()])
@pytest.mark.parametrize(
    ("estimator", "grid"),
    [(Ridge(tol=1e-10), {"alpha": [1e-3, 100]}), (LpRegressor(), {"p": [1, 2]})],
)
def test_levels_that_a_fold_has_not_seen_get_no_effect(estimator, grid, form):
    rng = np.random.default_rng(0)
    levels = rng.integers(8, size=len(X))
    rows = form(sparse.hstack([X[:, :2], dummies(levels)]))
    y = Y + 5 * rng.normal(size=8)[levels]
    # Without an intercept, the effect of such a level is 0 in any fit.
    estimator.set_params(fit_intercept=False)
    found = compare(estimator, grid, rows, y, SQUARES, GroupKFold(4), groups=levels)
    assert found.check().n_shared == 8


@pytest.mark.parametrize("seed", range(3))
def test_unseen_levels_do_not_magnify_the_error_of_a_fit(seed):
    rng, years = np.random.default_rng(seed), np.arange(len(X)) * 24 // len(X)
    rows = np.column_stack([X, dummies(years).toarray()[:, 1:]])
    y, seeded = Y + rng.normal(size=24)[years], {"random_state": seed}
    found = compare(Ridge(), {"alpha": [1e-2, 10]}, rows, y, SQUARES, KFold(4), seeded)
    assert found.check(5e-4).n_shared == 8


@pytest.mark.parametrize("n_levels", [5, 60], ids=["dense", "sparse"])
def test_a_large_level_with_three_training_rows_is_fitted_by_those(n_levels):
    rng = np.random.default_rng(0)
    levels = np.append(rng.integers(1, n_levels, size=11_997), np.zeros(4003, int))
    rows, y = dummies(levels), Y + 20 * (levels == 0)
    cv = [(np.arange(12_000), np.arange(12_000, 16_000)), next(FOLDS.split(X))]
    ridge = Ridge(fit_intercept=False, tol=1e-10)
    found = compare(ridge, {"alpha": [0.1, 1]}, rows, y, SQUARES, cv)
    assert found.check().n_shared == 2


def test_a_class_that_lies_in_one_fold():
    def first_class(model, X, y):
        return -np.mean((model.predict_proba(X)[:, 0] - (y == 0)) ** 2)

    y = THREE.copy()
    y[:30] = 3
    found = compare(newton(), C, X, y, first_class, KFold(4))
    assert found.check().n_shared == 9


@pytest.mark.parametrize("p", [8, 30, np.inf])
def test_a_large_p(p):
    compare(LpRegressor(), {"p": [p]}, X, Y, SQUARES).check(5e-3)


def test_a_median_of_tied_targets():
    rows = np.round(X[:, :2]).clip(-2, 2)
    compare(LpRegressor(), {"p": [1, 2]}, rows, COUNTS, ABSOLUTE).check()


@pytest.mark.parametrize(
    "estimator",
    [newton(), newton(tol=1e-2), LogisticRegression(), LogisticRegression(tol=1e-3)],
    ids=["tight", "loose", "lbfgs", "loose lbfgs"],
)
def test_pure_noise_gains_nothing_on_the_test_rows(estimator):
    rng = np.random.default_rng(0)
    noise, y = rng.normal(size=(24_000, 40)), rng.random(24_000) < 0.4
    options = {"scoring": LOG_LOSS, "cv": FOLDS, "return_train_score": True}
    ours = search_of(estimator, {"C": [0.01, 100]}, **options)
    assert count_shared(ours, noise, y) == 8
    true = GridSearchCV(estimator, {"C": [0.01, 100]}, **options).fit(noise, y)
    test, train = (true.cv_results_[f"mean_{n}_score"] for n in ("test", "train"))
    assert np.all(ours.cv_results_["mean_test_score"] - test < (train - test) / 10)
    assert_allclose(ours.cv_results_["mean_train_score"], train, rtol=2e-4)


def test_rare_levels_of_noise_gain_nothing_from_a_loose_newton_solver():
    rng = np.random.default_rng(0)
    levels = np.append(rng.integers(100, size=600), np.full(29_400, 100))
    rows, y = dummies(rng.permutation(levels)), rng.random(30_000) < 0.2
    found = compare(newton(tol=1e-4), {"C": [1, 10]}, rows, y, LOG_LOSS)
    assert found.check(5e-4).n_shared == 8


def test_a_limit_on_the_steps_holds_for_each_candidate():
    with pytest.warns(match="did not converge|stops short"):
        found = compare(newton(), {"max_iter": [100, 1]}, X, TWO, LOG_LOSS)
    assert_allclose(fold_scores(found.ours), fold_scores(found.plain), rtol=0.02)


@pytest.mark.parametrize(
    ("wrapper", "grid", "n_rows"),
    [
        (LewisRegressor(DecisionTreeRegressor(random_state=0)), "max_depth", 16_000),
        (LewisRegressor(Ridge(), n_top_ups=0), "alpha", 16_000),
        (LewisRegressor(Ridge()), "alpha", 500),
    ],
    ids=["unknown loss", "one draw", "small"],
)
@pytest.mark.filterwarnings("ignore:.*fitted on all rows")
def test_what_cannot_be_shared_is_the_wrappers_own_fit(wrapper, grid, n_rows):
    arguments = wrapper.set_params(random_state=0), {f"estimator__{grid}": [2, 5]}
    ours, plain = LewisSearchCV(*arguments), GridSearchCV(*arguments)
    assert count_shared(ours, X[:n_rows], Y[:n_rows]) == 0
    plain.fit(X[:n_rows], Y[:n_rows])
    assert_array_equal(fold_scores(ours), fold_scores(plain))
    assert_array_equal(ours.predict(X), plain.predict(X))


def test_a_subclass_is_fitted_by_its_own_fit():
    class Shifted(LewisRegressor):
        def fit(self, X, y, shift=0):
            return super().fit(X, y + shift)

    search = LewisSearchCV(Shifted(), {"p": [2]}, scoring=ABSOLUTE).fit(X, Y, shift=100)
    assert search.best_score_ == pytest.approx(-100, abs=0.1)
    assert search.best_estimator_.intercept_ == pytest.approx(100, abs=0.1)


def test_groups_reach_the_fit_by_routing():
    groups, grid = np.arange(len(X)) // 4, {"p": [1, 4]}
    options = {"cv": GroupKFold(3), "scoring": ABSOLUTE}
    with config_context(enable_metadata_routing=True):
        wrapper = LewisRegressor(random_state=0).set_fit_request(groups=True)
        ours = LewisSearchCV(wrapper, grid, **options).fit(X, Y, groups=groups)
        exact = LpRegressor().set_fit_request(groups=True)
        plain = GridSearchCV(exact, grid, **options).fit(X, Y, groups=groups)
    assert_allclose(fold_scores(ours), fold_scores(plain), rtol=1e-4)
    assert len(ours.best_estimator_.groups_) == len(X) // 4


def test_each_fold_meets_the_wrappers_limit():
    def excess(model, X, y):
        return model.excess_loss_

    limited = {"max_excess_loss": 1e-10}
    search = search_of(newton(tol=1e-12), C, limited, scoring=excess)
    assert count_shared(search, X, TWO) == 12
    assert fold_scores(search).max() <= 1e-10
    assert search.best_estimator_.excess_loss_ <= 1e-10
