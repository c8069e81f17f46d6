"""No argument is ignored or overridden in silence, and every estimator is served."""

import re
import traceback

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import (
    HuberRegressor,
    LogisticRegression,
    PoissonRegressor,
    QuantileRegressor,
    Ridge,
    SGDRegressor,
)
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC, LinearSVR
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils import all_estimators

from sklearn_lewis import (
    IncrementalLewisRegressor,
    LewisClassifier,
    LewisRegressor,
    LewisWeightSampler,
    LpRegressor,
)
from sklearn_lewis._objective import LpLoss, Penalty
from sklearn_lewis._wrapping import _adapters
from sklearn_lewis._wrapping._adapters import Adapter

RNG = np.random.default_rng(0)
X = RNG.integers(1, 6, size=(400, 3)) * 1.0
Y = X.sum(axis=1) + RNG.random(400)
REGRESSORS = [LewisRegressor, IncrementalLewisRegressor]


@pytest.mark.parametrize("kind", [*REGRESSORS, LewisWeightSampler, LewisClassifier])
def test_a_size_below_the_rank_is_raised_with_a_warning(kind):
    with pytest.warns(
        UserWarning, match="n_samples=2 is below the rank.*Write"
    ) as seen:
        model = kind(n_samples=2, random_state=0).fit(X, Y > 9)
    assert f"n_samples={len(model.sample_indices_)} or more" in str(seen[0].message)
    kind(n_samples=len(model.sample_indices_), random_state=0).fit(X, Y > 9)


@pytest.mark.parametrize("kind", REGRESSORS)
@pytest.mark.parametrize(
    ("estimator", "suits", "differs"),
    [
        (Ridge(), 2, 1),
        (GridSearchCV(make_pipeline(StandardScaler(), Ridge()), {}), 2, 4),
        (PoissonRegressor(), 2, 1),
        (QuantileRegressor(), 1, 2),
        (HuberRegressor(), 1.5, 4),
        (DecisionTreeRegressor(), 2, 1),
        (SGDRegressor("epsilon_insensitive"), 1, 2),
        (HistGradientBoostingRegressor(loss="absolute_error", max_iter=2), 1, np.inf),
    ],
)
@pytest.mark.filterwarnings("ignore:.*fitted on all rows")
def test_a_p_that_cannot_change_the_loss_is_warned_of(kind, estimator, suits, differs):
    if kind is IncrementalLewisRegressor:
        estimator = getattr(estimator, "estimator", estimator)  # It takes no search.
    kind(estimator, p=suits).fit(X, Y)
    with pytest.warns(UserWarning, match=f"p={differs} only chooses.*leave out p"):
        kind(estimator, p=differs).fit(X, Y)


@pytest.mark.parametrize("kind", REGRESSORS)
def test_an_inner_p_that_is_replaced_is_warned_of(kind):
    with pytest.warns(UserWarning, match="p=2 replaces the p=16 .* Set p in one place"):
        assert kind(LpRegressor(16), p=2).fit(X, Y).estimator_.p == 2
    for inner in LpRegressor(quantile=0.9), LpRegressor(1):
        assert kind(inner, p=1).fit(X, Y).estimator_.p == 1


@pytest.mark.parametrize("kind", REGRESSORS)
def test_a_classifier_is_pointed_to_its_own_class(kind):
    steps = make_pipeline(StandardScaler(), LogisticRegression())
    with pytest.warns(
        UserWarning, match="LogisticRegression is a classifier.*LewisClassifier"
    ):
        assert set(kind(steps).fit(X, 1 * (Y > 9)).predict(X)) == {0, 1}


def test_a_sampler_given_several_targets_says_what_suits_a_sampler():
    with pytest.raises(ValueError, match="append them to X as columns"):
        LewisWeightSampler(use_target=True).fit(X, np.c_[Y, Y])


