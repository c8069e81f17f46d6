import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import clone
from sklearn.linear_model import Ridge

from sklearn_lewis import LewisRegressor, LewisWeightSampler, LpRegressor, lewis_weights
from sklearn_lewis.metrics import lp_loss
from tests.clusters import local_cluster

RNG = np.random.default_rng(0)
N_ROWS, NAMES = 24_000, list("abc")
TABLE = pd.DataFrame(RNG.standard_t(3, size=(N_ROWS, 3)), columns=NAMES)
TABLE["y"] = TABLE.sum(axis=1) + RNG.standard_t(3, N_ROWS)
TABLE["weight"] = RNG.integers(4, size=N_ROWS)
TABLE["group"] = [f"group {number}" for number in RNG.integers(6000, size=N_ROWS)]
X, Y, WEIGHTS, GROUPS = (
    TABLE[name].to_numpy() for name in (NAMES, "y", "weight", "group")
)


def filtered_frame():
    """Return the table with unknown partition sizes, one of which is 0."""
    extra = TABLE.head(12_000).assign(weight=-1)
    whole = pd.concat([TABLE[:9000], extra, TABLE[9000:]], ignore_index=True)
    frame = dd.from_pandas(whole, npartitions=4)
    frame = frame[frame["weight"] >= 0]
    return frame[NAMES], frame["y"], frame["weight"], frame["group"]


def filtered_array():
    whole = da.from_array(np.c_[TABLE[[*NAMES, "y", "weight"]]], chunks=(9000, 2))
    whole = whole[whole[:, 4] >= 0]
    return whole[:, :3], whole[:, 3], whole[:, 4], GROUPS


def other_chunks():
    lazy = da.from_array(X, chunks=((5000, 0, 19_000), (1, 2)))
    return lazy, da.from_array(Y, 7000), WEIGHTS, dd.from_pandas(TABLE["group"], 5)


def sparse_blocks():
    return da.from_array(X, (9000, 3)).map_blocks(sparse.csr_matrix), Y, WEIGHTS, GROUPS


LAYOUTS = [filtered_frame, filtered_array, other_chunks, sparse_blocks]
grouped = pytest.mark.parametrize("has_groups", [False, True])


def assert_same_weights(layout, has_groups):
    lazy, _, weights, groups = layout()
    result = lewis_weights(
        lazy, 6, sample_weight=weights, groups=groups if has_groups else None
    )
    expected = lewis_weights(
        X, 6, sample_weight=WEIGHTS, groups=GROUPS if has_groups else None
    )
    assert isinstance(result.weights, np.ndarray if has_groups else da.Array)
    assert_allclose(result.weights, expected.weights, rtol=2e-8)
    assert_allclose(result.sensitivity_bounds, expected.sensitivity_bounds, rtol=1e-7)
    assert_array_equal(result.groups, expected.groups)


@grouped
@pytest.mark.parametrize("layout", LAYOUTS)
def test_weights_equal_those_in_memory(layout, has_groups):
    assert_same_weights(layout, has_groups)


@grouped
@pytest.mark.parametrize("p", [1, 1.5, 8, np.inf])
def test_exact_fits_equal_those_in_memory(p, has_groups):
    lazy, y, weights, groups = other_chunks()
    groups, known = (groups, GROUPS) if has_groups else (None, None)
    predictions = LpRegressor(p).fit(lazy, y, weights, groups=groups).predict(lazy)
    assert isinstance(predictions, da.Array)
    expected = LpRegressor(p).fit(X, Y, WEIGHTS, groups=known).predict(X)
    loss = {"p": p, "sample_weight": WEIGHTS, "groups": known}
    assert lp_loss(y, predictions, **loss) == pytest.approx(
        lp_loss(Y, expected, **loss), 1e-8
    )


