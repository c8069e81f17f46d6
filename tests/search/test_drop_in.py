"""``LewisSearchCV`` means by its arguments what ``GridSearchCV`` does."""

import pickle
import tracemalloc
import warnings

import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone, config_context
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import get_scorer, log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from sklearn_lewis import LewisClassifier, LewisRegressor, LewisSearchCV
from tests.search.searches import (
    FOLDS,
    TWO,
    WEIGHTS,
    X,
    Y,
    count_solved,
    fold_scores,
    newton,
    search_of,
)

GRID = {"C": [1e-3, 1.0]}
GRIDS = [
    {"estimator__C": [1e-3, 0.01], "estimator__class_weight": [None, {0: 9}]},
    {"estimator": [newton(C=1e-4)], "fit_intercept": [True]},
    {},
]
BRIER = "neg_brier_score"
FRAME = pd.DataFrame(X, columns=list("abcd"))


def both(grid, **options):
    wrapper = LewisClassifier(newton(), random_state=0)
    return [
        kind(wrapper, grid, **{"cv": FOLDS} | options)
        for kind in (LewisSearchCV, GridSearchCV)
    ]


def two_scores(model, X, y):
    return {"loss": -log_loss(y, model.predict_proba(X)), "size": model.coef_.max()}


def fitted_attributes(search):
    return {name for name in vars(search) if name.endswith("_") and name[0] != "_"}


def assert_same_results(ours, plain):
    assert fitted_attributes(ours) == fitted_attributes(plain)
    assert list(ours.cv_results_) == list(plain.cv_results_)
    for key, true in plain.cv_results_.items():
        found = ours.cv_results_[key]
        assert type(found) is type(true)
        if key == "params":
            assert found == true
            continue
        assert (found.dtype, found.shape) == (true.dtype, true.shape), key
        if key.startswith(("param_", "rank_")):
            assert found.tolist() == true.tolist(), key
        elif not key.endswith("_time"):
            assert_allclose(found, true, atol=5e-3, err_msg=key)
    for name in "best_index_", "best_params_", "multimetric_", "n_splits_":
        assert getattr(ours, name, None) == getattr(plain, name, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"scoring": "neg_log_loss", "return_train_score": True},
        {"scoring": "neg_log_loss", "refit": False},
        {"scoring": ["neg_log_loss", BRIER], "refit": "neg_log_loss"},
        {"scoring": {"a": "neg_log_loss", "b": get_scorer(BRIER)}, "refit": False},
        {"scoring": two_scores, "refit": "loss", "return_train_score": True},
        {"scoring": "neg_log_loss", "refit": lambda results: 1},
    ],
)
def test_the_attributes_and_methods_are_the_same(options):
    y = TWO == "yes"
    ours, plain = (search.fit(FRAME, y) for search in both(GRIDS, **options))
    assert_same_results(ours, plain)
    assert type(ours.scorer_) is type(plain.scorer_)
    assert hasattr(ours, "predict") == bool(ours.refit)
    if ours.refit:
        assert fitted_attributes(ours.best_estimator_) == fitted_attributes(
            plain.best_estimator_
        )
        assert ours.best_estimator_.estimator_.warm_start is False
        assert ours.score(FRAME, y) == pytest.approx(plain.score(FRAME, y), 1e-3)
        assert_array_equal(ours.classes_, [False, True])
        assert_array_equal(ours.feature_names_in_, list("abcd"))


@pytest.mark.parametrize("scoring", [None, "neg_log_loss", ["accuracy"]])
def test_weights_and_groups_go_to_the_same_places(scoring):
    weights = np.where(TWO == "yes", 5.0, WEIGHTS).tolist()
    options = {"scoring": scoring, "cv": GroupKFold(3), "refit": False}
    ours, plain = (
        search.fit(X, TWO, sample_weight=weights, groups=np.arange(len(X)) % 7)
        for search in both({"estimator__C": GRID["C"]}, **options)
    )
    assert_same_results(ours, plain)


def test_a_scorer_that_takes_no_weights_is_treated_alike():
    caught = []
    for search in both({}, scoring=lambda model, X, y: model.score(X, y)):
        with warnings.catch_warnings(record=True) as found:
            warnings.simplefilter("always")
            search.fit(X, TWO, sample_weight=WEIGHTS)
        caught.append(["support sample_weight" in str(one.message) for one in found])
    assert caught[0] == caught[1]


