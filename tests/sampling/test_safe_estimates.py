"""`excess_loss_` is never small for a poor fit: after steps, and with ties."""

import numpy as np
import pytest
from sklearn import clone
from sklearn.decomposition import PCA
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    MaxAbsScaler,
    MinMaxScaler,
    OneHotEncoder,
    PolynomialFeatures,
    RobustScaler,
    SplineTransformer,
    StandardScaler,
)

from sklearn_lewis import LewisClassifier, LewisRegressor, LpRegressor
from tests.reference import loss_norm

RNG, N_ROWS = np.random.default_rng(0), 30_000
X = RNG.standard_t(4, (N_ROWS, 4)) + 1
Y = X @ [1, -2, 0.05, 3] + RNG.standard_t(3, N_ROWS)


def excess(model, full, y):
    """Charge the penalty in the scales that all rows give."""
    last = full[-1]

    def objective(fit):
        origin = fit[0].transform(np.zeros((1, 4)))
        slopes = (fit[0].transform(np.eye(4)) - origin) @ np.ravel(fit[-1].coef_)
        coef = slopes / np.diag(
            full[0].transform(np.eye(4)) - full[0].transform(0 * np.eye(4))
        )
        if isinstance(last, LogisticRegression):
            losses = np.logaddexp(0, (1 - 2 * y) * fit.decision_function(X))
            return losses.sum() + coef @ coef / 2 / last.C
        squares = np.square(y - fit.predict(X))
        if isinstance(last, Lasso):
            return squares.mean() / 2 + last.alpha * np.abs(coef).sum()
        return squares.sum() + last.alpha * coef @ coef

    return objective(model.estimator_) / objective(full) - 1


@pytest.mark.parametrize(
    "scaler", [StandardScaler, RobustScaler, MinMaxScaler, MaxAbsScaler]
)
@pytest.mark.parametrize(
    "last",
    [Lasso(0.01, tol=1e-10), Ridge(3000), LogisticRegression(C=1e-2, tol=1e-10)],
    ids=repr,
)
def test_the_error_of_a_scaler_counts_beside_a_penalty(last, scaler):
    is_classifier = isinstance(last, LogisticRegression)
    kind, y = (LewisClassifier, 1 * (Y > 2)) if is_classifier else (LewisRegressor, Y)
    steps = make_pipeline(scaler(), last)
    full, model = clone(steps).fit(X, y), kind(steps, n_samples=2000)
    for seed in range(3):
        model.set_params(random_state=seed).fit(X, y)
        assert excess(model, full, y) < 5 * model.excess_loss_
    model.set_params(max_excess_loss=1e-6).fit(X, y)
    assert excess(model, full, y) < 5e-6


@pytest.mark.parametrize(
    "steps",
    [
        (RobustScaler(), LinearRegression()),
        (MinMaxScaler(), PolynomialFeatures(2), LpRegressor(1)),
        (PolynomialFeatures(2, include_bias=False), StandardScaler(), Ridge()),
    ],
)
def test_a_scaler_that_hardly_matters_keeps_the_estimate_small(steps):
    model = LewisRegressor(make_pipeline(*steps), n_samples=6000, random_state=0)
    assert model.fit(X, Y).excess_loss_ < 1e-5


@pytest.mark.parametrize(
    "steps",
    [
        (PCA(2), Ridge()),
        (SplineTransformer(knots="quantile"), Ridge()),
        (OneHotEncoder(handle_unknown="ignore"), Ridge()),
        (RobustScaler(), LinearRegression(fit_intercept=False)),
    ],
)
def test_steps_that_may_span_another_space_have_no_estimate(steps):
    model = LewisRegressor(make_pipeline(*steps), n_samples=2000, random_state=0)
    table = X.round()
    assert np.isnan(model.fit(table, Y).excess_loss_)
    model.set_params(max_excess_loss=1e-3).fit(table, Y)
    assert (len(model.sample_indices_), model.excess_loss_) == (N_ROWS, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "noise"), [(1, 0), (1, 1e-5), (1.05, 0), (1.2, 0)])
@pytest.mark.parametrize("n_top_ups", [0, "auto"])
def test_tied_targets_get_no_estimate_that_is_far_too_low(p, noise, n_top_ups):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        table = rng.integers(2, size=(9000, 3))
        y = rng.integers(10, size=9000) + table[:, 0] + noise * rng.normal(size=9000)
        least = loss_norm(y - LpRegressor(p).fit(table, y).predict(table), p)
        model = LewisRegressor(
            p=p, n_samples=600, n_top_ups=n_top_ups, random_state=seed
        )
        truth = loss_norm(y - model.fit(table, y).predict(table), p) / least - 1
        assert truth < 1e-5 or not model.excess_loss_ < truth / 10
        model.set_params(max_excess_loss=1e-6).fit(table, y)
        assert loss_norm(y - model.predict(table), p) / least - 1 < 1e-5
