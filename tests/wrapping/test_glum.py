"""glum's models in a wrapper, beside glum's own fit of all rows."""

import pickle
import subprocess
import sys
import warnings

import dask.dataframe as dd
import glum
import numpy as np
import pandas as pd
import pytest
from glum import GeneralizedLinearRegressor, GeneralizedLinearRegressorCV
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_lewis import LewisRegressor, LewisSearchCV
from tests.tables import skewed_codes

N, RNG = 30_000, np.random.default_rng(0)
CODES, NUMBERS = skewed_codes(RNG, N, 40), RNG.normal(size=(N, 2))
FRAME = pd.DataFrame(
    {
        "age": NUMBERS[:, 0],
        "town": pd.Categorical([f"town {code}" for code in CODES]),
        "power": NUMBERS[:, 1],
        "band": pd.Categorical(RNG.choice([30, 10, 20], N), [30, 10, 20, 99]),
    }
)
LINEAR = NUMBERS @ [0.4, -0.3] + RNG.normal(0, 0.5, 40)[CODES]
EXPOSURE, AMOUNTS = RNG.uniform(0.2, 2, N), RNG.gamma(2, np.exp(LINEAR))
RATES = RNG.poisson(EXPOSURE * np.exp(LINEAR - 1)) / EXPOSURE
TARGETS = {
    "normal": AMOUNTS,
    "poisson": RATES,
    "gamma": AMOUNTS,
    "tweedie": RATES * AMOUNTS,
    "tweedie (1.2)": RATES * AMOUNTS,
    "inverse.gaussian": AMOUNTS + 1,
    "binomial": RNG.binomial(3, expit(LINEAR - 2)) / 3,
}


def objective(model, X, y):
    """Half the mean deviance, by glum's own function, and the elastic net."""
    deviance = model.family_instance.deviance(
        y, model.predict(X), sample_weight=EXPOSURE
    )
    l1, l2 = np.abs(model.coef_).sum(), model.coef_ @ model.coef_ / 2
    penalty = model.alpha * (model.l1_ratio * l1 + (1 - model.l1_ratio) * l2)
    return deviance / (2 * EXPOSURE.sum()) + penalty


def assert_near_the_best(estimator, X, y, given=None):
    wrapper = LewisRegressor(estimator, n_samples=6000, random_state=0)
    wrapper.fit(X if given is None else given, y, EXPOSURE)
    # On some CPUs, glum stalls at its rounding just short of this tol.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        best = clone(estimator).set_params(gradient_tol=1e-8).fit(X, y, EXPOSURE)
    excess = objective(wrapper.estimator_, X, y) / objective(best, X, y) - 1
    assert -1e-8 < excess < 1e-4
    assert excess / 5 - 1e-8 < wrapper.excess_loss_ < 5 * excess + 1e-8
    assert len(wrapper.sample_indices_) <= 6000
    return wrapper


@pytest.mark.parametrize("X", [NUMBERS, FRAME], ids=["array", "categories"])
@pytest.mark.parametrize("family", TARGETS)
def test_each_family(family, X):
    estimator = GeneralizedLinearRegressor(family=family, alpha=1e-3)
    assert_near_the_best(estimator, X, TARGETS[family])


@pytest.mark.parametrize(
    "options",
    [
        {"l1_ratio": 0.7},
        {"drop_first": True},
        {"fit_intercept": False},
        {"family": glum.TweedieDistribution(1.7), "link": glum.LogLink()},
        {"family": "normal", "link": "log"},
    ],
)
def test_its_options(options):
    estimator = GeneralizedLinearRegressor(
        **{"family": "poisson", "alpha": 1e-3} | options
    )
    assert_near_the_best(estimator, FRAME, RATES)


def test_events_of_0_and_1():
    estimator = GeneralizedLinearRegressor(family="binomial", alpha=1e-4)
    assert_near_the_best(estimator, FRAME, 1.0 * (RATES > 2))


