"""The sampler as a step of a Pipeline."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from imblearn.pipeline import make_pipeline as make_imbalanced_pipeline
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from sklearn_lewis import LewisWeightSampler, LpRegressor

RNG, N_ROWS = np.random.default_rng(0), 5000
X = RNG.normal(size=(N_ROWS, 3)) * [1, 50, 1e-3]
Y, WEIGHTS = X[:, 0] + RNG.normal(size=N_ROWS), RNG.integers(3, size=N_ROWS) * 5.0
DUMMIES = sparse.csr_array(np.eye(80)[RNG.integers(80, size=N_ROWS)])


@pytest.mark.parametrize(
    "given",
    [{}, {"sample_weight": WEIGHTS}, {"groups": np.arange(N_ROWS) // 7}],
    ids=["rows", "weights", "groups"],
)
@pytest.mark.parametrize("table", [X, DUMMIES, da.from_array(X, (2000, 3))])
def test_unit_scale_multiplies_the_output_by_one_number(table, given):
    plain = LewisWeightSampler(1, fit_intercept=True, use_target=True, unit_scale=False)
    plain.fit(table, Y, **given)
    scaled = clone(plain).set_params(unit_scale=True).fit(table, Y, **given)
    found, expected = (np.asarray(one.transform(table)) for one in (scaled, plain))
    squares = np.mean(found**2, axis=1)
    assert np.average(squares, weights=given.get("sample_weight")) == pytest.approx(1)
    factor = np.linalg.norm(found) / np.linalg.norm(expected)
    assert_allclose(found, factor * expected, atol=1e-9)
    assert_allclose(scaled.components_, factor * plain.components_, atol=1e-9)
    assert_allclose(scaled.score_samples(table), plain.score_samples(table))
    scaled.set_params(unit_scale=False).fit(table, Y, **given)
    assert_allclose(scaled.transform(table), expected, atol=1e-12)


@pytest.mark.parametrize("make", [make_pipeline, make_imbalanced_pipeline])
def test_the_default_output_suits_a_penalised_step(make):
    assert (
        make(LewisWeightSampler(1, unit_scale=False), Ridge()).fit(X, Y).score(X, Y)
        < 0.01
    )
    model = make(LewisWeightSampler(1), Ridge()).fit(X, Y)
    assert model.score(X, Y) > 0.999 * Ridge().fit(X, Y).score(X, Y)
    with pytest.warns(UserWarning, match="n_samples=99 has no effect"):
        make(LewisWeightSampler(n_samples=99, unit_scale=False), Ridge()).fit(X, Y)


def test_a_sampler_that_feeds_no_step_is_not_warned_of():
    make_pipeline(LewisWeightSampler(n_samples=99)).fit_transform(X)
    make_column_transformer((LewisWeightSampler(n_samples=99), [0, 1])).fit_transform(X)
    with pytest.raises(TypeError, match="unit_scale must be True or False"):
        LewisWeightSampler(unit_scale="yes").fit(X)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("first_dummy", [0, 1])
def test_a_fit_of_the_output_has_the_loss_and_the_proof_of_the_input(
    flights_frame, first_dummy, p, form
):
    """The output spans the constant, so its last bits are a direction of the fit."""
    frame = flights_frame[:30_000]
    dummies = [pd.get_dummies(frame[name]) for name in ("carrier", "origin", "month")]
    times = 1.36e9 + 86_400 * frame["day"] + 3600 * frame["hour"]
    parts = [frame["distance"], times, *(d.iloc[:, first_dummy:] for d in dummies)]
    table, y = np.column_stack(parts), frame["air_time"].to_numpy()
    output = LewisWeightSampler(p, fit_intercept=True).fit_transform(form(table))
    found, right = LpRegressor().fit(output, y), LpRegressor().fit(table, y)
    assert found.rank_ == right.rank_ and found.dual_gap_ < 1e-8
    assert_allclose(found.predict(output), right.predict(table), rtol=1e-7)
