"""The sampler as a step of a Pipeline."""

import dask.array as da
import numpy as np
import pytest
from imblearn.pipeline import make_pipeline as make_imbalanced_pipeline
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from sklearn_lewis import LewisWeightSampler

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
    plain = LewisWeightSampler(1, fit_intercept=True, use_target=True).fit(
        table, Y, **given
    )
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
def test_a_later_step_is_warned_of_unless_the_scale_was_chosen(make):
    with pytest.warns(UserWarning, match="unit_scale=True"):
        assert make(LewisWeightSampler(1), Ridge()).fit(X, Y).score(X, Y) < 0.01
    model = make(LewisWeightSampler(1, unit_scale=True), Ridge()).fit(X, Y)
    assert model.score(X, Y) > 0.999 * Ridge().fit(X, Y).score(X, Y)
    with pytest.warns(UserWarning, match="n_samples=99 has no effect"):
        make(LewisWeightSampler(n_samples=99, unit_scale=False), Ridge()).fit(X, Y)


def test_a_sampler_that_feeds_no_step_is_not_warned_of():
    make_pipeline(LewisWeightSampler()).fit_transform(X)
    make_column_transformer((LewisWeightSampler(), [0, 1])).fit_transform(X)
    with pytest.raises(TypeError, match="unit_scale must be True or False"):
        LewisWeightSampler(unit_scale="yes").fit(X)
