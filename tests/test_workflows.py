"""The estimators inside scikit-learn's own tools."""

import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import polars as pl
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone, config_context
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from threadpoolctl import threadpool_info

from examples.benchmarks.flights import CATEGORIES, NUMBERS
from sklearn_lewis import LewisRegressor, LewisWeightSampler, LpRegressor
from sklearn_lewis.metrics import lp_loss

RNG = np.random.default_rng(0)
X = RNG.standard_t(3, size=(600, 3))
Y = X @ [1, 2, 3] + RNG.standard_t(3, 600)
WEIGHTS, GROUPS = RNG.uniform(0.1, 5, 600), RNG.integers(60, size=600)
FRAME = pd.DataFrame(X, columns=list("abc"), index=np.arange(600)[::-1])

REGRESSORS = [LpRegressor(3), LewisRegressor(p=3, n_samples=30, random_state=0)]
ESTIMATORS = [*REGRESSORS, LewisWeightSampler(3, n_samples=30, random_state=0)]


@pytest.mark.slow
def test_a_search_over_p_from_the_raw_flights(flights_frame):
    encode = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), CATEGORIES), ("passthrough", NUMBERS)
    )
    search = GridSearchCV(
        make_pipeline(encode, LewisRegressor(random_state=0)),
        {"lewisregressor__p": [1, 4]},
        scoring=make_scorer(lp_loss, p=1, greater_is_better=False),
        cv=2,
        n_jobs=2,
        error_score="raise",
    ).fit(flights_frame, flights_frame["arr_delay"])
    assert search.best_params_ == {"lewisregressor__p": 1}
    loss = -search.score(flights_frame, flights_frame["arr_delay"])
    assert loss == pytest.approx(3529091.84341 / 327_346, rel=3e-3)


@pytest.mark.parametrize("model", REGRESSORS)
def test_routing_gives_groups_to_the_splitter_and_to_fit(model):
    with config_context(enable_metadata_routing=True):
        routed = clone(model).set_fit_request(groups=True, sample_weight=True)
        scorer = make_scorer(lp_loss, p=3, greater_is_better=False)
        scorer.set_score_request(groups=True, sample_weight=True)
        given = {"groups": GROUPS, "sample_weight": WEIGHTS}
        options = {"cv": GroupKFold(2), "scoring": scorer}
        folds = cross_validate(routed, X, Y, params=given, **options)
        search = GridSearchCV(routed, {"p": [3]}, **options).fit(X, Y, **given)
    train, test = next(GroupKFold(2).split(X, groups=GROUPS))
    fold = clone(model).fit(X[train], Y[train], WEIGHTS[train], groups=GROUPS[train])
    held_out = {name: values[test] for name, values in given.items()}
    expected = -lp_loss(Y[test], fold.predict(X[test]), p=3, **held_out)
    assert folds["test_score"][0] == search.cv_results_["split0_test_score"] == expected
    assert_array_equal(
        search.best_estimator_.coef_, clone(model).fit(X, Y, **given).coef_
    )


def test_without_routing_a_search_gives_groups_to_the_splitter_alone():
    search = GridSearchCV(LpRegressor(), {"p": [3]}, cv=GroupKFold(2))
    coef = search.fit(X, Y, groups=GROUPS).best_estimator_.coef_
    assert_array_equal(coef, LpRegressor(3).fit(X, Y).coef_)


@pytest.mark.parametrize("model", REGRESSORS)
def test_wrappers_of_the_target_pass_the_weights_on(model):
    expected = clone(model).fit(X, Y, WEIGHTS).predict(X)
    both = MultiOutputRegressor(model).fit(X, np.c_[Y, -2 * Y], sample_weight=WEIGHTS)
    assert_allclose(both.predict(X), np.c_[expected, -2 * expected], atol=1e-6)
    scaled = TransformedTargetRegressor(model, transformer=StandardScaler())
    assert_allclose(
        scaled.fit(X, Y, sample_weight=WEIGHTS).predict(X), expected, atol=1e-6
    )


@pytest.mark.parametrize(("library", "kind"), [("pandas", pd), ("polars", pl)])
def test_set_output(library, kind):
    sampler = LewisWeightSampler(3, fit_intercept=True)
    expected = sampler.fit_transform(X)
    output = sampler.set_output(transform=library).fit_transform(FRAME)
    assert isinstance(output, kind.DataFrame)
    assert list(output.columns) == [f"lewisweightsampler{i}" for i in range(4)]
    assert_allclose(output.to_numpy(), expected, atol=1e-9)
    if library == "pandas":
        assert_array_equal(output.index, FRAME.index)


@pytest.mark.parametrize("model", ESTIMATORS)
@pytest.mark.parametrize("frame", [FRAME, pl.DataFrame(X, list("abc"))])
def test_columns_are_checked_by_name(model, frame):
    model = clone(model).fit(frame, Y)
    assert model.feature_names_in_.tolist() == ["a", "b", "c"]
    with pytest.raises(ValueError, match="same order"):
        getattr(model, "predict" if hasattr(model, "predict") else "transform")(
            frame[["b", "a", "c"]]
        )


@pytest.mark.parametrize("model", ESTIMATORS)
def test_a_fitted_model_lets_go_of_the_data(model):
    given = [X.copy(), Y.copy(), WEIGHTS.copy(), GROUPS.copy()]
    references = [weakref.ref(array) for array in given]
    model = clone(model).fit(*given[:3], groups=given[3])
    del given
    gc.collect()
    assert [reference() for reference in references] == [None] * 4
    assert len(pickle.dumps(model)) < X.nbytes


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading"])
@pytest.mark.parametrize("model", [LpRegressor(1), LewisRegressor(p=8, random_state=0)])
def test_parallel_fits_equal_serial_ones(flights, backend, model):
    def coefficients(n_jobs):
        folds = cross_validate(
            model, *flights, cv=3, n_jobs=n_jobs, return_estimator=True
        )
        return [fitted.coef_ for fitted in folds["estimator"]]

    before = threadpool_info()
    with parallel_config(backend):
        assert_array_equal(coefficients(2), coefficients(1))
    assert threadpool_info() == before
