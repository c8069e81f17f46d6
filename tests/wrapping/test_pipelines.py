"""A Pipeline inside a wrapper, beside the same Pipeline on all rows."""

import inspect
import pickle
import warnings

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from imblearn.pipeline import make_pipeline as make_sampling_pipeline
from imblearn.under_sampling import RandomUnderSampler
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import CountVectorizer, HashingVectorizer
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    RobustScaler,
    StandardScaler,
    TargetEncoder,
)
from sklearn.utils import all_estimators

from sklearn_lewis import (
    IncrementalLewisRegressor,
    LewisClassifier,
    LewisRegressor,
    LpRegressor,
)
from sklearn_lewis._wrapping import SKLEARN_VERSION, _steps

RNG, N_ROWS = np.random.default_rng(0), 40_000
# A sample is mostly the rare rows of the second column, which then looks the best.
X = np.c_[RNG.normal(size=N_ROWS), RNG.random(N_ROWS) < 0.002]
Y = X @ [1, 5] + RNG.normal(size=N_ROWS) / 2

CITY = RNG.choice(["Bern", "Oslo", "Rome", "Riga"], N_ROWS, p=[0.5, 0.3, 0.1995, 5e-4])
FRAME = pd.DataFrame({"x": np.where(X[:, 0] > 2, np.nan, X[:, 0]), "city": CITY})
PRICE = X[:, 0] - 3 * (CITY == "Riga") + RNG.normal(size=N_ROWS) / 10
ENCODE = make_column_transformer(
    (SimpleImputer(), ["x"]), (OneHotEncoder(drop="first"), ["city"])
)


def assert_same_predictions(model, whole, X, share=0.02):
    found, right = np.asarray(model.predict(X)), whole.predict(X)
    assert (
        np.std(found - right) + abs(np.mean(found - right))
        <= share * np.std(right) + 1e-3
    )


TRANSFORMERS = dict(all_estimators("transformer"))
# These hold pairs of rows, or iterate for long, so they get a shorter table.
QUADRATIC = {
    *("AgglomerativeClustering", "Birch", "DictionaryLearning", "Isomap", "KernelPCA"),
    *("KNeighborsTransformer", "LocallyLinearEmbedding", "RadiusNeighborsTransformer"),
    *("LatentDirichletAllocation", "MiniBatchDictionaryLearning", "Nystroem"),
    *("NeighborhoodComponentsAnalysis", "RandomTreesEmbedding", "SparsePCA"),
    *("MiniBatchSparsePCA", "TSNE", "KernelCenterer"),
}
# Those that take texts, images, labels, a kernel or one column, or cannot transform.
NOT_FOR_TABLES = {
    *("DictVectorizer", "FeatureHasher", "HashingVectorizer", "PatchExtractor"),
    *("LabelBinarizer", "LabelEncoder", "MultiLabelBinarizer", "KernelCenterer"),
    *("IsotonicRegression", "TSNE", "CCA", "PLSCanonical", "PLSRegression", "PLSSVD"),
}


def make_step(name):
    kind = TRANSFORMERS[name]
    inner = LogisticRegression() if "Classifier" in name else Ridge()
    choices = {
        "estimator": inner,
        "estimators": [("only", inner)],
        "transformers": [("scale", RobustScaler(), [0, 1, 2])],
        "transformer_list": [("project", PCA(2)), ("scale", RobustScaler())],
        "dictionary": np.eye(4),
        "n_components": 1 if name == "LinearDiscriminantAnalysis" else 2,
        "n_estimators": 3,
        "max_depth": 2,
        "k": 2,
        "random_state": 0,
    }
    if name == "MissingIndicator":
        choices = {"missing_values": 0, "features": "all"}
    if name == "TargetEncoder":
        return target_encoder()
    names = inspect.signature(kind).parameters.keys()
    return kind(**{key: choices[key] for key in choices.keys() & names})


