"""One table gives one answer, whichever library holds it."""

from decimal import Decimal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import Ridge

from sklearn_lewis import (
    LewisRegressor,
    LewisWeightSampler,
    LpRegressor,
    lewis_weights,
    sensitivities,
)
from sklearn_lewis.design import design_path, failure_curves, select_runs, volume_sample
from sklearn_lewis.metrics import lp_loss
from sklearn_lewis.polytope import dikin_walk, lewis_barrier
from tests.entry_points import ENTRY_POINTS

NAMES = list("abc")
RNG = np.random.default_rng(0)
X, Y = RNG.integers(-9, 10, (24, 3)) / 4, RNG.normal(size=24)


def frame(values):
    return pd.DataFrame(values, columns=NAMES, index=np.arange(len(values))[::-1])


def arrow(values):
    return pa.table(dict(zip(NAMES, values.T, strict=True)))


def halves(values):
    """Return a COO matrix that lists every entry twice."""
    half = sparse.coo_array(values / 2)
    entries = np.tile(half.data, 2), (np.tile(half.row, 2), np.tile(half.col, 2))
    return sparse.coo_array(entries, shape=values.shape)


def ordered(values):
    return frame(values).apply(lambda c: pd.Categorical(c, ordered=True))


# How a matrix and a vector are held.
CONTAINERS = {
    "tuples": (lambda v: tuple(map(tuple, v)), tuple),
    "empty mask": (np.ma.masked_invalid, np.ma.masked_invalid),
    "pandas": (frame, pd.Series),
    "no names": (pd.DataFrame, pd.Index),
    "nullable": (lambda v: frame(v).astype("Float64"), pd.array),
    "decimal objects": (lambda v: frame(v).map(Decimal), lambda v: [*map(Decimal, v)]),
    "ordered categories": (ordered, pd.Categorical),
    "sparse columns": (
        lambda v: frame(v).astype(pd.SparseDtype(float, 0)),
        pd.arrays.SparseArray,
    ),
    "a sparse column": (
        lambda v: frame(v).astype({"b": pd.SparseDtype(float, 1)}),
        lambda v: pd.Series(v, dtype=pd.SparseDtype(float, 0)),
    ),
    "polars": (lambda v: pl.DataFrame(v, NAMES), pl.Series),
    "polars decimal": (
        lambda v: pl.DataFrame(v, NAMES).cast(pl.Decimal(9, 2)),
        lambda v: pl.Series(v).cast(pl.Decimal(9, 2)),
    ),
    "arrow table": (arrow, lambda v: pa.chunked_array([v[:5], v[5:]])),
    "arrow batch": (lambda v: arrow(v).to_batches()[0], pa.array),
    "arrow decimal": (
        lambda v: arrow(v).cast(pa.schema(dict.fromkeys(NAMES, pa.decimal128(9, 2)))),
        lambda v: pa.array(v).cast(pa.decimal128(9, 2)),
    ),
    "repeated entries": (halves, list),
    "xarray": (xr.DataArray, xr.DataArray),
    "lazy xarray": (lambda v: xr.DataArray(v).chunk(13),) * 2,
    "dask array": (lambda v: da.from_array(v, (13, 2)), lambda v: da.from_array(v, 9)),
    "dask frame": (
        lambda v: dd.from_pandas(frame(v), 2, sort=False),
        lambda v: dd.from_pandas(pd.Series(v), 3),
    ),
}


def everything(matrix, vector, seed):
    """Send a random table through every public entry point."""
    rng = np.random.default_rng(seed)
    values = rng.integers(-9, 10, (24, 3)) / 4
    y, weights, groups = (vector(rng.integers(1, 9, 24) / 4) for _ in range(3))
    table, given = matrix(values), {"sample_weight": weights, "groups": groups}
    found = {name: call(table, y) for name, call in ENTRY_POINTS.items()}
    for model in LpRegressor(3), LewisRegressor(Ridge(), n_samples=6, random_state=0):
        found[repr(model)] = model.fit(table, y, **given).score(table, y, weights)
    sampler = LewisWeightSampler(n_samples=6, random_state=0).fit(table, None, weights)
    found["resample"] = lp_loss(*sampler.resample(y, weights)[:2], p=2)
    found["lp_loss"] = lp_loss(y, weights, p=3, **given)
    found["tilt"] = volume_sample(table, tilt=weights, random_state=0)
    A, b = matrix(np.vstack([values, -values])), vector(np.ones(48))
    found["barrier"] = lewis_barrier(A, b, [0, 0, 0]).hessian
    found["walk"] = dikin_walk(A, b, 3, random_state=0)
    return found


@pytest.mark.filterwarnings("ignore:pandas.DataFrame with sparse")  # From Ridge.
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(CONTAINERS)))
def test_every_entry_point_gives_the_answer_of_the_plain_array(seed, kind):
    found = everything(*CONTAINERS[kind], seed)
    for name, expected in everything(np.array, np.array, seed).items():
        assert_allclose(np.asarray(found[name]), expected, 1e-6, 1e-7, err_msg=name)


def test_columns_may_share_a_name():
    table = frame(X).astype({"c": "Float64"}).set_axis(list("aab"), axis=1)
    assert_allclose(lewis_weights(table, 3).weights, lewis_weights(X, 3).weights)