@pytest.mark.parametrize("for_score", [True, False, "other"])
def test_routing_decides_who_gets_which_weights(for_score):
    params = {"sample_weight": WEIGHTS}
    params |= {"other": 1.0 + 9 * (TWO == "yes")} if for_score == "other" else {}
    with config_context(enable_metadata_routing=True):
        scorer = get_scorer("neg_log_loss").set_score_request(sample_weight=for_score)
        searches = both({"estimator__C": GRID["C"]}, scoring=scorer)
        searches[0].estimator.set_fit_request(sample_weight=True)
        assert_same_results(*(search.fit(X, TWO, **params) for search in searches))


@pytest.mark.filterwarnings("ignore:One or more of the test scores are non-finite")
@pytest.mark.parametrize("error_score", [np.nan, -9])
@pytest.mark.parametrize("scoring", ["neg_log_loss", two_scores])
def test_a_candidate_that_fails_gets_the_error_score(scoring, error_score):
    grid = [{"estimator__C": [-1, 1, 0, 1e-3]}, {"n_samples": ["many"]}]
    searches = both(grid, scoring=scoring, error_score=error_score, refit=False)
    for search in searches:
        with pytest.warns(
            FitFailedWarning, match="12 fits failed out of a total of 20"
        ):
            search.fit(X, TWO)
    assert_same_results(*searches)


def test_failures_can_raise_and_must_if_all_fail():
    with pytest.raises(ValueError, match="'C' parameter"):
        search_of(newton(), {"C": [1, -1]}, error_score="raise").fit(X, TWO)
    with pytest.raises(ValueError, match=r"(?s)All the 4 fits failed.*'C' parameter"):
        search_of(newton(), {"C": [-1]}).fit(X, TWO)


@pytest.mark.parametrize("is_listed", [False, True])
def test_a_scorer_that_fails_follows_the_error_score(is_listed):
    def broken(model, X, y):
        raise KeyError("broken")

    scoring = {"score": broken, "fine": "accuracy"} if is_listed else broken
    search = search_of(newton(), GRID, scoring=scoring, error_score=-1, refit=False)
    with pytest.warns(UserWarning, match="(?s)Scoring failed.*broken"):
        assert np.all(fold_scores(search.fit(X, TWO)) == -1)
    with pytest.raises(KeyError, match="broken"):
        search.set_params(error_score="raise").fit(X, TWO)


def test_a_scorer_may_overwrite_its_rows():
    def overwriting(model, X, y):
        score = model.score(X, y)
        X[:] = 0
        return score

    rows, scores = X.copy(), []
    for scoring in overwriting, None:
        search = search_of(newton(), GRID, scoring=scoring)
        scores.append(fold_scores(search.fit(rows, TWO)))
    assert_array_equal(*scores)
    assert_array_equal(rows, X)


class Unfittable(Ridge):
    def fit(self, X, y, sample_weight=None):
        pytest.fail("The search began its work.")


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"param_grid": [{"p": [2]}, {"alpha": [1]}]}, {}, "Invalid parameter 'alpha'"),
        ({"param_grid": {"alpha": [1]}}, {}, 'write "estimator__alpha"'),
        ({"param_grid": {"estimator": [Ridge()], "copy_X": [True]}}, {}, "__copy_X"),
        ({"param_grid": {"depth": [1]}}, {}, "Invalid parameter 'depth' for estim"),
        ({"estimator": LewisRegressor()}, {}, "was given no estimator"),
        ({"estimator": None}, {}, "must have a fit method"),
        ({"param_grid": {"p": 2}}, {}, "needs to be a list"),
        ({"param_grid": []}, {}, "no candidate"),
        ({"scoring": "best"}, {}, "scoring"),
        ({"scoring": ["r2", "neg_max_error"]}, {}, "refit must be set"),
        ({"refit": 0.5}, {}, "refit"),
        ({"error_score": "ignore"}, {}, "error_score"),
        ({"n_jobs": 0}, {}, "n_jobs"),
        ({"verbose": -1}, {}, "verbose"),
        ({"return_train_score": "yes"}, {}, "return_train_score"),
        ({"cv": 1}, {}, "n_splits"),
        ({"cv": iter([])}, {}, "no fold"),
        ({"cv": [([0, 1], [len(X)])]}, {}, "cv holds 16000"),
        ({"cv": GroupKFold(2)}, {}, "groups"),
        ({}, {"X": np.where(X > 9, np.nan, X)}, "NaN"),
        ({}, {"y": Y[1:]}, "15,999"),
        ({}, {"y": None}, "requires y"),
        ({}, {"sample_weight": -WEIGHTS}, "sample_weight"),
        ({}, {"weights": WEIGHTS}, "no argument 'weights'"),
        ({}, {"X": da.from_array(X)}, r"smooth objectives.*Pass X.compute\(\)"),
    ],
)
def test_bad_input_is_refused_before_any_fit(options, arguments, message):
    search = search_of(Unfittable(), {"alpha": [1]}).set_params(**options)
    with pytest.raises((ValueError, TypeError), match=message):
        search.fit(**{"X": X, "y": Y} | arguments)
    assert not fitted_attributes(search)


