"""Bad input gets an error that names the argument, the value and the way out."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from sklearn_lewis import LewisRegressor, LewisWeightSampler, LpRegressor, lewis_weights
from sklearn_lewis.metrics import lp_loss
from tests.entry_points import ENTRY_POINTS

X = np.random.default_rng(0).standard_normal((6, 2))
Y = np.arange(6.0)
TEXT = {"size": Y, "city": list("abcabc")}


def spoiled(values, value):
    values = values.copy()
    values[(4, 1)[: values.ndim]] = value
    return values


BAD_MATRICES = {
    "nan": (spoiled(X, np.nan), "X contains NaN, first in row 4, column 1. Drop"),
    "inf": (spoiled(X, -np.inf), "X contains infinity, first in row 4"),
    "sparse nan": (sparse.csc_array(spoiled(X, np.nan)), "row 4, column 1"),
    "pandas NA": (
        pd.DataFrame(spoiled(X, np.nan), columns=["a", "b"], dtype="Float64"),
        "row 4, column 'b'.*SimpleImputer",
    ),
    "polars null": (pl.DataFrame({"a": [1, 2, None, 4, 5, 6]}), "row 2, column 'a'"),
    "masked": (np.ma.masked_invalid(spoiled(X, np.nan)), "masked entries"),
    "pandas text": (pd.DataFrame(TEXT), r"'city' of X.*\.astype\(.category.\)"),
    "polars text": (pl.DataFrame(TEXT), "Column 'city' of X.*OneHotEncoder"),
    "dask text": (dd.from_pandas(pd.DataFrame(TEXT), 2), "'city' of X.*OneHotEncoder"),
    "digits as text": ([[1, "2"]] * 6, "Column 1 of X holds text"),
    "dates": (pd.DataFrame({"day": pd.date_range("2020", periods=6)}), "'day'.*dates"),
    "ragged": ([[1, 2], [3]], "same length"),
    "one dimension": (Y, "Reshape your data"),
    "no rows": (X[:0], "0 sample"),
    "complex": (X * 1j, "Complex data"),
    "too wide": (np.ones((6, 10_003)), "10,00[3-5] columns.*10,000"),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
@pytest.mark.parametrize("kind", BAD_MATRICES)
def test_bad_matrices(name, kind):
    if (name, kind) == ("quantile", "too wide"):
        pytest.skip("linprog fits it.")
    matrix, message = BAD_MATRICES[kind]
    with pytest.raises(ValueError, match=message):
        ENTRY_POINTS[name](matrix, Y)


WEIGHTED_CALLS = {
    "lewis_weights": lambda **given: lewis_weights(X, 3, **given),
    "sampler": lambda **given: LewisWeightSampler().fit(X, **given),
    "exact fit": lambda **given: LpRegressor().fit(X, Y, **given),
    "sampled fit": lambda **given: LewisRegressor().fit(X, Y, **given),
    "lp_loss": lambda **given: lp_loss(Y, Y, p=3, **given),
}


@pytest.mark.parametrize("name", WEIGHTED_CALLS)
@pytest.mark.parametrize(
    ("argument", "value", "message"),
    [
        ("sample_weight", spoiled(Y, -2), "must not be negative, got -2 in row 4"),
        ("sample_weight", spoiled(Y, np.nan), "contains NaN, first in row 4"),
        ("sample_weight", np.zeros(6), "is zero for every row"),
        ("sample_weight", Y[:5], "has 5 rows and .* has 6"),
        ("groups", Y[:5], "has 5 rows and .* has 6"),
        ("groups", spoiled(Y, np.nan), "has a missing label.*row 4"),
        ("groups", ["a", None, *"abcd"], "has a missing label.*row 1"),
        ("groups", pd.array(["a", pd.NA, *"abcd"]), "has a missing label.*row 1"),
        ("groups", pl.Series([1, None, 1, 2, 2, 2]), "has a missing label.*row 1"),
        ("groups", ["a", 1, *"abcd"], "mixes labels of type int and str"),
        ("groups", "city", "must hold one label per row"),
    ],
)
def test_bad_weights_and_groups(name, argument, value, message):
    with pytest.raises((ValueError, TypeError), match=f"{argument} {message}"):
        WEIGHTED_CALLS[name](**{argument: value})


@pytest.mark.parametrize(
    "model", [LpRegressor(), LewisRegressor(), LewisWeightSampler(use_target=True)]
)
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (spoiled(Y, np.inf), "y contains infinity, first in row 4"),
        (Y[:5], "y has 5 rows and X has 6"),
        (list("abcdef"), "y holds text, such as 'a'"),
        (X, "MultiOutputRegressor"),
        (None, "requires y"),
    ],
)
def test_a_bad_target_leaves_the_last_fit_whole(model, y, message):
    if y is X and isinstance(model, LewisWeightSampler):
        message = "append them to X"
    before = dict(vars(model.fit(X, Y)))
    with pytest.raises(ValueError, match=message):
        model.fit(X[:, :1], y)
    assert vars(model).keys() == before.keys()
    for name, value in before.items():
        assert_array_equal(getattr(model, name), value)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LewisWeightSampler(0), "p must be a finite number above 0, got p=0"),
        (LewisWeightSampler(np.inf), "got p=inf. Use a large p"),
        (LewisWeightSampler(np.nan), "got p=nan"),
        (LewisWeightSampler(tol=0), "tol must be .* above 0.*got tol=0"),
        (LewisWeightSampler(n_samples=0), "got n_samples=0"),
        (LewisWeightSampler(n_samples=100.0), "a fraction.*got n_samples=100.0"),
        (LewisWeightSampler(solver="qr"), "one of \"auto\".*got solver='qr'"),
        (LewisWeightSampler(4, solver="cohen_peng"), 'p < 4, got p=4. Use solver="a'),
        (LewisWeightSampler(2, solver="newton"), "needs p > 2, got p=2"),
        (LewisWeightSampler(1, solver="fixed_point"), "needs p > 2, got p=1"),
        (LewisWeightSampler(max_iter=0), "at least 1 or None, got max_iter=0"),
        (LewisWeightSampler(random_state="x"), "got random_state='x'"),
        (LewisWeightSampler(use_target="yes"), "True or False, got use_target='yes'"),
        (LpRegressor(0.5), "at least 1, or numpy.inf, got p=0.5"),
        (LpRegressor("inf"), "Use numpy.inf"),
        (LpRegressor(quantile=90), "such as 0.9.*got quantile=90"),
        (LpRegressor(np.inf, quantile=0.9), "no meaning with p=inf"),
        (LpRegressor(group_loss="max"), "got group_loss='max'"),
        (LewisRegressor(p=0.5), "at least 1"),
        (LewisRegressor(n_top_ups=-1), '"auto", got n_top_ups=-1'),
        (LewisRegressor(LpRegressor), "must be a regressor"),
    ],
)
def test_bad_parameters(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(X, Y)


def test_a_quantile_is_refused_with_groups():
    with pytest.raises(ValueError, match="no meaning with groups"):
        LpRegressor(quantile=0.9).fit(X, Y, groups=Y // 2)