@pytest.mark.parametrize(
    ("layout", "estimator", "has_groups"),
    [
        (filtered_frame, LpRegressor(8), False),
        (filtered_array, LpRegressor(8, group_loss="mean"), True),
        (filtered_frame, Ridge(), True),
        (other_chunks, Ridge(), False),
    ],
)
def test_a_seed_draws_the_same_sample_as_in_memory(layout, estimator, has_groups):
    lazy, y, weights, groups = layout()
    model, expected = (
        LewisRegressor(estimator, n_samples=300, random_state=0) for _ in "ab"
    )
    model.fit(lazy, y, weights, groups=groups if has_groups else None)
    expected.fit(X, Y, WEIGHTS, groups=GROUPS if has_groups else None)
    assert_array_equal(model.sample_indices_, expected.sample_indices_)
    assert_allclose(model.predict(lazy), expected.predict(X), atol=1e-6)
    assert model.score(lazy, Y) == pytest.approx(expected.score(X, Y))


def test_the_sampler_stays_lazy_until_it_is_stored():
    lazy, y, _, groups = filtered_frame()
    sampler = LewisWeightSampler(3, n_samples=40).fit(lazy)
    results = sampler.weights_, sampler.transform(lazy), sampler.score_samples(lazy)
    assert all(isinstance(result, da.Array) for result in results)
    assert_allclose(results[0], results[2])
    frame, _, labels, _ = sampler.resample(lazy, y, groups)
    assert_array_equal(frame, TABLE[NAMES].iloc[sampler.sample_indices_])
    assert_array_equal(labels, GROUPS[sampler.sample_indices_])
    assert type(pickle.loads(pickle.dumps(sampler)).weights_) is np.ndarray


def test_rows_that_cannot_be_matched_are_refused():
    frame = dd.from_pandas(TABLE, 3)
    reordered = frame["y"].map_partitions(lambda part: part[::-1])
    with pytest.raises(ValueError, match="y has the index of X in another order"):
        LpRegressor().fit(frame[NAMES], reordered)
    with pytest.raises(ValueError, match="y has 23,999 rows and X has 24,000"):
        LpRegressor().fit(frame[NAMES], da.from_array(Y[1:], 5000))
    unsteady = frame[NAMES].map_partitions(
        lambda part: part.sample(frac=1, random_state=RNG)
    )
    with pytest.raises(ValueError, match="changed from one pass to the next"):
        lewis_weights(unsteady, 3)


@pytest.mark.parametrize("model", [LewisRegressor(p=8, n_samples=500), LpRegressor(1)])
def test_nothing_with_an_entry_per_row_comes_to_the_client(model):
    sizes = []

    def scheduler(graph, keys, **options):
        result = dask.get(graph, keys, **options)
        sizes.append(len(pickle.dumps(result)))
        return result

    table = da.from_array(RNG.standard_normal((1_000_000, 3)), chunks=(250_000, 3))
    with dask.config.set(scheduler=scheduler):
        model.fit(table[:, :2], table[:, 2])
    assert max(sizes) < len(table)


UNGROUPED_MODELS = LpRegressor(1), LewisRegressor(p=8, n_samples=300, random_state=0)


@pytest.mark.slow
def test_an_open_client_does_the_work():
    with local_cluster() as cluster, Client(cluster) as client:
        assert_same_weights(filtered_frame, has_groups=False)
        lazy, y, weights, groups = other_chunks()
        model = LpRegressor(3).fit(lazy, y, weights, groups=groups)
        median, sampled = (
            clone(one).fit(lazy, y, weights).coef_ for one in UNGROUPED_MODELS
        )
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert_allclose(model.coef_, LpRegressor(3).fit(X, Y, WEIGHTS, groups=GROUPS).coef_)
    for coef, one in zip((median, sampled), UNGROUPED_MODELS, strict=True):
        assert_allclose(coef, clone(one).fit(X, Y, WEIGHTS).coef_, rtol=1e-6)
    assert min(counts.values()) > 0
