"""Columns of one Dask frame stay paired, whatever Dask has done to the frame."""

import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_lewis import LewisRegressor, LewisWeightSampler, LpRegressor, lewis_weights
from sklearn_lewis.metrics import lp_loss
from tests.clusters import local_cluster

NAMES, RNG = list("abcdef"), np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(1200, 6)), columns=NAMES)
TABLE["key"], TABLE["id"] = np.arange(1200) % 50, RNG.permutation(1200)
TABLE["weight"] = 1.0 * (TABLE["id"] % 3 > 0)
TABLE["sum"] = TABLE[NAMES].sum(axis=1)
TABLE["y"] = TABLE["sum"] + 100 * (1 - TABLE["weight"])  # Wrong where the weight is 0.
TABLE["part"] = np.arange(1200) // 300
KEYS = pd.DataFrame({"key": range(50), "extra": 1})

STEADY = {
    "filter": lambda f: f[(f["a"] > 0) & (f["part"] != 2)],
    "dropna": lambda f: f.assign(a=f["a"].where(f["a"] < 1)).dropna(),
    "drop_duplicates": lambda f: f.drop_duplicates("id"),
    "sort_values": lambda f: f.sort_values("id"),
    "set_index": lambda f: f.set_index("id"),
    "sample": lambda f: f.sample(frac=0.5, random_state=0),
    "task shuffle": lambda f: f.shuffle("key", shuffle_method="tasks"),
}
# These may come in a new order at each read.
UNSTEADY = {
    "sort with ties": lambda f: f.sort_values("key"),
    "merge": lambda f: f.merge(dd.from_pandas(KEYS, 5), on="key", broadcast=False),
    "shuffle": lambda f: f.shuffle("key"),
}


@pytest.fixture(scope="module")
def parquet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    for number, part in TABLE.groupby("part"):
        part.to_parquet(folder / f"{number}.parquet", index=False)
    return dd.read_parquet(folder)


@pytest.fixture(scope="module")
def cluster():
    with local_cluster() as cluster:
        yield cluster


def assert_paired(frame):
    X, y, weight = frame[NAMES], frame["y"], frame["weight"]
    model = LpRegressor().fit(X, y, weight)
    assert_allclose(model.coef_, 1)
    assert model.score(X, y, weight) == pytest.approx(1)
    assert lp_loss(frame["sum"], model.predict(X), p=np.inf) < 1e-9
    sampler = LewisWeightSampler(n_samples=9).fit(X, None, weight, groups=frame["key"])
    assert sampler.resample(frame["key"])[0].nunique() == 9
    X_sample, y_sample, _ = sampler.resample(X, y)
    assert_allclose(X_sample.sum(axis=1), y_sample, atol=1e-12)


def assert_paired_or_told_to_persist(frame, name):
    try:
        assert_paired(frame)
    except ValueError as error:
        if name in STEADY or ".persist()" not in str(error):
            raise
        assert_paired(frame.persist())


@pytest.mark.slow
@pytest.mark.parametrize("name", STEADY | UNSTEADY)
def test_columns_stay_paired_on_threads(parquet, name):
    assert_paired_or_told_to_persist((STEADY | UNSTEADY)[name](parquet), name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["filter", "set_index", "merge"])
def test_columns_stay_paired_on_a_cluster(parquet, cluster, name):
    # One of each kind: no shuffle, a shuffle that sorts, and one that does not.
    with Client(cluster):
        assert_paired_or_told_to_persist((STEADY | UNSTEADY)[name](parquet), name)


def test_only_the_columns_in_use_are_read():
    asked = []

    def load(part, columns=None):
        asked.append(columns)
        return TABLE[TABLE["part"] == part][columns or TABLE.columns]

    frame = dd.from_map(load, range(4), meta=TABLE[:0])
    LpRegressor().fit(frame[["a"]], frame["y"])
    assert {name for columns in asked for name in columns} == {"a", "y"}


def test_arrays_that_were_shuffled_apart_get_a_warning(parquet):
    frame = parquet.drop_duplicates("id")
    for y in frame["y"].values, frame["y"].compute():
        with pytest.warns(UserWarning, match="X and y did not go through the same"):
            LpRegressor().fit(frame[NAMES].values, y)