@pytest.mark.parametrize("kind", ["arrow table", "arrow batch", "arrow decimal"])
def test_arrow_columns_are_checked_by_name(kind):
    table = CONTAINERS[kind][0](X)
    model = LewisRegressor(Ridge()).fit(table, Y)
    assert model.feature_names_in_.tolist() == NAMES
    with pytest.raises(ValueError, match="same order"):
        model.predict(table.select(NAMES[::-1]))


@pytest.mark.parametrize(
    "hold",
    [
        arrow,
        lambda v: pl.DataFrame(v, NAMES),
        lambda v: frame(v).astype({"a": "Float32", "b": "float[pyarrow]"}),
    ],
)
def test_a_sum_in_single_precision_adds_no_rank(hold):
    parts = RNG.normal(size=(50, 2)).astype(np.float32)
    assert lewis_weights(hold(np.c_[parts, parts.sum(axis=1)]), 2).rank == 2


@pytest.mark.parametrize("argument", ["X", "y", "sample_weight", "groups"])
def test_a_lazy_polars_frame_is_told_to_collect(argument):
    given = {"X": X, "y": Y, argument: pl.LazyFrame({"a": Y})}
    with pytest.raises(TypeError, match=rf"{argument}\.collect\(\)"):
        LpRegressor().fit(**given)


def test_xarray_backed_by_dask_stays_lazy_and_keeps_its_coordinates():
    lazy = xr.DataArray(X, {"row": np.arange(24) + 100}, ["row", "column"]).chunk(10)
    assert isinstance(LpRegressor().fit(lazy, Y).predict(lazy), da.Array)
    sampler = LewisWeightSampler(n_samples=5).fit(lazy)
    sample = sampler.resample(lazy)[0]
    assert_array_equal(sample["row"], sampler.sample_indices_ + 100)
    assert_array_equal(sample, X[sampler.sample_indices_])


def masked(values):
    values = np.ma.array(values, copy=True)
    values[1] = np.ma.masked
    return values


BOX = np.vstack([np.eye(2), -np.eye(2)])
MASKED_CALLS = {
    "X": lambda m: LpRegressor().fit(m(X), Y),
    "y": lambda m: LpRegressor().fit(X, m(Y)),
    "y beside Dask": lambda m: LpRegressor().fit(da.from_array(X), m(Y)),
    "sample_weight": lambda m: lewis_weights(X, 2, sample_weight=m(Y**2)),
    "groups": lambda m: lewis_weights(X, 2, groups=m(np.arange(24))),
    "predict": lambda m: LewisRegressor(Ridge()).fit(X, Y).predict(m(X)),
    "score": lambda m: LpRegressor().fit(X, Y).score(X, m(Y)),
    "y_pred": lambda m: lp_loss(Y, m(Y), p=1),
    "rows": lambda m: sensitivities(X, 2, rows=m(Y > 0)),
    "fixed": lambda m: select_runs(X, 9, fixed=m([0, 1])),
    "ps": lambda m: design_path(X, m([2, 4])),
    "allocations": lambda m: failure_curves(X, m(np.ones((2, 24))), [1]),
    "tilt": lambda m: volume_sample(X, tilt=m(Y**2)),
    "b": lambda m: dikin_walk(BOX, m(np.ones(4)), 1),
}
MASKS = {
    "array": masked,
    "list": lambda values: list(masked(values)),
    "dask": lambda values: da.from_array(masked(values), (12, 2)[: np.ndim(values)]),
}


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("argument", MASKED_CALLS)
def test_a_mask_is_never_dropped(argument, mask):
    with pytest.raises(ValueError, match="masked entries"):
        MASKED_CALLS[argument](MASKS[mask])


@pytest.mark.parametrize("mask", ["array", "dask"])
def test_resample_keeps_a_mask(mask):
    sample = LewisWeightSampler().fit(X).resample(MASKS[mask](X))[0]
    assert_array_equal(sample.mask, masked(X).mask)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32, float])
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix])
def test_repeated_sparse_entries_mean_what_toarray_says(dtype, form):
    entries = np.array([100, 100, 3, 50, 7, 7]).astype(dtype)
    given = form((entries, [0, 0, 1, 1, 2, 2], [0, 3, 4, 6]), shape=(3, 3))
    y = given.toarray() @ [1.0, 2, 3]
    assert_allclose(LpRegressor(fit_intercept=False).fit(given, y).coef_, [1, 2, 3])
    assert given.nnz == 6


def test_an_index_is_read_as_labels_and_all_else_as_positions():
    table = frame(X)
    expected = sensitivities(X, 2, rows=[20, 23])
    assert_allclose(sensitivities(table, 2, rows=pd.Index([3, 0])), expected)
    assert_allclose(sensitivities(table, 2, rows=pd.Series([20, 23])), expected)
    named = table.rename(index=str)
    assert {20, 23} <= set(select_runs(named, 5, fixed=named.index[[20, 23]]))
    with pytest.raises(ValueError, match="no row of X has the label 24"):
        sensitivities(table, 2, rows=pd.Index([24]))
    with pytest.raises(ValueError, match="more than one row of X has the label 3"):
        sensitivities(pd.concat([table, table[20:21]]), 2, rows=pd.Index([3]))
