"""A frame's few categories, whose dependences the basis takes as known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_lewis import GLMRegressor, LewisWeightSampler, LpRegressor, lewis_weights
from sklearn_lewis._input import check_features
from sklearn_lewis._linalg import resolve_basis
from tests.reference import highs_fit


def table(seed, is_nested=False):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "small": 1e-9 * rng.normal(size=300),
            "a": pd.Categorical(rng.choice(4, 300, p=[0.02, 0.08, 0.2, 0.7])),
            "time": 1e6 + 1e4 * rng.normal(size=300),
            "b": pd.Categorical(rng.choice(["x", "y", None], 300)),
            "only": pd.Categorical(["one"] * 300),
        }
    )
    if is_nested:  # A dependence that the types do not show.
        frame["c"] = (frame["a"] == 3).astype("category")
    numbers = frame[["small", "time"]]
    dummies = pd.get_dummies(frame[["a", "b"]], dummy_na=True)
    span = np.c_[(numbers - numbers.mean()) / numbers.std(), dummies].astype(float)
    left, singular, _ = np.linalg.svd(span, full_matrices=False)
    return frame, left[:, singular > 1e-9], rng.poisson(3, 300) + span[:, 0] ** 2


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_fits_and_weights_are_those_of_the_span(seed, intercept, is_nested):
    frame, span, y = table(seed, is_nested)
    fitted = LpRegressor(fit_intercept=intercept).fit(frame, y)
    assert_allclose(fitted.predict(frame), span @ (span.T @ y), rtol=1e-9)
    median = LpRegressor(1, fit_intercept=intercept).fit(frame, y)
    least = np.abs(y - span @ highs_fit(span, y, 1)).sum()
    assert_allclose(np.abs(y - median.predict(frame)).sum(), least, rtol=1e-8)
    counts = GLMRegressor("poisson", fit_intercept=intercept).fit(frame, y)
    assert_allclose((y - counts.predict(frame)) @ span, 0, atol=1e-3)
    assert_allclose(lewis_weights(frame, 2).weights, (span**2).sum(axis=1), rtol=1e-8)


@pytest.mark.parametrize("intercept", [False, True])
def test_a_new_level_is_treated_as_after_an_encoder(intercept):
    frame, _, y = table(0)
    frame["b"] = frame["b"].fillna("x")
    new = frame.head(5).assign(a=pd.Categorical([9] * 5))
    columns = pd.get_dummies(frame).columns
    X, X_new = (
        pd.get_dummies(own).reindex(columns=columns, fill_value=0).to_numpy(float)
        for own in (frame, new)
    )
    model = LpRegressor(fit_intercept=intercept)
    expected = model.fit(X, y).predict(X_new)
    assert_allclose(model.fit(frame, y).predict(new), expected, rtol=1e-7)
    sampler = LewisWeightSampler(2, fit_intercept=intercept)
    expected = sampler.fit(X).score_samples(X_new)
    assert_allclose(sampler.fit(frame).score_samples(new), expected, rtol=1e-7)


def test_rows_of_a_new_level_break_the_dependence():
    frame, _, y = table(1)
    frame, is_old = frame[["a", "time"]], frame["a"] != 1
    model = LpRegressor().fit(frame[is_old], y[is_old])
    rows = check_features(model, frame).rows(intercept=True)
    assert resolve_basis(rows).basis.rank == 5  # The time, and all four levels.