@pytest.mark.parametrize(
    "options",
    [
        {"P2": np.array([9.0, 0])},
        {"upper_bounds": [0.2, 1]},
        {"scale_predictors": True},
    ],
    ids=str,
)
def test_a_penalty_that_we_do_not_model_still_gets_the_fit_of_all_rows(options):
    estimator = GeneralizedLinearRegressor(family="poisson", alpha=0.01, **options)
    wrapper = LewisRegressor(estimator, n_samples=6000, random_state=0)
    best = clone(estimator).fit(NUMBERS, RATES)
    assert_allclose(wrapper.fit(NUMBERS, RATES).coef_, best.coef_, atol=3e-3)


@pytest.mark.parametrize("method", ["zero", "convert"])
def test_missing_levels_as_glum_takes_them(method):
    X = FRAME.assign(town=FRAME["town"].where(np.arange(N) % 500 > 0))
    estimator = GeneralizedLinearRegressor(family="poisson", alpha=1e-3)
    with pytest.raises(
        ValueError, match=r"'town' of X has missing.*cat_missing_method"
    ):
        LewisRegressor(estimator).fit(X, RATES)
    wrapper = assert_near_the_best(
        estimator.set_params(cat_missing_method=method), X, RATES
    )
    assert_allclose(wrapper.predict(X[1:9]), wrapper.estimator_.predict(X[1:9]))


def test_whole_numbers_that_are_levels_all_reach_one_draw():
    X = pd.DataFrame({"level": pd.Categorical(skewed_codes(RNG, N, 200))})
    estimator = GeneralizedLinearRegressor(
        family="binomial", link="cloglog", alpha=1e-3
    )
    wrapper = LewisRegressor(estimator, n_samples=3000, random_state=0)
    wrapper.fit(X, RATES > 0)
    assert X["level"].iloc[wrapper.sample_indices_].nunique() == 200
    assert np.isnan(wrapper.excess_loss_)  # Any other family gets a single draw.


def test_it_predicts_scores_and_pickles_on_a_frame():
    estimator = GeneralizedLinearRegressor(family="poisson", alpha=1e-3)
    before = FRAME.copy()
    wrapper = pickle.loads(pickle.dumps(assert_near_the_best(estimator, FRAME, RATES)))
    pd.testing.assert_frame_equal(FRAME, before)
    assert_array_equal(wrapper.feature_names_in_, FRAME.columns)
    expected = wrapper.estimator_.predict(FRAME)
    assert_allclose(wrapper.predict(FRAME), expected)
    assert_allclose(wrapper.predict(FRAME[:9].astype({"town": str})), expected[:9])
    assert wrapper.score(FRAME, RATES) == wrapper.estimator_.score(FRAME, RATES)
    with pytest.raises(ValueError, match="has the level 'new'"):
        wrapper.predict(FRAME[:1].assign(town="new"))


def test_a_dask_frame():
    estimator = GeneralizedLinearRegressor(family="poisson", alpha=1e-3)
    lazy = dd.from_pandas(FRAME, npartitions=3)
    wrapper = assert_near_the_best(estimator, FRAME, RATES, given=lazy)
    assert_allclose(wrapper.predict(lazy), wrapper.predict(FRAME))
    by_partition = dd.from_pandas(
        FRAME.astype({"town": str}).sort_values("town", ignore_index=True),
        npartitions=3,
    ).astype({"town": "category"})
    with pytest.raises(ValueError, match="partitions of X have different levels"):
        wrapper.fit(by_partition, RATES)


def test_at_the_end_of_a_pipeline():
    step = FunctionTransformer(lambda X: X[["town", "age"]])
    steps = make_pipeline(
        step, GeneralizedLinearRegressor(family="poisson", alpha=1e-3)
    )
    wrapper = LewisRegressor(steps, n_samples=6000, random_state=0).fit(FRAME, RATES)
    best = clone(steps).fit(FRAME, RATES)
    assert_allclose(wrapper.predict(FRAME), best.predict(FRAME), rtol=0.02)


