"""The scores of a search are those of ``GridSearchCV`` on all rows, with no leak."""

import numpy as np
import pandas as pd
import pytest
from glum import GeneralizedLinearRegressor
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.cluster import KMeans
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import (
    GammaRegressor,
    HuberRegressor,
    Lasso,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    SGDRegressor,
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
from sklearn.naive_bayes import MultinomialNB
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler, TargetEncoder
from sklearn.svm import SVC, LinearSVC
from sklearn.tree import DecisionTreeRegressor

from examples.benchmarks.glm_jobs import L1
from sklearn_lewis import (
    GLMClassifier,
    GLMRegressor,
    LewisRegressor,
    LewisSearchCV,
    LpRegressor,
    QuantileRegressor,
)
from sklearn_lewis._wrapping import SKLEARN_VERSION
from tests.glm.test_random_fits import draw
from tests.search.searches import (
    COUNTS,
    FOLDS,
    THREE,
    TWO,
    WEIGHTS,
    X,
    Y,
    compare,
    count_solved,
    dummies,
    fold_scores,
    newton,
    search_of,
)
from tests.seeds import few_then_slow
from tests.tables import skewed_codes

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
def test_each_known_loss_is_solved(estimator, grid, y, scoring, weights):
    params = {} if weights is None else {"sample_weight": weights}
    found = compare(estimator, grid, X, y, scoring, **params).check()
    assert found.n_solved == fold_scores(found.plain).size
    ours, plain = found.ours.best_estimator_, found.plain.best_estimator_
    if found.ours.best_index_ == found.plain.best_index_:
        assert type(ours) is type(plain) and ours.get_params() == plain.get_params()
        assert vars(ours).keys() == vars(plain).keys()
        for name in "coef_", "intercept_":
            assert np.shape(getattr(ours, name)) == np.shape(getattr(plain, name))
            assert_allclose(getattr(ours, name), getattr(plain, name), atol=1e-3)


def test_a_loose_solver_gets_the_scores_and_the_refit_of_the_best_fit():
    rows, options = (
        X @ np.triu(np.ones((4, 4))) ** 2,
        {"scoring": LOG_LOSS, "cv": FOLDS},
    )
    ours = LewisSearchCV(LogisticRegression(tol=0.1), C, **options).fit(rows, TWO)
    tight = GridSearchCV(newton(), C, **options).fit(rows, TWO)
    assert_allclose(fold_scores(ours), fold_scores(tight), rtol=2e-5)
    assert_allclose(ours.predict_proba(rows), tight.predict_proba(rows), atol=1e-5)


class CountingScaler(StandardScaler):
    n_fits = 0

    def fit(self, X, y=None, sample_weight=None):
        CountingScaler.n_fits += 1
        return super().fit(X, y, sample_weight)


@pytest.mark.parametrize("wrapper", [None, {}], ids=["bare", "wrapped"])
@pytest.mark.parametrize("scoring", [SQUARES, lambda model, X, y: model.score(X, y)])
def test_steps_are_fitted_once_on_each_fold_for_each_of_their_settings(
    wrapper, scoring
):
    steps = make_pipeline(PolynomialFeatures(), CountingScaler(), Ridge())
    grid = {"polynomialfeatures__degree": [1, 2], "ridge__alpha": [1, 100, 1e4]}
    CountingScaler.n_fits = 0
    found = compare(steps, grid, X[:, :2], Y, scoring, wrapper=wrapper).check()
    assert found.n_solved == 24 and CountingScaler.n_fits == (2 * 4 + 1) + (24 + 1)
    assert_allclose(
        found.ours.predict(X[:, :2]), found.plain.predict(X[:, :2]), atol=1e-3
    )


def test_a_step_that_learns_from_y_and_weights_that_go_to_the_last_step():
    levels = np.random.default_rng(0).integers(900, size=(len(X), 1))
    steps = make_pipeline(TargetEncoder(cv=2), newton())
    steps[0].set_params(
        **{"cv": KFold(2)} if SKLEARN_VERSION >= (1, 9) else {"shuffle": False}
    )
    grid, weights = (
        {"logisticregression__C": C["C"]},
        {"logisticregression__sample_weight": WEIGHTS},
    )
    assert compare(steps, grid, levels, TWO, LOG_LOSS, **weights).check().n_solved == 12


def test_a_grid_of_several_estimators_solves_those_that_it_knows():
    grid = [
        {"model": [Ridge(), Lasso(tol=1e-9)], "model__alpha": [0.01, 1]},
        {"model": [OwnRidge(), DecisionTreeRegressor(max_depth=2, random_state=0)]},
    ]
    steps = Pipeline([("scale", StandardScaler()), ("model", Ridge())])
    assert compare(steps, grid, X, Y, SQUARES).check().n_solved == 16


@pytest.mark.parametrize("form", [sparse.coo_array, pd.DataFrame, np.float32, list])
def test_every_form_of_rows(form):
    found = compare(newton(tol=1e-4), C, form(X), pd.Series(TWO), LOG_LOSS)
    assert found.check(1e-3).n_solved == 12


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
    compare(newton(), grid, X, y, LOG_LOSS, cv).check()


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
    assert found.check().n_solved == 8


@pytest.mark.parametrize("seed", range(3))
def test_unseen_levels_do_not_magnify_the_error_of_a_fit(seed):
    rng, years = np.random.default_rng(seed), np.arange(len(X)) * 24 // len(X)
    rows = np.column_stack([X, dummies(years).toarray()[:, 1:]])
    y = Y + rng.normal(size=24)[years]
    found = compare(Ridge(), {"alpha": [1e-2, 10]}, rows, y, SQUARES, KFold(4))
    assert found.check().n_solved == 8


@pytest.mark.parametrize("n_levels", [5, 60], ids=["dense", "sparse"])
def test_a_large_level_with_three_training_rows_is_fitted_by_those(n_levels):
    rng = np.random.default_rng(0)
    levels = np.append(rng.integers(1, n_levels, size=11_997), np.zeros(4003, int))
    rows, y = dummies(levels), Y + 20 * (levels == 0)
    cv = [(np.arange(12_000), np.arange(12_000, 16_000)), next(FOLDS.split(X))]
    ridge = Ridge(fit_intercept=False, tol=1e-10)
    found = compare(ridge, {"alpha": [0.1, 1]}, rows, y, SQUARES, cv)
    assert found.check().n_solved == 4


def test_a_class_that_lies_in_one_fold():
    def first_class(model, X, y):
        return -np.mean((model.predict_proba(X)[:, 0] - (y == 0)) ** 2)

    y = THREE.copy()
    y[:30] = 3
    found = compare(newton(), C, X, y, first_class, KFold(4))
    assert found.check().n_solved == 12


@pytest.mark.parametrize("p", [8, 30, np.inf])
def test_a_large_p(p):
    compare(LpRegressor(), {"p": [p]}, X, Y, SQUARES).check()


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
    assert count_solved(ours, noise, y) == 8
    true = GridSearchCV(estimator, {"C": [0.01, 100]}, **options).fit(noise, y)
    test, train = (true.cv_results_[f"mean_{n}_score"] for n in ("test", "train"))
    assert np.all(ours.cv_results_["mean_test_score"] - test < (train - test) / 10)
    assert_allclose(ours.cv_results_["mean_train_score"], train, rtol=2e-4)


def test_rare_levels_of_noise_gain_nothing_from_the_fit_of_all_rows():
    rng = np.random.default_rng(0)
    levels = np.append(rng.integers(100, size=600), np.full(29_400, 100))
    rows, y = dummies(rng.permutation(levels)), rng.random(30_000) < 0.2
    assert compare(newton(), {"C": [1, 1e4]}, rows, y, LOG_LOSS).check().n_solved == 8


@pytest.mark.parametrize(
    ("estimator", "grid", "reason"),
    [
        (DecisionTreeRegressor(random_state=0), {"max_depth": [2, 5]}, "is not known"),
        (OwnRidge(), {"alpha": [2, 5]}, "is not known"),
        (SGDRegressor(random_state=0), {"alpha": [1e-3, 1]}, "is stochastic"),
        (Lasso(), {"tol": [0.5, 1e-9]}, "varies tol"),
        (
            LewisRegressor(random_state=0),
            {"n_samples": ["auto", 99]},
            "varies n_samples",
        ),
        (LewisRegressor(n_top_ups=0, random_state=0), {"p": [1, 4]}, "its top-ups"),
    ],
)
def test_any_other_candidate_is_fitted_as_it_is(estimator, grid, reason, capsys):
    ours = LewisSearchCV(estimator, grid, verbose=1).fit(X, Y)
    assert capsys.readouterr().out.count(reason) == 2
    plain = GridSearchCV(estimator, grid).fit(X, Y)
    assert_array_equal(fold_scores(ours), fold_scores(plain))
    assert_array_equal(ours.predict(X), plain.predict(X))


@pytest.mark.parametrize(
    ("estimator", "grid", "given"),
    [
        (KMeans(random_state=0), {"n_clusters": [2, 3]}, [X[:500]]),
        (SVC(kernel="precomputed"), C, [X[:200] @ X[:200].T, TWO[:200]]),
        (Ridge(), {"alpha": [1, 1e4]}, [X, np.c_[Y, COUNTS]]),
        (
            make_pipeline(CountVectorizer(), MultinomialNB()),
            {"multinomialnb__alpha": [1, 9]},
            [
                [f"{word} no{count}" for word, count in zip(TWO, COUNTS, strict=True)],
                THREE,
            ],
        ),
    ],
    ids=["no target", "a kernel", "two targets", "texts"],
)
def test_it_takes_what_grid_search_takes(estimator, grid, given):
    ours, plain = (
        kind(estimator, grid).fit(*given) for kind in (LewisSearchCV, GridSearchCV)
    )
    assert_allclose(fold_scores(ours), fold_scores(plain), rtol=1e-12)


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
    assert_allclose(fold_scores(ours), fold_scores(plain), rtol=2e-5)
    assert len(ours.best_estimator_.groups_) == len(X) // 4


@pytest.mark.parametrize(
    ("estimator", "grid", "y"),
    [
        (GLMClassifier(), {"C": [1e-2, 1e4, np.inf]}, TWO),
        (GLMClassifier(l1_ratio=1), {"C": [0.1, 100]}, THREE),
        (GLMRegressor("poisson"), {"alpha": [0, 1e-6]}, COUNTS),
        (LpRegressor(), {"p": [1.5, 2, 3]}, Y),
    ],
)
def test_the_test_targets_of_a_fold_do_not_change_its_fit(estimator, grid, y):
    def predictions(targets):
        found = []

        def keep(model, X, y):
            found.append(getattr(model, "decision_function", model.predict)(X))
            return 0

        LewisSearchCV(estimator, grid, scoring=keep, cv=cv, refit=False).fit(
            rows, targets
        )
        return found

    # The last level has only test rows, and the one before has few others.
    levels = np.r_[np.arange(11_950) % 5, [5] * 2050, [6] * 2000]
    rows, cv = (
        np.c_[X, dummies(levels).toarray()[:, 1:]],
        [(np.arange(12_000), np.arange(12_000, 16_000))],
    )
    changed = np.r_[y[:12_000], np.sort(y[12_000:])]
    assert_allclose(predictions(y), predictions(changed), rtol=1e-3, atol=1e-3)


def test_categories_of_a_frame_and_an_offset_with_its_routing():
    codes = skewed_codes(np.random.default_rng(0), len(X), 80)
    frame = pd.DataFrame({"x": X[:, 0], "level": pd.Categorical(codes)})
    with config_context(enable_metadata_routing=True):
        model = GLMRegressor("poisson").set_fit_request(offset=True)
        model.set_score_request(offset=True)
        found = compare(
            model, {"alpha": [1e-4, 0.1]}, frame, COUNTS, None, offset=X[:, 1] / 9
        )
    assert found.check().n_solved == 8
    glum = GeneralizedLinearRegressor(family="poisson", gradient_tol=1e-8)
    for scoring in None, lambda model, X, y: model.score(X, y):
        assert (
            compare(glum, {"alpha": [1e-3]}, frame, COUNTS, scoring).check().n_solved
            == 4
        )


@pytest.mark.parametrize("seed", few_then_slow(48))
@pytest.mark.filterwarnings("ignore:The least populated class")
def test_random_tables_and_folds(seed):
    model, rows, y, weights, _ = draw(seed)
    if len(y) < 300:
        rows, y, weights = np.tile(rows, (10, 1)), np.tile(y, 10), None
    rng, is_classifier = np.random.default_rng(seed), hasattr(model, "C")
    cv = [FOLDS, KFold(3), TimeSeriesSplit(3)][rng.integers(3)]
    alphas = 10 ** rng.uniform(-5, -1, 3)
    grid = {"C": 1 / alphas / len(y)} if is_classifier else {"alpha": alphas}
    model.set_params(l1_ratio=model.l1_ratio * 0.9)  # So that the best fit is unique.
    rows = sparse.csr_array(rows) if seed % 3 else rows
    params = {} if weights is None else {"sample_weight": weights}

    def mean_prediction(model, X, y, sample_weight=None):
        found = getattr(model, "predict_proba", model.predict)(X)
        return 2 + np.tanh(np.c_[found][:, 0]).mean()

    compare(model, grid, rows, y, mean_prediction, cv, **params).check()