def target_encoder():
    if SKLEARN_VERSION < (1, 9):
        return TargetEncoder(target_type="continuous", random_state=0)
    return TargetEncoder(
        target_type="continuous", cv=KFold(shuffle=True, random_state=0)
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # The steps' own, of convergence and defaults.
@pytest.mark.parametrize("name", sorted(TRANSFORMERS.keys() - NOT_FOR_TABLES))
def test_each_transformer_gives_the_result_of_all_rows(name):
    rng, n_rows = np.random.default_rng(0), 600 if name in QUADRATIC else 20_000
    table = np.c_[
        rng.lognormal(size=(n_rows, 2)).round(1),
        rng.integers(4, size=n_rows),
        5.0 * (rng.random(n_rows) < 0.005),
    ]
    y = 1 * (table @ [1, -0.5, 0.3, 1] + rng.logistic(size=n_rows) > 1)
    pipeline = make_pipeline(make_step(name), Ridge(30))
    model = LewisRegressor(pipeline, random_state=0).fit(table, y)
    assert_same_predictions(model, clone(pipeline).fit(table, y), table)
    assert model.excess_loss_ < 1e-4
    is_tall = 4 * 500 * model.rank_ <= n_rows
    assert (len(model.sample_indices_) < n_rows) == is_tall


MISLED = {
    "selector": make_pipeline(SelectKBest(f_regression, k=1), LinearRegression()),
    "projection": make_pipeline(make_pipeline("passthrough", PCA(1)), Ridge()),
    "scaler": make_pipeline(RobustScaler(), make_pipeline(PCA(2), Lasso(0.1))),
}


@pytest.mark.parametrize("name", MISLED)
def test_only_the_last_step_is_sampled(name):
    model = LewisRegressor(MISLED[name], random_state=0).fit(X * [1, 5], Y)
    assert_same_predictions(model, clone(MISLED[name]).fit(X * [1, 5], Y), X * [1, 5])
    assert len(model.sample_indices_) < N_ROWS / 4 and model.excess_loss_ < 1e-4
    assert model.weights_.sum() == pytest.approx(4 if name == "scaler" else 3)
    assert not hasattr(MISLED[name][0], "n_features_in_")


@pytest.mark.parametrize("name", MISLED)
def test_in_a_stream_a_step_without_weights_gets_rows_drawn_by_them(name):
    model = IncrementalLewisRegressor(MISLED[name], n_samples=3000, random_state=0)
    for rows in np.split(np.arange(N_ROWS), 4):
        model.partial_fit(X[rows] * [1, 5], Y[rows])
    whole = clone(MISLED[name]).fit(X * [1, 5], Y)
    assert_same_predictions(model, whole, X * [1, 5], share=0.15)


@pytest.mark.parametrize("output", ["default", "pandas"])
@pytest.mark.parametrize(
    "form",
    [pd.DataFrame, pl.from_pandas, lambda frame: dd.from_pandas(frame, 3)],
    ids=["pandas", "polars", "dask"],
)
def test_the_table_may_hold_text_and_missing_values(form, output):
    pipeline = make_pipeline(clone(ENCODE), LpRegressor(1))
    pipeline.set_params(columntransformer__onehotencoder__sparse_output=False)
    pipeline.set_output(transform=output)
    model = LewisRegressor(pipeline, random_state=0).fit(form(FRAME), PRICE)
    model, whole = pickle.loads(pickle.dumps(model)), pipeline.fit(FRAME, PRICE)
    assert_allclose(model.predict(form(FRAME)), whole.predict(FRAME), atol=0.05)
    assert model.score(form(FRAME), PRICE) == pytest.approx(
        whole.score(FRAME, PRICE), 1e-3
    )
    assert list(model.feature_names_in_) == ["x", "city"]
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(form(FRAME[["city", "x"]]))


@pytest.mark.parametrize("form", [list, np.array, pd.Series])
def test_the_rows_may_be_texts(form):
    texts, y = [f"from {city}" for city in CITY], PRICE + (CITY == "Oslo") > 0
    pipeline = make_pipeline(CountVectorizer(), LogisticRegression(tol=1e-8))
    model = LewisClassifier(pipeline, random_state=0).fit(form(texts), y)
    right = pipeline.fit(texts, y).predict_proba(texts[:100])
    assert_allclose(model.predict_proba(form(texts[:100])), right, atol=0.01)
    assert not hasattr(model, "n_features_in_")


def test_features_too_wide_for_lewis_weights_are_fitted_on_all_rows():
    texts = [" ".join(map("w{}".format, row)) for row in RNG.zipf(1.05, (3000, 30))]
    pipeline = make_pipeline(HashingVectorizer(n_features=2**15), Ridge(tol=1e-10))
    model = LewisRegressor(pipeline).fit(texts, Y[:3000])
    assert_allclose(model.predict(texts), pipeline.fit(texts, Y[:3000]).predict(texts))
    assert model.weights_ is None and model.excess_loss_ == 0


@pytest.mark.parametrize("form", [np.array, lambda a: da.from_array(a, 9000)])
def test_the_last_step_gets_the_features_that_a_step_cross_fits(form):
    levels = RNG.integers(8000, size=(N_ROWS, 1))  # They say nothing of y.
    pipeline = make_pipeline(target_encoder(), LinearRegression())
    model = LewisRegressor(pipeline, random_state=0).fit(form(levels), form(Y))
    assert_allclose(
        model.estimator_[-1].coef_, pipeline.fit(levels, Y)[-1].coef_, atol=0.01
    )


def test_of_a_large_dask_collection_the_steps_see_a_uniform_sample(monkeypatch):
    monkeypatch.setattr(_steps, "_MOST_DASK_ROWS", 10_000)
    order, pipeline = np.argsort(X[:, 0]), make_pipeline(StandardScaler(), Lasso(0.3))
    with pytest.warns(UserWarning, match="uniform sample of 10,000 of the 40,000"):
        model = LewisRegressor(pipeline, random_state=0)
        model.fit(da.from_array(X[order], 7000), Y[order])
    assert model.estimator_[0].n_samples_seen_ == 10_000
    assert_same_predictions(model, pipeline.fit(X, Y), X, share=0.05)
    assert isinstance(model.weights_, da.Array)


def test_a_step_may_resample_the_rows():
    steps = RandomUnderSampler(random_state=0), LogisticRegression(tol=1e-8)
    pipeline = make_sampling_pipeline(*steps)
    model = LewisClassifier(pipeline, random_state=0).fit(X[:, :1], Y > 1)
    right = pipeline.fit(X[:, :1], Y > 1).predict_proba(X[:, :1])
    assert_allclose(model.predict_proba(X[:, :1]), right, atol=0.01)


def test_a_resampling_step_is_refused_where_it_would_be_skipped():
    steps = StandardScaler(), RandomUnderSampler(random_state=0), Ridge()
    pipeline, y = make_sampling_pipeline(*steps), 1.0 * (Y > 1)
    with pytest.raises(ValueError, match=r"changes the rows .* a Dask collection"):
        LewisRegressor(pipeline).fit(da.from_array(X, 7000), y)
    with pytest.raises(ValueError, match=r"changes the rows .* a stream"):
        IncrementalLewisRegressor(pipeline).partial_fit(X, y)


def test_a_bad_target_is_refused_before_any_step_and_changes_nothing():
    calls = []
    note = FunctionTransformer(lambda X: calls.append(len(X)) or X)
    model = LewisRegressor(make_pipeline(note, Ridge())).fit(X, Y)
    fitted = model.estimator_
    with warnings.catch_warnings(), pytest.raises(ValueError, match="y contains NaN"):
        model.fit(X, Y * np.nan)
    assert calls == [N_ROWS] and model.estimator_ is fitted
