"""By default a wrapper samples only where it can check the result and save time."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone
from sklearn.base import is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import (
    BayesianRidge,
    Lasso,
    LassoCV,
    LogisticRegression,
    RANSACRegressor,
    Ridge,
    RidgeCV,
    SGDClassifier,
    SGDRegressor,
)
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from sklearn_lewis import (
    IncrementalLewisRegressor,
    LewisClassifier,
    LewisRegressor,
    LpRegressor,
    QuantileRegressor,
)
from sklearn_lewis._sampling import _schedule
from tests.reference import loss_norm

RNG, N_ROWS = np.random.default_rng(0), 20_000
X = RNG.normal(size=(N_ROWS, 3))
Y = X @ [1, 2, -0.5] + RNG.standard_t(3, N_ROWS)
WEIGHTS = RNG.integers(3, size=N_ROWS) * 1.0

UNCHECKED = [
    BayesianRidge(),
    TransformedTargetRegressor(Lasso(0.2), transformer=StandardScaler()),
    DecisionTreeClassifier(max_depth=3, random_state=0),
    SGDRegressor(random_state=0),
    make_pipeline(StandardScaler(), SGDClassifier("log_loss", random_state=0)),
]
SELF_TUNING = [
    LassoCV(cv=2),
    make_pipeline(StandardScaler(), RidgeCV()),
    RANSACRegressor(random_state=0),
    StackingRegressor([("ridge", Ridge())], RidgeCV()),
    StackingRegressor([("ridge", Ridge())]),  # It ends in a RidgeCV too.
    GridSearchCV(LogisticRegression(class_weight="balanced"), {"C": [1e-4, 1]}, cv=2),
    type("ForeignCV", (Ridge,), {})(),
]


def wrapper_and_target(estimator, **options):
    if is_classifier(estimator):
        return LewisClassifier(estimator, random_state=0, **options), Y > 2
    return LewisRegressor(estimator, random_state=0, **options), Y


def assert_is_the_fit_of_all_rows(model, y):
    assert_array_equal(model.predict(X), clone(model.estimator).fit(X, y).predict(X))
    assert_array_equal(model.sample_indices_, np.arange(N_ROWS))
    assert model.excess_loss_ == 0 and model.weights_.shape == (N_ROWS,)


@pytest.mark.parametrize("estimator", UNCHECKED, ids=repr)
def test_a_fit_that_cannot_be_checked_gets_all_rows_unless_a_sample_is_asked(estimator):
    model, y = wrapper_and_target(estimator)
    with pytest.warns(UserWarning, match="fitted on all rows.*set n_samples"):
        assert_is_the_fit_of_all_rows(model.fit(X, y), y)
    if not isinstance(estimator, TransformedTargetRegressor):
        for asked in {"n_samples": 3000}, {"n_top_ups": 0}:
            assert (
                len(clone(model).set_params(**asked).fit(X, y).sample_indices_) <= 3000
            )


@pytest.mark.parametrize("options", [{}, {"n_samples": 500}])
@pytest.mark.parametrize("estimator", SELF_TUNING, ids=repr)
def test_what_tunes_itself_always_gets_all_rows(estimator, options):
    model, y = wrapper_and_target(estimator, **options)
    with pytest.warns(UserWarning, match="fitted on all rows.*LewisSearchCV"):
        assert_is_the_fit_of_all_rows(model.fit(X, y), y)


def test_what_tunes_itself_is_refused_where_all_rows_are_out_of_reach():
    with pytest.raises(ValueError, match=r"RidgeCV tunes itself.*a stream"):
        IncrementalLewisRegressor(RidgeCV()).fit(X, Y)
    with pytest.raises(ValueError, match=r"RidgeCV tunes itself.*a Dask collection"):
        LewisRegressor(RidgeCV(), n_samples=500).fit(da.from_array(X), Y)


@pytest.mark.parametrize("groups", [None, np.arange(N_ROWS) // 2])
def test_a_sample_is_at_most_a_quarter_of_the_rows(groups):
    """The default sample of this table has 2,500 rows."""
    for n_rows, is_sampled in (9900, False), (10_100, True):
        own = None if groups is None else groups[:n_rows]
        model = LewisRegressor(p=3, random_state=0).fit(
            X[:n_rows], Y[:n_rows], groups=own
        )
        assert (len(model.sample_indices_) < n_rows) == is_sampled
        assert (model.excess_loss_ > 0) == is_sampled


def test_all_rows_come_with_their_weights():
    given = X[:5000], Y[:5000], WEIGHTS[:5000]
    model = LewisRegressor(Ridge(500)).fit(*given)
    assert_array_equal(model.coef_, Ridge(500).fit(*given).coef_)
    assert_array_equal(model.sample_indices_, np.flatnonzero(given[2]))
    assert_array_equal(model.sample_weight_, given[2][model.sample_indices_])


@pytest.mark.parametrize("weights", [None, WEIGHTS[:5000]])
@pytest.mark.parametrize("estimator", [LpRegressor(3), QuantileRegressor(alpha=0)])
def test_our_own_estimators_take_a_dask_collection_as_it_is(estimator, weights):
    frame = pd.DataFrame(X[:5000], columns=list("abc"))
    model = LewisRegressor(estimator).fit(dd.from_pandas(frame, 3), Y[:5000], weights)
    right = clone(estimator).fit(frame, Y[:5000], weights)
    assert_allclose(model.predict(frame), right.predict(frame), atol=1e-3)
    assert isinstance(model.sample_indices_, da.Array) and model.excess_loss_ == 0
    assert len(model.sample_indices_) == (
        5000 if weights is None else np.sum(weights > 0)
    )


@pytest.mark.parametrize("estimator", [BayesianRidge(), SGDRegressor(random_state=0)])
def test_of_a_dask_collection_another_gets_a_single_draw(estimator):
    with pytest.warns(UserWarning, match="not brought into memory.*single draw"):
        model = LewisRegressor(estimator, random_state=0).fit(da.from_array(X, 6000), Y)
    assert len(model.sample_indices_) == 2500 and model.score(X, Y) > 0.55


@pytest.mark.parametrize("p", [1, 3, 16])
def test_a_poor_default_fit_takes_more_rows(p, monkeypatch, capsys):
    """With no planned top-up, a first fit is poor."""
    plan = _schedule._Plan(most_top_ups=0, first_share=0.02)
    monkeypatch.setattr(_schedule, "_plan_for", lambda loss: plan)
    model = LewisRegressor(p=p, random_state=0, verbose=1).fit(X, Y)
    assert capsys.readouterr().out.count("estimated excess") > 1
    least = loss_norm(Y - LpRegressor(p).fit(X, Y).predict(X), p)
    assert model.excess_loss_ <= 1e-4
    assert loss_norm(Y - model.predict(X), p) / least - 1 < 3e-4


def test_a_solver_that_stops_short_gets_all_rows_or_of_dask_a_warning():
    table = X @ [[1, 1, 1], [0, 0.01, 0.01], [0, 0, 0.1]]
    ridge = Ridge(solver="sparse_cg", tol=0.5)
    model = LewisRegressor(ridge, random_state=0).fit(table, Y)
    assert_array_equal(model.coef_, clone(ridge).fit(table, Y).coef_)
    with pytest.warns(
        ConvergenceWarning, match="not brought into memory.*Lower its tol"
    ):
        model.fit(da.from_array(table, 6000), Y)
