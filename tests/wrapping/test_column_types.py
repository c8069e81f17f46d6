"""The wrapped estimator gets the columns as they were given, whatever their types."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from glum import GeneralizedLinearRegressor
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression, Ridge

from sklearn_lewis import (
    IncrementalLewisRegressor,
    LewisClassifier,
    LewisRegressor,
    LewisWeightSampler,
)

RNG, N_ROWS = np.random.default_rng(0), 2000
X = RNG.normal(size=(N_ROWS, 3))
Y, WHOLE = X.sum(axis=1) + RNG.normal(size=N_ROWS), RNG.integers(5, size=N_ROWS)
FRAME = pd.DataFrame(
    {
        "int": WHOLE,
        "small": WHOLE.astype(np.uint8) ** 2,
        "flag": WHOLE > 2,
        "single": X[:, 0].astype(np.float32),
        "double": X[:, 1],
        "nullable": pd.array(WHOLE**3, dtype="Int64"),
        "ranked": pd.Categorical(WHOLE[::-1], ordered=True),
    }
)


class Recorder(DummyRegressor):
    def fit(self, X, y, sample_weight=None):
        self.rows_ = X
        return super().fit(X, y, sample_weight)


def stream():
    return IncrementalLewisRegressor(
        Recorder(), n_samples=200, batch_size=700, random_state=0
    )


@pytest.mark.parametrize("form", ["pandas", "unnamed", "dask"])
def test_a_stream_keeps_the_types_of_a_pandas_frame(form):
    frame = FRAME.set_axis(range(7), axis=1) if form == "unnamed" else FRAME
    model = stream().fit(dd.from_pandas(frame, 3) if form == "dask" else frame, Y)
    expected = frame.iloc[model.sample_indices_].reset_index(drop=True)
    pd.testing.assert_frame_equal(model.estimator_.rows_, expected)


def test_a_stream_keeps_the_types_of_a_polars_frame_and_of_an_array():
    frame = pl.DataFrame({name: FRAME[name].to_numpy() for name in FRAME.columns[:5]})
    model = stream().fit(frame, Y)
    assert model.estimator_.rows_.schema == frame.schema
    assert model.estimator_.rows_.equals(frame[model.sample_indices_])
    assert (
        stream().fit(WHOLE[:, None].astype(np.int16), Y).estimator_.rows_.dtype
        == np.int16
    )


def test_a_later_batch_that_the_first_types_cannot_hold_loses_nothing():
    later = FRAME.astype(float) + 0.5
    model = stream().partial_fit(FRAME, Y).partial_fit(later, Y)
    expected = np.r_[FRAME.astype(float), later][model.sample_indices_]
    assert_array_equal(model.estimator_.rows_.astype(float), expected)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_a_float64_batch_after_a_float32_one_keeps_its_digits(container):
    single = X.astype(np.float32)
    model = stream().partial_fit(container(single), Y)
    assert model.estimator_.rows_.dtype == np.float32
    rows = model.partial_fit(container(X), Y).estimator_.rows_
    expected = np.r_[single, X][model.sample_indices_]
    assert_array_equal(sparse.csr_array(rows).toarray(), expected)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        LewisRegressor(Ridge(), n_samples=300, random_state=0),
        IncrementalLewisRegressor(
            Ridge(), n_samples=300, batch_size=700, random_state=0
        ),
        LewisClassifier(LogisticRegression(), n_samples=300, random_state=0),
    ],
    ids=lambda model: type(model).__name__,
)
def test_big_endian_frames_are_read(model, lazy):
    def predictions(order):
        frame = pd.DataFrame(X.astype(f"{order}f8"), columns=list("abc"))
        frame["whole"] = WHOLE.astype(f"{order}i4")
        y = pd.Series((Y > 0).astype(f"{order}i4"))
        if lazy:
            parts = [frame[:1000], frame[1000:]]
            frame = dd.from_map(lambda number: parts[number], [0, 1], meta=frame[:0])
        return np.asarray(model.fit(frame, y).predict(frame))

    assert_allclose(predictions(">"), predictions("<"))


def test_a_big_endian_frame_is_resampled():
    frame = pd.DataFrame(X.astype(">f8"))
    sampler = LewisWeightSampler(n_samples=50).fit(frame)
    rows, target, _ = sampler.resample(frame, pd.Series(Y.astype(">f8")))
    assert_array_equal(np.c_[rows, target], np.c_[X, Y][sampler.sample_indices_])


@pytest.mark.parametrize(
    "table", [X.astype(np.float32), pl.DataFrame(X)], ids=["float32", "polars"]
)
def test_a_declared_loss_takes_other_containers(table):
    glm, counts = (
        GeneralizedLinearRegressor(family="poisson"),
        RNG.poisson(np.exp(X[:, 0] / 2)),
    )
    model = LewisRegressor(glm, loss="poisson", n_samples=600, random_state=0)
    assert_allclose(model.fit(table, counts).coef_, glm.fit(X, counts).coef_, atol=3e-3)
