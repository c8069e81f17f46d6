"""Categories in a table of coefficients, the choice of columns, and many levels."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor, GeneralizedLinearRegressorCV
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from sklearn_lewis import GLMRegressor, LewisRegressor, LpRegressor
from sklearn_lewis.inference import _information, coef_table

N, RNG = 3000, np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "shop": pd.Categorical(RNG.choice(list("abc"), N, p=[0.2, 0.6, 0.2])),
        "price": RNG.normal(size=N),
        "day": pd.Categorical(np.maximum(RNG.integers(-5, 55, N), 0)),
    }
)
OFFSET = RNG.normal(size=N) / 2
COUNTS = RNG.negative_binomial(2, 2 / (2 + np.exp(1 + FRAME["price"] / 3 + OFFSET)))
DESIGN = pd.get_dummies(FRAME, dtype=float).drop(columns=["shop_b", "day_0"])
NAMES = [
    "intercept",
    "shop_a",
    "shop_c",
    "price",
    *(f"day_{day}" for day in range(1, 55)),
]
DESIGN = DESIGN.assign(intercept=1.0)[NAMES]
POISSON = GLMRegressor("poisson")


@pytest.mark.parametrize(
    ("model", "family"),
    [
        (POISSON, sm.families.Poisson()),
        (LewisRegressor(POISSON), sm.families.Poisson()),
        (
            GLMRegressor("negative_binomial", theta=0.5),
            sm.families.NegativeBinomial(alpha=0.5),
        ),
        (LpRegressor(), sm.families.Gaussian()),
        (
            GeneralizedLinearRegressor(
                family="poisson", alpha=1e-10, categorical_format="{name}_{category}"
            ),
            sm.families.Poisson(),
        ),
    ],
)
@pytest.mark.parametrize("names", [["shop", "price", "day"], ["shop", "price"]])
def test_the_most_common_level_is_the_reference(model, family, names):
    X, design = FRAME[names], DESIGN if "day" in names else DESIGN.iloc[:, :4]
    table = coef_table(clone(model).fit(X, COUNTS), X, COUNTS, correction=False)
    theirs = sm.GLM(COUNTS, design, family).fit(cov_type="HC0", tol=1e-12)
    assert table.names == list(design)
    assert_allclose(table.coef, theirs.params, atol=1e-6)
    assert_allclose(table.standard_error, theirs.bse, rtol=1e-5)


def test_without_an_intercept_the_first_category_keeps_its_levels():
    model = LpRegressor(fit_intercept=False).fit(FRAME, COUNTS)
    table = coef_table(model, FRAME, COUNTS)
    design = DESIGN.assign(shop_b=1.0 * (FRAME["shop"] == "b"))[table.names]
    theirs = sm.OLS(COUNTS, design).fit(cov_type="HC2")
    assert table.names[:4] == ["shop_a", "shop_b", "shop_c", "price"]
    assert_allclose(
        [table.coef, table.standard_error], [theirs.params, theirs.bse], atol=1e-7
    )


@pytest.mark.parametrize(
    "hold",
    [
        lambda frame: frame.assign(
            shop=frame["shop"].cat.reorder_categories(list("cab"))
        ),
        lambda frame: pl.DataFrame({name: frame[name].tolist() for name in frame}),
        lambda frame: dd.from_pandas(frame, npartitions=3),
    ],
)
def test_an_offset_in_any_frame_and_columns_in_any_order(hold):
    model = clone(POISSON).fit(FRAME, COUNTS, offset=OFFSET)
    options = {
        "offset": OFFSET,
        "correction": False,
        "columns": ["price", "shop", "day_7"],
    }
    table = coef_table(model, hold(FRAME), COUNTS, **options)
    theirs = sm.GLM(COUNTS, DESIGN, sm.families.Poisson(), offset=OFFSET).fit(
        cov_type="HC0"
    )
    assert table.names == ["price", "shop_a", "shop_c", "day_7"]
    assert_allclose(
        table.covariance, theirs.cov_params().loc[table.names, table.names], rtol=1e-5
    )
    with pytest.warns(UserWarning, match="an offset") as caught:
        coef_table(model, FRAME, COUNTS, columns=["price"])
    assert "fitted with an offset, and this table gets none" in str(caught[0].message)


def test_only_the_chosen_columns_get_warnings():
    model, options = clone(POISSON).fit(FRAME, COUNTS), {"clusters": FRAME["day"]}
    with pytest.warns(
        UserWarning, match="'intercept', 'day_1'.* a single row or cluster"
    ):
        whole = coef_table(model, FRAME, COUNTS, **options)
    part = coef_table(model, FRAME, COUNTS, columns=["shop", "price"], **options)
    assert_allclose([part.lower, part.df], [whole.lower[1:4], whole.df[1:4]])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["cost"], "'cost', which is no coefficient.*'shop'"),
        (["shop_b"], "reference"),
        ([], "no coefficient to report"),
    ],
)
def test_bad_columns_are_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        coef_table(clone(POISSON).fit(FRAME, COUNTS), FRAME, COUNTS, columns=columns)


def test_any_number_of_levels_may_stand_beside_the_columns():
    rng, unit = np.random.default_rng(0), np.arange(22_000) // 2
    X = pd.DataFrame({"unit": pd.Categorical(unit), "x": rng.normal(size=22_000)})
    y = rng.normal(size=11_000)[unit] + X["x"] + rng.normal(size=22_000)
    model = LpRegressor().fit(X, y)
    with pytest.raises(ValueError, match=r"11,001 coefficients.*columns=\["):
        coef_table(model, X, y)
    changes = [np.diff(own.to_numpy())[::2] for own in (y, X["x"])]
    theirs = sm.OLS(*changes).fit(cov_type="HC2")
    for clusters in None, unit:
        table = coef_table(model, X, y, columns=["x"], clusters=clusters)
        assert_allclose(
            [table.coef, table.standard_error], [theirs.params, theirs.bse], rtol=1e-3
        )


@pytest.mark.parametrize("way", ["rows", "worker", "firm", "state"])
def test_conjugate_gradients_give_the_table_of_a_factor(way, monkeypatch):
    rng, worker = np.random.default_rng(0), np.arange(8000) // 4
    firm = rng.integers(300, size=8000)
    X = pd.DataFrame({"worker": worker, "firm": firm}, dtype="category")
    X = X.assign(
        x=rng.normal(size=8000), age=worker % 7, lone=(firm % 8 == 0) * rng.random(8000)
    )
    y = rng.poisson(np.exp(X["x"] / 3 + rng.normal(size=2000)[worker]))
    model = clone(POISSON).fit(X, y)
    clusters = {"rows": None, "worker": worker, "firm": firm, "state": firm % 8}[way]
    tables = []
    for most in 3000, 0:
        monkeypatch.setattr(_information, "_QUICKLY_FACTORED", most)
        with pytest.warns(UserWarning, match="'age' are not identified|'lone' rest on"):
            tables.append(
                coef_table(model, X, y, clusters=clusters, columns=["x", "age", "lone"])
            )
    assert_array_equal(np.isnan(tables[1].df), [False, True, way == "state"])
    assert_allclose(tables[1].standard_error, tables[0].standard_error, rtol=0.03)
    assert_allclose(tables[1].df, tables[0].df, rtol=0.2)


def test_a_tuned_model_gets_the_unpenalised_table():
    X = DESIGN[["shop_a", "price"]]
    model = GeneralizedLinearRegressorCV(family="poisson", alphas=[1.0, 2.0], cv=2).fit(
        X, COUNTS
    )
    with pytest.warns(UserWarning, match="a penalty of GeneralizedLinearRegressorCV"):
        table = coef_table(model, X, COUNTS)
    theirs = sm.GLM(COUNTS, sm.add_constant(X), sm.families.Poisson()).fit()
    assert_allclose(table.coef, theirs.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"formula": "price"}, "A formula makes columns"),
        ({"family": "binomial", "link": "cloglog"}, "with a CloglogLink"),
    ],
)
def test_glums_refusals_name_their_cause(options, reason):
    model = GeneralizedLinearRegressor(**options).fit(FRAME[["price"]], COUNTS > 1)
    with pytest.raises(ValueError, match=reason):
        coef_table(model, FRAME[["price"]], COUNTS > 1)
