"""Ordinary input gives the answer of its clean form, and any warning is an error."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sklearn_lewis import LewisRegressor, LewisWeightSampler, LpRegressor, lewis_weights
from tests.entry_points import ENTRY_POINTS
from tests.reference import plain_weights, with_ones

RNG = np.random.default_rng(0)
X = (
    np.column_stack([RNG.integers(-9, 10, size=(30, 3)), RNG.integers(2, size=30)])
    * 1.0
)
Y = RNG.integers(-20, 20, size=30) * 1.0
NAMES = list("abcd")
FITS = ["exact fit", "sampled fit", "quantile", "stream"]
EVERY_P = [1, 1.5, 2, 4, 64, np.inf]

entry_points = pytest.mark.parametrize("name", ENTRY_POINTS)


def assert_same(name, given, clean, y=Y, clean_y=None, rtol=1e-6):
    call = ENTRY_POINTS[name]
    expected = call(clean, y if clean_y is None else clean_y)
    assert_allclose(np.asarray(call(given, y)), expected, rtol=rtol, atol=rtol / 10)


def memory_map(folder):
    np.save(folder / "X.npy", X)
    return np.load(folder / "X.npy", mmap_mode="r")


def frame(*dtypes):
    table = pd.DataFrame(X, columns=NAMES, index=[f"row {i % 7}" for i in range(30)])
    return table.astype(dict(zip(NAMES, dtypes, strict=False)))


CONTAINERS = {
    "list": lambda _: X.tolist(),
    "fortran": lambda _: np.asfortranarray(X),
    "strided": lambda _: np.repeat(X, 2, axis=1)[:, ::2],
    "memory map": memory_map,
    "pandas": lambda _: frame(),
    "nullable": lambda _: frame("Int64", "Float64", "int8", "boolean"),
    "arrow": lambda _: frame("int64[pyarrow]", "double[pyarrow]", "object", "bool"),
    "polars": lambda _: pl.DataFrame(X, NAMES).cast({"a": pl.Int8, "d": pl.Boolean}),
    "arrow table": lambda _: pa.table(dict(zip(NAMES, X.T, strict=True))),
    "csr": lambda _: sparse.csr_array(X),
    "csc": lambda _: sparse.csc_matrix(X),
    "coo": lambda _: sparse.coo_array(X.astype(int)),
    "dask array": lambda _: da.from_array(X, chunks=(17, 3)),
    "dask frame": lambda _: dd.from_pandas(pd.DataFrame(X, columns=NAMES), 2),
    "int8": lambda _: X.astype(np.int8),
    "float32": lambda _: X.astype(np.float32),
}


@entry_points
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_and_number_types(name, container, tmp_path):
    assert_same(name, CONTAINERS[container](tmp_path), X)


@entry_points
def test_bools(name):
    assert_same(name, X > 0, 1.0 * (X > 0))


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda v: v.astype(np.int8),
        lambda v: pd.Series(v, index=np.arange(30)[::-1], dtype="Int64"),
        lambda v: pd.Series(v, dtype="double[pyarrow]"),
        pl.Series,
        lambda v: da.from_array(v, chunks=7),
    ],
)
def test_vectors_are_read_by_position_from_any_container(convert):
    weights, groups = np.arange(30.0) % 4, np.arange(30.0) % 9
    for model in (LpRegressor(3), LewisRegressor(p=3)):
        expected = model.fit(X, Y, weights, groups=groups).coef_
        model.fit(frame(), convert(Y), convert(weights), groups=convert(groups))
        assert_allclose(model.coef_, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "labels",
    [
        ["b", "a", "c"],
        [(2, "x"), (1, "y"), (3, "x")],
        np.array([0.5, -1.0, 7.0]),
        pd.Series(pd.to_datetime(["2020", "2019", "2021"])),
        pd.Categorical(["b", "a", "c"], categories=["c", "unused", "b", "a"]),
    ],
)
def test_groups_may_be_any_sortable_labels(labels):
    result = lewis_weights([[1, 0], [0, 0], [0, 1]], 4, groups=labels)
    assert_allclose(result.weights, [0, 1, 1])
    assert result.groups[0] == list(labels)[1]


T = np.arange(30) * 400.0 + 400
DUMMIES = np.eye(3)[np.arange(30) % 3]
SAME_SPAN = {
    "dummies and intercept": (with_ones(DUMMIES), DUMMIES),
    "repeated column": (X[:, [0, 1, 2, 3, 1]], X),
    "zero column": (np.column_stack([X, np.zeros(30)]), X),
    "constant columns": (np.column_stack([X, np.full((30, 2), 0.3)]), with_ones(X)),
    "scales": (X * [1e-150, 1e150, 1, 1e-20], X),
    "raw cubic": (np.vander(T, 4), np.vander(T / 6000 - 1, 4)),
    "timestamps": (with_ones(X + [1.7e9, 0, 0, 0]), with_ones(X)),  # noqa: RUF005
    "float32 sum": (
        np.column_stack([X / 7, (X / 7).sum(axis=1)]).astype(np.float32),
        X,
    ),
}


@entry_points
@pytest.mark.parametrize("kind", SAME_SPAN)
def test_rank_and_scale(name, kind):
    given, clean = SAME_SPAN[kind]
    assert_same(name, given, clean, rtol=1e-5)


@entry_points
@pytest.mark.parametrize("n_rows", [1, 3])
def test_fewer_rows_than_columns(name, n_rows):
    assert_same(name, X[:n_rows], np.eye(n_rows), Y[:n_rows])


@entry_points
def test_all_zeros_give_finite_answers(name):
    assert np.isfinite(ENTRY_POINTS[name](np.zeros((30, 2)), Y)).all()


def test_all_zeros_have_no_rank_and_no_weight():
    result = lewis_weights(np.zeros((4, 2)), 3)
    assert (result.rank, result.converged) == (0, True)
    assert not result.weights.any()
    assert not result.sensitivity_bounds.any()


@pytest.mark.parametrize("p", [0.5, 1, 4, 1000])
def test_zero_rows_heavy_repeats_and_a_category_seen_once(p):
    rows = np.repeat(np.vstack([np.zeros(3), np.eye(3)]), [5, 20_000, 300, 1], axis=0)
    sampler = LewisWeightSampler(p, n_samples=10, random_state=0).fit(rows @ X[:3])
    expected = np.repeat([0, 1 / 20_000, 1 / 300, 1], [5, 20_000, 300, 1])
    assert_allclose(sampler.weights_, expected, rtol=1e-8)
    assert (sampler.sample_indices_[-1], sampler.sample_weight_[-1]) == (20_305, 1)


@pytest.mark.parametrize("solver", ["auto", "fixed_point"])
def test_a_group_of_rank_below_its_size(solver):
    groups = np.arange(30) // 3
    flat = np.vstack([X[[0]] * [[1], [2], [-2]], X[3:]])
    expected = plain_weights(np.vstack([3 * X[[0]], X[3:]]), 5, groups[2:])
    result = lewis_weights(flat, 5, groups=groups, solver=solver)
    assert_allclose(result.weights, expected, rtol=1e-8)


def test_a_weight_below_the_smallest_float_is_zero():
    result = lewis_weights([[1.0], [0.1], [0.99]], 1000)
    assert_allclose(result.weights, np.array([1, 0, 0.99**1000]) / (1 + 0.99**1000))
    assert result.sensitivity_bounds[1, 1] > 0


@pytest.mark.parametrize("p", EVERY_P)
@pytest.mark.parametrize("n_copies", [1, 500])
@pytest.mark.parametrize("coef", [[1, -2, 0.5, 3, 7], [0, 0, 0, 0, 7], [0] * 5])
def test_an_exact_fit_and_a_constant_target(p, n_copies, coef):
    rows = np.tile(X, (n_copies, 1))
    exact = LpRegressor(p).fit(rows, with_ones(rows) @ coef)
    sampled = LewisRegressor(p=p, random_state=0).fit(rows, with_ones(rows) @ coef)
    assert exact.dual_gap_ == 0
    for model in (exact, sampled):
        assert_allclose([*model.coef_, model.intercept_], coef, atol=1e-10)


@pytest.mark.parametrize("model", [LpRegressor(1), LewisRegressor(p=1, random_state=0)])
@pytest.mark.parametrize("n_copies", [1, 1000])
def test_many_zero_residuals_and_a_huge_outlier(model, n_copies):
    rows = np.tile(X, (n_copies, 1))
    y = rows @ [1, -2, 0.5, 3] + np.resize([0, 0, 0, 0, 1, 0, -1], len(rows))
    y[2] = 1e12
    assert_allclose(model.fit(rows, y).coef_, [1, -2, 0.5, 3], atol=1e-6)


@pytest.mark.parametrize("p", EVERY_P)
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_the_scale_of_the_target_and_of_the_weights(p, scale):
    y, weights = Y + np.sin(np.arange(30)), 1 + np.sqrt(np.arange(30))
    for model in (LpRegressor(p), LewisRegressor(p=p)):
        expected = model.fit(X, y, weights).coef_
        model.fit(X, y * scale, weights / scale)
        assert_allclose(model.coef_ / scale, expected, rtol=1e-5)


@entry_points
def test_no_call_changes_its_input_or_the_global_random_state(name):
    given, y = X.copy(), Y.copy()
    before = np.random.get_state()  # noqa: NPY002
    ENTRY_POINTS[name](given, y)
    after = np.random.get_state()  # noqa: NPY002
    assert_array_equal(np.column_stack([given, y]), np.column_stack([X, Y]))
    assert_array_equal(np.r_[before[1], before[2]], np.r_[after[1], after[2]])


def test_sparse_input_with_repeated_and_unsorted_entries_is_left_as_it_is():
    given = sparse.csr_array(([1.0, 2, 3, 4, 5], [1, 0, 1, 0, 1], [0, 3, 4, 5]))
    assert_allclose(
        lewis_weights(given, 3).weights,
        plain_weights(np.array([[2.0, 4], [4, 0], [0, 5]]), 3),
    )
    assert_array_equal(given.indices, [1, 0, 1, 0, 1])
