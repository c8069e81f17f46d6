"""Other estimators inside LewisRegressor."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone, config_context
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import AdaBoostRegressor, StackingRegressor, VotingRegressor
from sklearn.feature_selection import (
    RFE,
    RFECV,
    SelectFromModel,
    SequentialFeatureSelector,
)
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.metrics import make_scorer, r2_score
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_lewis import (
    IncrementalLewisRegressor,
    LewisRegressor,
    LewisWeightSampler,
    LpRegressor,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*fitted on all rows")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(100_000, 3))
Y = X @ [1, 2, 3] + RNG.normal(size=100_000)


class WeightedRidge(Ridge):
    """Fails unless it is fitted with large weights, as those of a sample are."""

    def fit(self, X, y, sample_weight=None):
        assert sample_weight.mean() > 50
        return super().fit(X, y, sample_weight)


class WeightedScaler(StandardScaler):
    def fit(self, X, y=None, sample_weight=None):
        assert sample_weight.mean() > 50
        return super().fit(X, y, sample_weight)


def weighted_error(y, predictions, sample_weight=None):
    assert sample_weight.mean() > 50
    return -np.average((y - predictions) ** 2, weights=sample_weight)


RIDGE, SCORER = WeightedRidge(), make_scorer(weighted_error)
SCALED = make_pipeline(WeightedScaler(), RIDGE)
BY_COLUMN = make_column_transformer((WeightedScaler(), [0, 1, 2]))
BOOSTED = AdaBoostRegressor(Ridge(), n_estimators=2)
GRID = {"alpha": [1, 2]}
WRAPPERS = {
    "search": GridSearchCV(RIDGE, GRID, scoring=SCORER),
    "default score": RandomizedSearchCV(RIDGE, GRID, n_iter=2),
    "named scores": GridSearchCV(
        RIDGE, GRID, scoring=["r2", "explained_variance"], refit="r2"
    ),
    "search of steps": GridSearchCV(
        Pipeline([("scale", BY_COLUMN), ("fit", RIDGE)]), {"fit": [WeightedRidge(2)]}
    ),
    "search of LpRegressor": GridSearchCV(LpRegressor(), {"p": [1, 2]}),
    "search as a step": make_pipeline(BY_COLUMN, GridSearchCV(RIDGE, GRID)),
    "stack": StackingRegressor([("plain", RIDGE), ("scaled", SCALED)]),
    "stack with an end": StackingRegressor(
        [("plain", RIDGE), ("scaled", SCALED)], RIDGE
    ),
    "vote": VotingRegressor([("plain", RIDGE), ("scaled", SCALED), ("no", "drop")]),
    "selector": make_pipeline(SelectFromModel(RIDGE, threshold=0), RIDGE),
    "elimination": RFE(RIDGE, n_features_to_select=3),
    "elimination by folds": RFECV(RIDGE, scoring=SCORER),
    "forward selector": make_pipeline(
        SequentialFeatureSelector(RIDGE, n_features_to_select=2), RIDGE
    ),
    "no routing": make_pipeline(BY_COLUMN, "passthrough", BOOSTED),
    "no routing in a vote": VotingRegressor([("plain", RIDGE), ("boost", BOOSTED)]),
    "no routing in a target": TransformedTargetRegressor(BOOSTED),
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", WRAPPERS)
def test_whatever_takes_weights_gets_them(name, routing):
    with config_context(enable_metadata_routing=routing):
        model = LewisRegressor(WRAPPERS[name], n_samples=500, random_state=0)
        # The best possible is 14/15, or 13/15 with two columns.
        assert r2_score(Y, model.fit(X[:5000], Y[:5000], 60).predict(X)) > (
            0.85 if "forward" in name else 0.92
        )


@pytest.mark.parametrize(
    "estimator",
    [
        GridSearchCV(KNeighborsRegressor(), {}),
        VotingRegressor([("ridge", Ridge()), ("near", KNeighborsRegressor())]),
    ],
)
def test_a_member_that_takes_no_weights_is_named(estimator):
    with pytest.raises(ValueError, match=r"KNeighborsRegressor\.fit takes no sample"):
        LewisRegressor(estimator).fit(X, Y)


@pytest.mark.parametrize(
    "hold", [np.array, pd.DataFrame, lambda v: da.from_array(v, 2000).persist()]
)
def test_no_step_can_change_the_callers_data(hold):
    given, y = hold(50 + X[:5000]), Y[:5000].copy()
    steps = make_pipeline(StandardScaler(copy=False), Ridge(copy_X=False))
    for size in (500, 5000):
        model = LewisRegressor(steps, n_samples=size, n_top_ups=2).fit(given, y)
        assert model.score(given, y) > 0.9
        assert_array_equal(np.c_[given, y], np.c_[50 + X[:5000], Y[:5000]])


SGD = SGDRegressor(alpha=1, random_state=0)


@pytest.mark.parametrize(
    ("estimator", "weight", "shrinkage"),
    [
        (SGD, 1, 1 / 2),
        (make_pipeline(StandardScaler(), SGD), 1, 1 / 2),
        (SGDRegressor(alpha=1000, random_state=0), 1000, 1 / 2),
        (VotingRegressor([("sgd", SGD), ("ridge", Ridge(3e5))]), 1, 3 / 8),
        (Ridge(1e5, solver="sag"), 1, 1 / 2),
    ],
)
def test_gradient_methods_converge_and_keep_their_penalty(estimator, weight, shrinkage):
    # On unit columns, a penalty of alpha per row divides the fit by 1 + alpha.
    model = LewisRegressor(estimator, n_samples=1000, random_state=0).fit(X, Y, weight)
    slopes = model.predict(np.eye(3)) - model.predict(np.zeros((1, 3)))
    assert_allclose(slopes, shrinkage * np.array([1, 2, 3]), atol=0.15)


def test_the_sample_and_its_weights_repeat_the_fit_of_a_gradient_method():
    model = LewisRegressor(SGD, n_samples=1000).fit(X, Y)
    rows = model.sample_indices_
    again = clone(model.estimator_).fit(
        X[rows], Y[rows], None, None, model.sample_weight_
    )
    assert_array_equal(again.coef_, model.coef_)


def test_the_advice_for_an_imputer_in_a_stream_leads_to_a_fit():
    holes, kind = np.where(X > 3, np.nan, X), IncrementalLewisRegressor
    with pytest.raises(ValueError, match="must come before IncrementalLewisRegressor"):
        kind(make_pipeline(SimpleImputer(), Ridge())).fit(holes, Y)
    model = make_pipeline(SimpleImputer(), kind(Ridge()))
    assert model.fit(holes, Y).score(holes, Y) > 0.9


def test_a_sample_size_that_the_next_step_ignores_is_pointed_out():
    sampler = LewisWeightSampler(n_samples=50, unit_scale=False)
    for step in sampler, make_column_transformer((sampler, [0, 1])):
        with pytest.warns(UserWarning, match="n_samples=50 has no.*LewisRegressor"):
            make_pipeline(step, Ridge()).fit(X[:99], Y[:99])
    make_pipeline(StandardScaler(), sampler).fit_transform(X[:99])
    make_pipeline(LewisWeightSampler(unit_scale=False), Ridge()).fit(X[:99], Y[:99])


def test_a_sampler_that_a_step_only_uses_is_not_warned_of():
    def unchanged(X):
        LewisWeightSampler(n_samples=50).fit(X)
        return X

    model = make_pipeline(FunctionTransformer(unchanged), Ridge()).fit(X[:99], Y[:99])
    assert model.score(X, Y) > 0.9