@pytest.mark.parametrize(("index", "error"), [(2, IndexError), (0.0, TypeError)])
def test_a_callable_refit_must_name_a_candidate(index, error):
    with pytest.raises(error, match="refit"):
        search_of(Ridge(), {"alpha": [1, 2]}, refit=lambda _: index).fit(X[:50], Y[:50])


def test_a_later_fit_leaves_nothing_of_an_earlier_one():
    search = search_of(newton(), GRID).fit(FRAME, TWO)
    search.set_params(refit=False).fit(X, TWO)
    assert not {"best_estimator_", "feature_names_in_"} & fitted_attributes(search)


@pytest.mark.parametrize(
    "backend", ["threading", pytest.param("loky", marks=pytest.mark.slow)]
)
def test_n_jobs_does_not_change_the_results(backend):
    cv = [*FOLDS.split(X), (np.arange(1000), np.arange(1000, 3000))]
    steps = make_pipeline(StandardScaler(), newton())
    grid = {"logisticregression__C": np.logspace(-4, 2, 7)}
    search = LewisSearchCV(steps, grid, scoring="neg_log_loss", cv=cv)
    serial = clone(search).fit(FRAME, TWO)
    with joblib.parallel_config(backend, max_nbytes=1000):
        parallel = clone(search).set_params(n_jobs=2).fit(FRAME, TWO)
    assert_allclose(fold_scores(parallel), fold_scores(serial), rtol=1e-11)


def test_it_ends_a_pipeline_and_can_be_nested_and_stored():
    levels = pd.DataFrame({"level": np.digitize(X[:, 0], [-1, 0, 1]).astype(str)})
    steps = OneHotEncoder(), StandardScaler(with_mean=False)
    model = make_pipeline(*steps, search_of(newton(), GRID))
    plain = make_pipeline(*steps, GridSearchCV(newton(), GRID, cv=FOLDS))
    found, true = (cross_val_score(one, levels, TWO, cv=2) for one in (model, plain))
    assert_allclose(found, true, atol=1e-3)
    stored = pickle.dumps(model.fit(levels, TWO))
    assert_array_equal(pickle.loads(stored).predict(levels), model.predict(levels))
    assert b"_sampling" not in stored


def test_it_shows_its_progress_only_if_asked(capsys):
    cv = [next(FOLDS.split(X)), (np.arange(1000), np.arange(1000, 3000))]
    search = search_of(newton(), GRID, cv=cv).fit(X, TWO)
    assert not capsys.readouterr().out
    search.set_params(verbose=2).fit(X, TWO)
    printed = capsys.readouterr().out
    assert "Fitting 2 folds for each of 2 candidates" in printed
    assert "4 fits solved with shared reads" in printed
    assert printed.count("score 0.") == 4


@pytest.mark.slow
def test_memory_does_not_grow_with_the_candidates():
    def peak(n_candidates):
        search = search_of(newton(), {"C": np.logspace(-5, 0, n_candidates)})
        tracemalloc.start()
        assert count_solved(search, X, TWO) == 4 * n_candidates
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(80) < 1.15 * peak(16)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # Of failed fits, and of tiny classes.
@pytest.mark.parametrize(
    ("wrapper", "grid"),
    [
        (LewisRegressor(), {"p": [1, 2]}),
        (LewisClassifier(newton()), {"estimator__C": [0.1, 1]}),
        (LogisticRegression(), {"C": [0.1, 1]}),
        (make_pipeline(StandardScaler(), Ridge()), {"ridge__alpha": [0.1, 1]}),
        (Ridge(), {"alpha": [0.1, 1]}),
    ],
)
@pytest.mark.parametrize("error_score", [np.nan, "raise"])
def test_it_passes_each_check_that_grid_search_passes(wrapper, grid, error_score):
    def checks(kind):
        search = kind(wrapper, grid, cv=2, error_score=error_score)
        return check_estimator(search, on_fail=None, on_skip=None)

    passed = {
        own["check_name"] for own in checks(GridSearchCV) if own["status"] == "passed"
    }
    failed = {
        own["check_name"]: own["exception"]
        for own in checks(LewisSearchCV)
        if own["status"] != "passed" and own["check_name"] in passed
    }
    assert len(passed) > 30
    assert failed == {}
