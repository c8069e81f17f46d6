import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sklearn_lewis import LewisWeightSampler
from tests.reference import plain_weights, with_ones

RNG = np.random.default_rng(0)
X = RNG.standard_t(3, size=(200, 3))
Y = X.sum(axis=1) + RNG.standard_t(3, 200)


def test_the_target_counts_only_when_asked_and_never_in_the_basis():
    plain = LewisWeightSampler(4, fit_intercept=True).fit(X, Y)
    aware = LewisWeightSampler(4, fit_intercept=True, use_target=True).fit(X, Y)
    assert_allclose(plain.weights_, plain_weights(with_ones(X), 4))
    assert_allclose(aware.weights_, plain_weights(np.c_[with_ones(X), Y], 4))
    assert_allclose(aware.transform(X), plain.transform(X), atol=1e-8)
    assert len(aware.get_feature_names_out()) == aware.transform(X).shape[1] == 4


@pytest.mark.parametrize("p", [0.5, 1, 2, 7, 200])
def test_the_basis_gives_the_weights(p):
    sampler = LewisWeightSampler(p, unit_scale=False).fit(np.c_[X, X[:, 0]])
    norms = np.linalg.norm(sampler.transform(np.c_[X, X[:, 0]]), axis=1)
    assert_allclose(norms**p, sampler.weights_, rtol=1e-9, atol=1e-300)
    assert_allclose(sampler.score_samples(np.c_[X, X[:, 0]]), norms**p, rtol=1e-9)


def test_the_basis_ignores_order_and_takes_weights_as_repeats():
    counts = RNG.integers(3, size=200)
    weighted = LewisWeightSampler(3).fit(X, sample_weight=counts)
    repeated = LewisWeightSampler(3).fit(RNG.permutation(X.repeat(counts, axis=0)))
    assert_allclose(weighted.components_, repeated.components_, atol=1e-8)


def test_new_rows_score_by_their_size_and_one_outside_the_row_space():
    sampler = LewisWeightSampler(3).fit([[1, 1, 0]] * 8)
    new = [[0, 0, 0], [0.5, 0.5, 0], [9, 9, 0], [1e-9, 2e-9, 0], [1, 1, 1e-30]]
    assert_allclose(sampler.score_samples(new), [0, 1 / 64, 1, 1, 1])


@pytest.mark.filterwarnings("ignore:n_samples=1 is below the rank")
@pytest.mark.parametrize(
    ("n_samples", "size"), [(50, 50), (0.1, 500), (1, 3), ("auto", 1500), (9999, 5000)]
)
def test_the_sample_size(n_samples, size):
    sampler = LewisWeightSampler(n_samples=n_samples).fit(np.tile(X, (25, 1)))
    assert len(np.unique(sampler.sample_indices_)) == size


def test_a_full_sample_is_the_rows_of_positive_weight():
    weights = np.arange(200.0) % 3
    sampler = LewisWeightSampler(n_samples=1.0).fit(X * (Y > 0)[:, None], None, weights)
    assert_array_equal(sampler.sample_indices_, np.flatnonzero(weights))
    assert_array_equal(sampler.sample_weight_, weights[weights > 0])


@pytest.mark.parametrize("groups", [None, np.arange(200) % 50])
def test_the_weighted_loss_is_unbiased(groups):
    weights, losses = 1 + np.arange(200) % 3, []
    for seed in range(300):
        sampler = LewisWeightSampler(1, n_samples=20, random_state=seed)
        y, weight = sampler.fit(X, None, weights, groups=groups).resample(Y)
        losses.append(weight @ np.abs(y))
    error = np.std(losses) / np.sqrt(300)
    assert abs(np.mean(losses) - weights @ np.abs(Y)) < 4 * error < np.mean(losses) / 10


def test_groups_are_drawn_whole():
    groups = np.array(list("abcdefghijklmnopqrst"))[np.arange(200) % 20]
    sampler = LewisWeightSampler(4, n_samples=6).fit(X, groups=groups)
    assert (
        np.unique(sampler.resample(groups)[0], return_counts=True)[1].tolist()
        == [10] * 6
    )
    assert_array_equal(sampler.groups_, np.unique(groups))


def test_resample_keeps_containers_and_labels():
    sampler = LewisWeightSampler(n_samples=9, random_state=0).fit(X)
    rows = sampler.sample_indices_
    frame = pd.DataFrame({"text": "a", "y": Y}, index=np.arange(200)[::-1])
    given = frame, frame["y"], pl.DataFrame({"y": Y}), sparse.csc_array(X), Y.tolist()
    *samples, weights = sampler.resample(*given)
    assert [type(sample) for sample in samples] == [type(array) for array in given]
    assert_array_equal(samples[0].index, 199 - rows)
    for column in (samples[0]["y"], samples[1], samples[2]["y"], samples[4]):
        assert_array_equal(column, Y[rows])
    assert_array_equal(samples[3].toarray(), X[rows])
    assert_array_equal(weights, sampler.sample_weight_)
    with pytest.raises(ValueError, match="array 2 has 5 rows and the fitted X has 200"):
        sampler.resample(X, Y[:5])
