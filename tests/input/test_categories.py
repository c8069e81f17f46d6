"""Category columns give what scikit-learn's ``OneHotEncoder`` gives."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sklearn_lewis import (
    GLMClassifier,
    GLMRegressor,
    IncrementalLewisRegressor,
    LewisClassifier,
    LewisRegressor,
    LewisWeightSampler,
    LpRegressor,
    QuantileRegressor,
    lewis_weights,
)
from tests.tables import skewed_codes

RNG, N_ROWS = np.random.default_rng(0), 6000
TOWNS = np.array([f"town {code:02}" for code in range(60)])
SIZES = ["small", "medium", "large"]
FRAME = pd.DataFrame(
    {
        "age": RNG.normal(size=N_ROWS),
        "town": pd.Categorical(
            TOWNS[skewed_codes(RNG, N_ROWS, 60)], [*TOWNS, "unused"]
        ),
        "size": pd.Categorical(RNG.choice([*SIZES, None], N_ROWS), SIZES, ordered=True),
        "income": RNG.gamma(2, size=N_ROWS),
    }
)
CATEGORIES = ["town", "size"]
Y = FRAME["age"] + FRAME["size"].cat.codes + np.sin(FRAME["town"].cat.codes)
Y = 20 + Y.to_numpy() + RNG.standard_t(5, N_ROWS)
NAMES = ["age", *(f"town_{own}" for own in TOWNS)]
NAMES += ["size_small", "size_medium", "size_large", "size_nan", "income"]


def encoded(frame):
    """Return the columns in the order of `NAMES`, with 0 for a new level."""
    levels = [list(TOWNS), [*SIZES, "nan"]]
    encoder = OneHotEncoder(
        categories=levels, handle_unknown="ignore", sparse_output=False
    )
    dummies = encoder.fit_transform(frame[CATEGORIES].astype(object).fillna("nan"))
    return np.c_[frame["age"], dummies, frame["income"]]


def as_polars(frame):
    table = pl.from_pandas(frame.astype(dict.fromkeys(CATEGORIES, object)))
    return table.cast({"town": pl.Categorical, "size": pl.Enum(SIZES)})


def with_own_levels(frame):
    """Each partition lists only the towns that it has."""
    lazy = dd.from_pandas(frame.astype({"town": str}), 3)
    return lazy.astype({"town": "category"})


LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": as_polars,
    "arrow": pa.table,
    "dask": lambda frame: dd.from_pandas(frame, 3),
    "dask, own levels": with_own_levels,
}
libraries = pytest.mark.parametrize("hold", LIBRARIES.values(), ids=LIBRARIES)
MODELS = [
    LpRegressor(4),
    QuantileRegressor(alpha=1e-3, quantile=0.41),
    GLMRegressor("gamma"),
    GLMRegressor(alpha=0.01, l1_ratio=0.5),
    GLMClassifier(),
    LewisRegressor(GLMRegressor(alpha=0.01), n_samples=1500, random_state=0),
    LewisRegressor(p=3, n_samples=3000, max_excess_loss=1e-9, random_state=0),
    LewisClassifier(n_samples=1500, random_state=0),
    IncrementalLewisRegressor(p=2, n_samples=N_ROWS, batch_size=1000),
]


def target(model):
    return Y > 21 if hasattr(model, "predict_proba") else Y


def predictions(model, rows):
    return np.asarray(getattr(model, "predict_proba", model.predict)(rows))


@libraries
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_each_estimator_predicts_as_after_the_encoder(model, hold):
    expected = predictions(
        clone(model).fit(encoded(FRAME), target(model)), encoded(FRAME)
    )
    model = pickle.loads(pickle.dumps(clone(model).fit(hold(FRAME), target(model))))
    assert_allclose(predictions(model, hold(FRAME)), expected, rtol=2e-3, atol=1e-4)
    assert model.coef_names_.tolist() == NAMES and model.coef_.size == len(NAMES)
    assert (model.n_features_in_, [*model.feature_names_in_]) == (4, [*FRAME])


@libraries
def test_the_weights_are_those_of_the_dummies(hold):
    expected = lewis_weights(encoded(FRAME), 3).weights
    assert_allclose(np.asarray(lewis_weights(hold(FRAME), 3).weights), expected, 1e-7)


def test_the_sampler_returns_the_columns_of_the_frame():
    sampler = LewisWeightSampler(3, n_samples=500, fit_intercept=True, random_state=0)
    rows, _ = sampler.fit(FRAME).resample(FRAME)
    pd.testing.assert_frame_equal(rows, FRAME.iloc[sampler.sample_indices_])
    plain = clone(sampler).fit(encoded(FRAME))
    assert_allclose(
        sampler.transform(FRAME), plain.transform(encoded(FRAME)), atol=1e-5
    )
    assert sampler.score_samples(FRAME[:1].assign(town="new")) == 1


FITTED = GLMRegressor(alpha=0.01).fit(FRAME, Y)


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.assign(
            town=rows["town"].cat.reorder_categories([*TOWNS[::-1], "unused"])
        ),
        lambda rows: rows.astype(dict.fromkeys(CATEGORIES, object)),
        lambda rows: as_polars(rows).cast(dict.fromkeys(CATEGORIES, pl.String)),
        *LIBRARIES.values(),
    ],
)
def test_levels_are_matched_by_value_and_a_new_one_adds_nothing(change):
    rows = FRAME[:50].copy()
    rows.loc[:5, "town"], rows.loc[6:9, "town"] = "unused", None
    expected = encoded(rows) @ FITTED.coef_ + FITTED.intercept_
    assert_allclose(predictions(FITTED, change(rows)), expected)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (FRAME.drop(columns="town"), "missing:\n- town"),
        (FRAME.assign(town=7), "'town' of X holds values such as 7.*'town 00'"),
        (FRAME.assign(age=FRAME["town"]), "'age' of X holds text"),
        (FRAME.to_numpy(), "must be a data frame too"),
    ],
)
def test_a_missing_or_retyped_column_is_named(rows, message):
    with pytest.raises(ValueError, match=message):
        FITTED.predict(rows)


@pytest.mark.parametrize("hold", [pd.DataFrame, pa.table])
def test_numbers_are_a_category_unless_they_are_ordered(hold):
    codes = np.tile([10115, 501, 90210], 8)
    y = np.where(codes == 10115, 1.0, 0.0)
    unordered, ordered = (
        hold(pd.DataFrame({"code": pd.Categorical(codes, ordered=is_so)}))
        for is_so in (False, True)
    )
    model = LpRegressor().fit(unordered, y)
    assert model.coef_names_.tolist() == ["code_501", "code_10115", "code_90210"]
    assert_allclose(
        model.predict(hold(pd.DataFrame({"code": 1.0 * codes}))), y, atol=1e-12
    )
    assert LpRegressor().fit(ordered, y).coef_names_.tolist() == ["code"]


@pytest.mark.parametrize(
    "model", [LpRegressor(), LpRegressor(1), GLMRegressor("gamma")], ids=repr
)
def test_with_no_penalty_a_new_or_weightless_level_is_a_typical_one(model):
    weights = 1.0 * (FRAME["town"] != TOWNS[3])
    coef = clone(model).fit(FRAME, Y, weights).coef_
    assert coef[4] == 0
    assert_allclose([coef[1:61].sum(), coef[61:65].sum()], 0, atol=1e-9)


@pytest.mark.parametrize("form", [pd.DataFrame, encoded])
def test_levels_with_no_event_do_not_drag_a_new_level_down(form):
    has_events = FRAME["town"].isin(TOWNS[:10])
    model = GLMRegressor("poisson").fit(form(FRAME), np.rint(Y) * has_events)
    assert_allclose(model.coef_[1:11].sum(), 0, atol=1e-9)
    assert 15 < model.predict(form(FRAME[:1].assign(town="new")))[0] < 25


def test_a_stream_takes_levels_that_come_late_and_in_another_order():
    model, order = (
        IncrementalLewisRegressor(p=2, n_samples=N_ROWS),
        np.argsort(-FRAME["town"].cat.codes),
    )
    for rows in np.array_split(order.to_numpy(), 20):
        batch = FRAME.iloc[rows].astype({"town": str}).astype({"town": "category"})
        model.partial_fit(batch, Y[rows])
    assert model.coef_names_.tolist() == NAMES
    assert_allclose(model.coef_, LpRegressor().fit(FRAME, Y).coef_, atol=1e-7)


@pytest.mark.parametrize("kind", [LewisRegressor, IncrementalLewisRegressor])
def test_another_estimator_needs_an_encoder(kind):
    with pytest.raises(ValueError, match=r"'town' of X is a category.*Ridge.*Pipeline"):
        kind(Ridge()).fit(FRAME, Y)
    encoder = make_column_transformer(
        (OneHotEncoder(), CATEGORIES), remainder="passthrough"
    )
    pipeline = make_pipeline(encoder, Ridge(tol=1e-10))
    model = kind(pipeline, n_samples=N_ROWS).fit(FRAME, Y)
    assert_allclose(
        model.predict(FRAME), pipeline.fit(FRAME, Y).predict(FRAME), atol=1e-4
    )


def test_a_pipeline_may_hand_categories_to_its_last_step():
    scaler = make_column_transformer(
        (StandardScaler(), ["age"]), remainder="passthrough"
    )
    pipeline = make_pipeline(
        scaler.set_output(transform="pandas"), GLMRegressor(alpha=0.1)
    )
    model = LewisRegressor(pipeline, n_samples=1500, random_state=0).fit(FRAME, Y)
    assert_allclose(
        model.predict(FRAME), pipeline.fit(FRAME, Y).predict(FRAME), atol=1e-3
    )


def test_a_later_fit_forgets_the_levels():
    model = clone(FITTED).fit(FRAME, Y).fit(encoded(FRAME), Y)
    assert_allclose(model.predict(encoded(FRAME)), FITTED.predict(FRAME))
    assert_array_equal(model.coef_names_[:2], ["x0", "x1"])


def test_the_error_for_text_names_all_such_columns_or_the_lost_types():
    frame = pd.DataFrame({"shop": ["a", "b"], "price": [1, 2], "town": ["c", "d"]})
    with pytest.raises(ValueError, match=r"columns of text are \['shop', 'town'\]"):
        LpRegressor().fit(frame, [1, 2])
    with pytest.raises(ValueError, match="keep the categories with set_output"):
        LpRegressor().fit(frame.to_numpy(), [1, 2])
