"""Rows that are read once."""

import pickle
import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from sklearn_lewis import IncrementalLewisRegressor, LpRegressor
from tests.reference import loss_norm

RNG, NAMES = np.random.default_rng(0), list("abc")
X = RNG.standard_t(4, size=(12_000, 3))
Y, WEIGHTS = X @ [1, 2, 3] + RNG.standard_t(4, 12_000), RNG.integers(3, size=12_000)
TABLE = pd.DataFrame(X, columns=NAMES).assign(y=Y, weight=WEIGHTS)


def stream(model, X, y, parts):
    for rows in parts:
        model.partial_fit(X[rows], y[rows])
    return model


def assert_is_a_sample(model, weights=WEIGHTS):
    rows = model.sample_indices_
    assert (model.n_samples_seen_, len(rows)) == (12_000, 500)
    assert np.all(np.diff(rows) > 0)
    assert_array_equal(sparse.csr_array(model.sample_X_).toarray(), X[rows])
    assert_array_equal(model.sample_y_, Y[rows])
    assert np.all(model.sample_weight_ >= weights[rows])
    assert weights[rows].all()
    assert model.sample_weight_.sum() == pytest.approx(weights.sum(), rel=0.15)
    assert_allclose(model.coef_, [1, 2, 3], atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 4])
def test_flights_sorted_by_their_delay(flights, p):
    (X, y), losses = flights, []
    for seed in range(3):
        model = IncrementalLewisRegressor(p=p, n_samples=10_000, random_state=seed)
        stream(model, X, y, np.array_split(np.argsort(y, kind="stable"), 20))
        losses.append(loss_norm(y - model.predict(X), p))
    assert np.median(losses) < 1.002 * loss_norm(
        y - LpRegressor(p).fit(X, y).predict(X), p
    )


@pytest.mark.parametrize(
    "form", [np.array, sparse.coo_array, pd.DataFrame, pl.DataFrame, np.ndarray.tolist]
)
def test_fit_takes_containers_in_batches(form):
    model = IncrementalLewisRegressor(n_samples=500, batch_size=2500, random_state=0)
    assert_is_a_sample(model.fit(form(X), Y, WEIGHTS))
    rows = model.sample_indices_
    assert_array_equal(model.fit(X, Y, WEIGHTS).sample_indices_, rows)


@pytest.mark.filterwarnings("ignore:p=1 only chooses the sample")
def test_the_sample_gives_an_unbiased_loss():
    model = IncrementalLewisRegressor(Ridge(), p=1, n_samples=30, batch_size=100)
    fits = (model.set_params(random_state=n).fit(X[:400], Y[:400]) for n in range(100))
    sums = np.array([fit.sample_weight_ @ np.abs(fit.sample_y_) for fit in fits])
    assert abs(sums.mean() - np.abs(Y[:400]).sum()) < 3 * sums.std() / 10


def test_single_rows_a_constant_column_and_a_late_category():
    table = np.column_stack([X[:60], np.arange(60) == 55])
    model = IncrementalLewisRegressor(p=1, n_samples=20, random_state=0)
    for row in range(60):
        model.partial_fit(table[[row]], Y[[row]])
        assert np.isfinite(model.predict(table)).all()
    assert 55 in model.sample_indices_
    assert model.predict(table)[55] == pytest.approx(Y[55])


def test_a_stream_can_be_stored_and_survives_refused_batches():
    parts = np.array_split(np.arange(12_000), 4)
    model = IncrementalLewisRegressor(n_samples=500, random_state=0)
    straight = stream(clone(model), X, Y, parts)
    stored = pickle.dumps(stream(model, X, Y, parts[:2]))
    for bad, message in [
        ((X[:9, :2], Y[:9]), "expecting 3 features"),
        ((X[:9], Y[:8]), "inconsistent numbers"),
        ((np.where(np.arange(12_000)[:, None] == 9000, np.nan, X), Y), "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(*bad)
        assert pickle.dumps(model) == stored
    resumed = stream(pickle.loads(stored), X, Y, parts[2:])
    assert_array_equal(resumed.coef_, straight.coef_)
    assert_is_a_sample(resumed, np.ones(12_000))
    assert resumed.partial_fit(X[:5], Y[:5], 0).n_samples_seen_ == 12_005
    assert resumed.fit(X[:9], Y[:9]).n_samples_seen_ == 9


@pytest.mark.parametrize("form", [lambda frame: frame, pl.from_pandas])
def test_a_wrapped_pipeline_gets_the_names(form):
    steps = make_pipeline(make_column_transformer(("passthrough", ["b", "c"])), Ridge())
    model, frame = IncrementalLewisRegressor(steps, n_samples=2000), form(TABLE[NAMES])
    model.partial_fit(frame[:5000], Y[:5000]).partial_fit(frame[5000:], Y[5000:])
    assert model.score(frame, Y) > 0.8
    with pytest.raises(ValueError, match="feature names should match"):
        model.partial_fit(form(TABLE[NAMES[::-1]]), Y)


def test_memory_does_not_grow_with_the_rows(tmp_path):
    np.save(tmp_path / "X.npy", np.tile(np.column_stack([X] * 3 + [Y]), (20, 1)))
    table, peaks = np.load(tmp_path / "X.npy", mmap_mode="r"), []
    for n_rows in 24_000, 240_000:
        model = IncrementalLewisRegressor(p=1, n_samples=500, batch_size=6000)
        tracemalloc.start()
        model.fit(table[:n_rows, :-1], table[:n_rows, -1])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def known_chunks(array):
    return array.map_blocks(np.asarray, chunks=((1200,) * 10 + (0,), (3,)))


def split(array):
    return array[:, :3], array[:, 3], array[:, 4]


ARGUMENTS = {
    "one frame": lambda frame: (frame[NAMES], frame["y"], frame["weight"]),
    "unknown chunks": lambda frame: split(frame.astype(float).values),
    "vectors in memory": lambda frame: (frame[NAMES], Y, WEIGHTS),
    "other partitions": lambda frame: (frame[NAMES], da.from_array(Y, 7000), WEIGHTS),
    "known chunks": lambda frame: (
        known_chunks(frame[NAMES].values),
        da.from_array(Y, 7000),
        WEIGHTS,
    ),
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_each_dask_partition_is_computed_once(name):
    reads = []

    def load(number, name):
        reads.append(number)
        return TABLE[number * 1200 : (number + 1) * 1200]

    frame = dd.from_map(load, range(11), args=[name], meta=TABLE[:0])  # One is empty.
    model = IncrementalLewisRegressor(n_samples=500, random_state=0)
    assert_is_a_sample(model.fit(*ARGUMENTS[name](frame)))
    assert sorted(reads) == list(range(11))


def test_dask_rows_that_cannot_be_matched_are_refused():
    frame, model = dd.from_pandas(TABLE, 3), IncrementalLewisRegressor()
    with pytest.raises(ValueError, match="index of X in another order"):
        model.fit(frame[NAMES], frame["y"].map_partitions(lambda part: part[::-1]))
    with pytest.raises(ValueError, match="y has 11,999 rows and X has 12,000"):
        model.fit(frame[NAMES], da.from_array(Y[1:], 4000))
