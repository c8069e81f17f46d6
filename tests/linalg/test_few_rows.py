"""Tables with far fewer rows than columns."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sklearn_lewis import LewisRegressor, LewisWeightSampler, LpRegressor, lewis_weights
from tests.reference import plain_weights

RNG = np.random.default_rng(0)
NARROW = RNG.integers(-9, 10, (40, 6)).astype(float)
WIDE = NARROW @ RNG.integers(-9, 10, (6, 900))  # Exactly of the same span.
FULL = RNG.normal(size=(40, 900))


@pytest.mark.parametrize("p", [1, 4])
@pytest.mark.parametrize("form", [np.array, np.float32, sparse.csr_array])
def test_the_weights_are_those_of_a_narrow_table_of_the_same_span(p, form):
    result = lewis_weights(form(WIDE), p)
    assert result.rank == 6
    assert_allclose(result.weights, plain_weights(NARROW, p), rtol=1e-7)


def test_repeated_centred_and_removed_rows():
    assert_allclose(lewis_weights(FULL[[0, 0, 1, 2]], 4).weights, [0.5, 0.5, 1, 1])
    for X in FULL, FULL.astype(np.float32):
        assert_allclose(
            lewis_weights(X - X.mean(axis=0), 2).weights, 39 / 40, rtol=1e-5
        )
    weights = np.arange(40) % 2
    assert_allclose(lewis_weights(FULL, 1, sample_weight=weights).weights, weights)
    assert not lewis_weights(0 * FULL, 2).weights.any()


def test_one_column_that_alone_tells_a_row_apart_counts():
    X = WIDE.copy()
    X[7, 500] += 1e-6
    result = lewis_weights(X, 2)
    assert (result.rank, result.weights[7]) == (7, pytest.approx(1))


@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_an_exact_fit_is_that_of_the_narrow_table(p):
    y = RNG.normal(size=40)
    wide, narrow = LpRegressor(p).fit(WIDE, y), LpRegressor(p).fit(NARROW, y)
    assert wide.dual_gap_ < 1e-8
    assert_allclose(wide.predict(WIDE), narrow.predict(NARROW), atol=1e-6)
    assert_allclose(LpRegressor(p).fit(FULL, y).predict(FULL), y, atol=1e-12)


def test_the_sampler_scores_and_transforms_from_its_compact_basis():
    sampler = pickle.loads(
        pickle.dumps(LewisWeightSampler(4, unit_scale=False).fit(WIDE))
    )
    assert_allclose(sampler.score_samples(WIDE), sampler.weights_)
    assert_allclose(sampler.score_samples(1e-3 * FULL[:3]), 1)
    assert_allclose(
        np.linalg.norm(sampler.transform(WIDE), axis=1) ** 4, sampler.weights_
    )


@pytest.mark.parametrize(
    "fit",
    [
        lambda X: lewis_weights(X, 4),
        lambda X: lewis_weights(sparse.csr_array(X * (X > 1.5)), 2),
        lambda X: LewisWeightSampler().fit(X),
        lambda X: LewisRegressor(p=1).fit(X, X[:, 0] ** 2),
    ],
)
def test_no_square_of_the_columns_is_formed(fit):
    X = RNG.normal(size=(30, 4000))
    tracemalloc.start()
    fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * X.nbytes


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [(300, 550), (2000, 300)])
@pytest.mark.parametrize("density", [0.025, 0.1])
def test_sparse_rows_that_are_not_dummies(seed, shape, density):
    X = sparse.random(*shape, density=density, format="csr", random_state=seed)
    leverages = np.sum(np.linalg.svd(X.toarray(), full_matrices=False)[0] ** 2, axis=1)
    assert_allclose(lewis_weights(X, 2).weights, leverages, atol=1e-12)


def test_the_error_for_words_does_not_call_them_a_category():
    rows, words = np.arange(60_000) // 6, RNG.integers(30_000, size=60_000)
    with pytest.raises(ValueError, match=r"never share a row.*max_features") as caught:
        lewis_weights(sparse.csr_array((np.ones(60_000), (rows, words))), 2)
    assert "levels of one category" not in str(caught.value)