@pytest.mark.parametrize("kind", [LewisRegressor, LewisClassifier])
def test_verbose_reports_each_sampled_fit(kind, capsys):
    model = kind(n_samples=150, n_top_ups=2, verbose=1, random_state=0)
    model.fit(X, Y if kind is LewisRegressor else Y > 9.5)
    lines = re.findall(
        r"fit (\d): (\d+) rows, estimated excess (.*)", capsys.readouterr().out
    )
    assert [number for number, _, _ in lines] == ["1", "2", "3"][
        : 3 if kind is LewisRegressor else 1
    ]
    kept = str(len(model.sample_indices_)), f"{model.excess_loss_:.1e}"
    assert kept in [line[1:] for line in lines]


def test_verbose_says_when_the_excess_is_unknown(capsys):
    LewisRegressor(DecisionTreeRegressor(), n_samples=50, verbose=1).fit(X, Y)
    assert "fit 1: 50 rows, estimated excess unknown" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize("kind", [*REGRESSORS, LewisClassifier])
def test_a_dual_solver_is_no_worse_than_on_a_uniform_sample(kind, scale):
    rng = np.random.default_rng(0)
    table = rng.normal(size=(30_000, 8))
    y, table = table.sum(axis=1) + rng.exponential(size=30_000), scale * table
    estimator = LinearSVR(random_state=0)
    if kind is LewisClassifier:
        estimator, y = LinearSVC(loss="hinge", random_state=0), np.where(y > 1, 1, -1)

    def loss(model):
        if kind is LewisClassifier:
            return np.maximum(1 - y * model.decision_function(table), 0).mean()
        return np.abs(y - model.predict(table)).mean()

    model = kind(estimator, n_samples=1000, random_state=0).fit(table, y)
    assert loss(model) < 1.02 * loss(clone(estimator).fit(table[:1000], y[:1000]))
    rows = model.sample_indices_
    again = clone(model.estimator_).fit(table[rows], y[rows], model.sample_weight_)
    assert_allclose(again.coef_, model.coef_)


@pytest.mark.filterwarnings("ignore")  # Deprecations, and solvers on a tiny table.
@pytest.mark.parametrize("kind", [*REGRESSORS, LewisClassifier])
def test_every_estimator_fits_or_is_refused_by_name(kind):
    y, n_fitted = 1 * (Y > 9.5) if kind is LewisClassifier else Y, 0
    for name, inner in all_estimators(
        "classifier" if kind is LewisClassifier else "regressor"
    ):
        try:
            estimator = inner()
        except TypeError:  # It needs an estimator of its own.
            continue
        try:
            found = kind(estimator, n_samples=150, random_state=0).fit(X, y).predict(X)
        except ValueError as error:
            assert (
                "sklearn_lewis"
                in traceback.extract_tb(error.__traceback__)[-1].filename
            )
            assert re.match(
                f"{name}.* (takes no sample_w|needs several|takes one f|tunes itself)",
                str(error),
            )
        else:
            assert found.shape == y.shape, name
            assert np.isfinite(found).all(), name
            n_fitted += 1
    assert n_fitted > 20


def test_one_entry_of_the_table_gives_an_estimator_top_ups(monkeypatch):
    class MeanRidge(Ridge):
        """Its alpha stands beside the mean of half the squares."""

        def fit(self, X, y, sample_weight):
            fitted = Ridge(self.alpha * sample_weight.sum()).fit(X, y, sample_weight)
            self.coef_, self.intercept_ = fitted.coef_, fitted.intercept_
            return self

    entry = Adapter(
        (MeanRidge,),
        loss=lambda _: LpLoss(2.0),
        penalty=lambda own: Penalty(l2=own.alpha, mean_over="weights"),
    )
    monkeypatch.setitem(_adapters._BY_KIND, MeanRidge, entry)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30_000, 3))
    y = X.sum(axis=1) + rng.normal(size=len(X))
    model = LewisRegressor(MeanRidge(0.5), random_state=0).fit(X, y)
    assert model.excess_loss_ < 1e-5
    assert np.allclose(model.coef_, Ridge(0.5 * len(X)).fit(X, y).coef_, atol=3e-3)