def test_two_rows_that_swap_between_reads_are_noticed():
    orders = iter([np.arange(1200), np.r_[0:700, 701, 700, 702:1200]])
    frame = dd.from_map(lambda _: TABLE.iloc[next(orders)], [0], meta=TABLE[:0])
    with pytest.raises(ValueError, match=r"changed from one pass.*persist"):
        lewis_weights(frame[NAMES], 2)


def test_resample_notices_another_order_than_that_of_the_fit():
    frame = dd.from_pandas(TABLE, 3)
    sampler = LewisWeightSampler(n_samples=30).fit(frame[NAMES])
    with pytest.raises(ValueError, match="array 1 changed"):
        sampler.resample(frame.map_partitions(lambda part: part[::-1]))
    assert len(sampler.resample(frame * 2)[0]) == 30


def test_results_can_be_assigned_to_a_frame_with_an_empty_partition(parquet):
    frame = STEADY["filter"](parquet)
    X, sampler = frame[NAMES], LewisWeightSampler().fit(frame[NAMES])
    found = frame.assign(
        exact=LpRegressor().fit(X, frame["sum"]).predict(X),
        wrapped=LewisRegressor(Ridge(0)).fit(X, frame["sum"]).predict(X),
        weights=lewis_weights(X, 2).weights,
        fitted=sampler.weights_,
        scores=sampler.score_samples(X),
    ).compute()
    leverage = np.square(np.linalg.qr(found[NAMES])[0]).sum(axis=1)
    for name in "exact", "wrapped":
        assert_allclose(found[name], found["sum"], atol=1e-9)
    for name in "weights", "fitted", "scores":
        assert_allclose(found[name], leverage)


def test_unknown_chunk_sizes_work_wherever_known_ones_do(parquet):
    X, y, weight = (parquet[name].values for name in (NAMES, "y", "weight"))
    model = LewisRegressor(Ridge(0), n_samples=50).fit(X, y, weight)
    assert model.score(X, y, weight) == pytest.approx(1)
    assert lp_loss(y, model.predict(X), p=1, sample_weight=weight) < 1e-9
    assert LewisWeightSampler(n_samples=9).fit(X).resample(X)[0].shape == (9, 6)


@pytest.mark.slow
def test_configuration_reaches_the_workers(cluster):
    lazy = dd.from_pandas(TABLE[NAMES], 3)
    by_name = make_column_transformer(("passthrough", NAMES))
    model = LewisRegressor(make_pipeline(StandardScaler(), by_name, Ridge(0)))
    with Client(cluster):
        with config_context(transform_output="pandas"):
            predictions = model.fit(lazy, TABLE["sum"]).predict(lazy)
        assert_allclose(predictions.compute(), TABLE["sum"], atol=1e-9)


def test_set_output_gives_a_lazy_frame_with_the_labels():
    table = TABLE[NAMES].set_axis(TABLE["id"])
    lazy = dd.from_pandas(table, 3, sort=False)
    sampler = LewisWeightSampler().set_output(transform="pandas")
    found = sampler.fit_transform(lazy).compute()
    pd.testing.assert_frame_equal(found, sampler.transform(table))
    assert_allclose(sampler.fit_transform(lazy.values).compute(), found)
    assert_allclose(sampler.set_output(transform="polars").fit_transform(lazy), found)


@pytest.mark.slow
def test_what_a_closed_cluster_held_is_left_out_with_a_warning():
    X, y = TABLE[NAMES].to_numpy(), TABLE["sum"].to_numpy()
    with local_cluster(processes=False, protocol="tcp://") as closed, Client(closed):
        lazy = da.from_array(X, (600, 6)).persist()
        model, result = LewisRegressor().fit(lazy, y), lewis_weights(lazy, 2)
        assert pickle.loads(pickle.dumps(result)).weights.sum() == pytest.approx(6)
    with dask.config.set(scheduler="threads"):
        with pytest.warns(UserWarning, match="without weights_ and sensitivity_b"):
            stored = pickle.loads(pickle.dumps(model))
        with pytest.warns(UserWarning, match="without weights and sensitivity_b"):
            assert pickle.loads(pickle.dumps(result)).rank == 6
    assert stored.weights_ is None
    assert_allclose(stored.predict(X), y, atol=1e-9)