def test_a_search_over_its_penalty_and_its_dummies():
    estimator = GeneralizedLinearRegressor(family="poisson")
    grid = {"alpha": [1e-3, 0.1], "drop_first": [False, True]}
    ours = LewisSearchCV(
        LewisRegressor(estimator, n_samples=6000, random_state=0),
        {f"estimator__{name}": values for name, values in grid.items()},
        cv=3,
    ).fit(FRAME, RATES)
    theirs = GridSearchCV(estimator, grid, cv=3).fit(FRAME, RATES)
    scores = (search.cv_results_["mean_test_score"] for search in (ours, theirs))
    assert_allclose(*scores, atol=3e-4)


def test_its_own_search_takes_categories_and_gets_the_usual_warning():
    estimator = GeneralizedLinearRegressorCV(family="poisson", n_alphas=2, cv=2)
    with pytest.warns(UserWarning, match="fitted on all rows"):
        LewisRegressor(estimator, n_samples=2000).fit(FRAME, RATES)


def test_a_share_above_1_is_refused():
    with pytest.raises(ValueError, match="range of the binomial loss"):
        LewisRegressor(GeneralizedLinearRegressor(family="binomial")).fit(
            NUMBERS, RATES
        )


@pytest.mark.slow
def test_glum_is_never_imported():
    code = """
import sys, sklearn_lewis, sklearn_lewis.inference
sklearn_lewis.LewisRegressor().fit([[0], [1]], [0, 1])
assert "glum" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_predictors_are_scaled_as_on_all_rows(l1_ratio):
    rng, n_rows = np.random.default_rng(0), 30_000
    frame = pd.DataFrame({"x": rng.lognormal(size=n_rows) / 3, "flat": 2.0})
    frame["kind"] = pd.Categorical(rng.choice(list("abc"), n_rows, p=[0.6, 0.38, 0.02]))
    y, weights = (
        rng.poisson(np.exp(0.1 * frame["x"] + (frame["kind"] == "c"))),
        1 + frame["x"],
    )
    glm = GeneralizedLinearRegressor(
        family="poisson",
        alpha=0.1,
        l1_ratio=l1_ratio,
        scale_predictors=True,
        gradient_tol=1e-9,
    )
    model = LewisRegressor(glm, max_excess_loss=1e-9, random_state=0).fit(
        frame, y, weights
    )
    assert len(model.sample_indices_) < n_rows / 4
    assert_allclose(model.coef_, glm.fit(frame, y, weights).coef_, atol=3e-4)


def test_two_columns_may_give_their_levels_the_same_names():
    first, second = np.random.default_rng(0).integers(3, size=(2, 30_000))
    columns = {"first": (first, list("cab")), "second": (second, list("abz"))}
    frame = pd.DataFrame(
        {k: pd.Categorical.from_codes(*own) for k, own in columns.items()}
    )
    y = np.random.default_rng(1).poisson(np.exp(first / 2 - second / 3))
    glm = GeneralizedLinearRegressor(
        family="poisson", drop_first=True, categorical_format="{category}"
    )
    model = LewisRegressor(glm, random_state=0).fit(frame, y)
    assert len(model.sample_indices_) < 7500
    assert_allclose(model.coef_, glm.fit(frame, y).coef_, atol=0.01)


@pytest.mark.parametrize(
    "options", [{"formula": "~ bs(x, df=5)"}, {"alpha_search": True, "n_alphas": 3}]
)
def test_what_glum_works_out_from_its_rows_comes_from_all(options):
    frame = pd.DataFrame({"x": np.random.default_rng(0).uniform(18, 90, 20_000)})
    y, glm = np.sin(frame["x"]), GeneralizedLinearRegressor(**options)
    with pytest.warns(UserWarning, match="fitted on all rows"):
        model = LewisRegressor(glm, random_state=0).fit(frame, y)
    assert_allclose(model.predict(frame), glm.fit(frame, y).predict(frame))
