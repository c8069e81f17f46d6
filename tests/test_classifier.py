"""`LewisClassifier` as a user meets it: labels, class weights, errors and workflows."""

import io

import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

from sklearn_lewis import LewisClassifier, LewisRegressor, lewis_weights

RNG, N_ROWS = np.random.default_rng(0), 8000
X = RNG.normal(size=(N_ROWS, 3))
CODES = np.argmax(2 * X + [3, 0, -2] + RNG.gumbel(size=(N_ROWS, 3)), axis=1)
NAMES = np.array(["late", "early", "cancelled"])[CODES]

LABELS = {
    "strings": NAMES,
    "list": NAMES.tolist(),
    "objects": NAMES.astype(object),
    "categories": pd.Series(NAMES, dtype="category"),
    "text column": pd.Series(NAMES, dtype="string"),
    "polars": pl.Series(NAMES),
    "bools": CODES > 0,
    "signs": np.where(CODES > 0, -1, 1),
    "bytes": (CODES * 100).astype(np.uint8),
    "whole floats": CODES * 10.0,
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_are_those_of_a_fit_on_all_rows(name):
    y = LABELS[name]
    full = LogisticRegression(solver="newton-cholesky").fit(X, np.asarray(y))
    model = LewisClassifier(n_samples=1500, random_state=0).fit(X, y)
    assert_array_equal(model.classes_, full.classes_)
    assert model.predict(X).dtype == full.predict(X).dtype
    assert_allclose(model.predict_proba(X), full.predict_proba(X), atol=0.01)
    assert model.score(X, y) == pytest.approx(full.score(X, np.asarray(y)), abs=2e-3)


def test_a_dask_frame_whose_partitions_lack_classes():
    frame = pd.DataFrame(X, columns=list("abc")).assign(y=NAMES)
    frame = frame.sort_values("y", ignore_index=True)
    lazy, features = dd.from_pandas(frame, 5), list("abc")
    model = LewisClassifier(n_samples=1500, random_state=0)
    expected = clone(model).fit(frame[features], frame["y"])
    model.fit(lazy[features], lazy["y"])
    assert_array_equal(model.sample_indices_, expected.sample_indices_)
    for method in ("predict_proba", "predict_log_proba", "decision_function"):
        found = getattr(model, method)(lazy[features])
        assert isinstance(found, da.Array)
        assert found.shape == (N_ROWS, 3)
        assert_allclose(found.compute(), getattr(expected, method)(frame[features]))
    assert_array_equal(model.predict(lazy[features]), expected.predict(frame[features]))
    assert model.score(lazy[features], lazy["y"]) == expected.score(
        frame[features], frame["y"]
    )


@pytest.mark.parametrize(
    "groups", [None, np.arange(N_ROWS) // 4], ids=["rows", "groups"]
)
@pytest.mark.parametrize("estimator", [None, DecisionTreeClassifier()])
@pytest.mark.parametrize("n_samples", [33, 900])
def test_every_class_is_in_the_sample(n_samples, estimator, groups):
    y = CODES.copy()
    y[::270] = np.arange(3, 33)  # One row each.
    model = LewisClassifier(estimator, n_samples=n_samples, random_state=0)
    with pytest.MonkeyPatch.context() as patch:  # scikit-learn doubts so many classes.
        patch.setattr("warnings.warn", lambda *_, **__: None)
        rows = model.fit(X, y, groups=groups).sample_indices_
    assert_array_equal(np.unique(y[rows]), np.arange(33))
    assert len(rows if groups is None else np.unique(groups[rows])) <= n_samples


def test_a_sample_below_the_classes_or_the_rank_is_raised_with_a_warning():
    with pytest.warns(UserWarning, match="below the number of classes.* has 9"):
        model = LewisClassifier(n_samples=5).fit(X, np.arange(N_ROWS) % 9)
    assert len(model.sample_indices_) == 9
    with pytest.warns(UserWarning, match="n_samples=2 is below the rank.* has 5"):
        LewisRegressor(n_samples=2).fit(X, CODES)


@pytest.mark.parametrize("form", [np.array, lambda a: da.from_array(a, 3000)])
@pytest.mark.parametrize("n_samples", [1500, 1.0])
@pytest.mark.parametrize(
    "inner",
    [LogisticRegression(), LogisticRegression(class_weight="balanced"), LinearSVC()],
    ids=repr,
)
def test_a_class_without_weight_keeps_its_column(inner, n_samples, form):
    is_kept = NAMES != "early"
    model = LewisClassifier(inner, n_samples=n_samples, random_state=0)
    model.fit(form(X), form(NAMES), form(1.0 * is_kept))
    assert model.classes_.tolist() == ["cancelled", "early", "late"]
    assert model.decision_function(X).shape == (N_ROWS, 3)
    assert is_kept[model.sample_indices_].all()
    two = clone(inner).fit(X[is_kept], NAMES[is_kept])
    assert np.mean(model.predict(X) == two.predict(X)) > 0.99


@pytest.mark.parametrize(
    "labels",
    [["01", "1", "2"], np.arange(3).astype("datetime64[D]")],
    ids=["text", "dates"],
)
def test_balanced_classes_whose_labels_can_key_no_weights(labels):
    inner, y = (
        LogisticRegression(class_weight="balanced", tol=1e-8),
        np.array(labels)[CODES],
    )
    model = LewisClassifier(inner, n_samples=1500, random_state=0).fit(X, y)
    right = clone(inner).fit(X, CODES)
    assert_allclose(model.intercept_, right.intercept_, atol=0.03)
    assert np.mean(model.predict(X) == np.array(labels)[right.predict(X)]) > 0.99
    assert model.estimator_.class_weight == "balanced"


@pytest.mark.parametrize(
    "estimator",
    [
        LogisticRegression(tol=1e-8),
        LinearSVC(),
        RidgeClassifier(),
        DecisionTreeClassifier(max_depth=2, random_state=0),
        RandomForestClassifier(3, max_depth=2, bootstrap=False, random_state=0),
        HistGradientBoostingClassifier(max_iter=3, max_depth=2),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_balanced_class_weights_mean_what_they_mean_on_all_rows(estimator):
    balanced, weights = (
        clone(estimator).set_params(class_weight="balanced"),
        1.0 + CODES,
    )
    full = clone(balanced).fit(X, NAMES, weights)
    whole = LewisClassifier(balanced, n_samples=1.0).fit(X, NAMES, weights)
    assert np.mean(whole.predict(X) == full.predict(X)) > 0.999
    model = LewisClassifier(balanced, n_samples=500).fit(X, NAMES, weights)
    same = clone(model.estimator_).fit(X, NAMES, weights)  # It has the numbers.
    assert isinstance(same.class_weight, dict)
    assert np.mean(same.predict(X) == full.predict(X)) > 0.999
    assert balanced.class_weight == "balanced"


@pytest.mark.filterwarnings("ignore:.*fitted on all rows")
def test_balanced_class_weights_inside_a_wrapped_search():
    steps = make_pipeline(StandardScaler(), LogisticRegression())
    search = GridSearchCV(
        steps, {"logisticregression__class_weight": ["balanced"]}, cv=2
    )
    model = LewisClassifier(search, n_samples=600).fit(X, CODES)
    assert_allclose(model.predict_proba(X), search.fit(X, CODES).predict_proba(X))


def test_the_weights_are_those_of_the_features_alone():
    model = LewisClassifier(p=3, tol=1e-8, n_samples=500).fit(X, NAMES)
    expected = lewis_weights(np.c_[X, np.ones(N_ROWS)], 3).weights
    assert_allclose(model.weights_, expected, rtol=1e-7)


def test_one_draw_of_another_classifier_is_unbiased_and_has_no_estimate():
    model = LewisClassifier(DecisionTreeClassifier(max_depth=1), n_samples=60)
    fits = (model.set_params(random_state=n).fit(X, CODES) for n in range(100))
    totals = np.array(
        [np.bincount(CODES[m.sample_indices_], m.sample_weight_) for m in fits]
    )
    errors = np.abs(totals.mean(axis=0) - np.bincount(CODES))
    assert np.all(errors < 4 * totals.std(axis=0) / 10)
    assert np.isnan(model.excess_loss_)
    with pytest.warns(UserWarning, match="n_top_ups=2 has no effect"):
        model.set_params(n_top_ups=2).fit(X, CODES)


def test_it_has_only_the_methods_of_its_estimator():
    assert hasattr(LewisClassifier(), "predict_log_proba")
    assert not hasattr(LewisClassifier(LinearSVC()).fit(X, NAMES), "predict_proba")
    assert not hasattr(LewisClassifier(DecisionTreeClassifier()), "decision_function")


@pytest.mark.slow
def test_in_a_pipeline_a_parallel_search_a_calibration_and_a_file():
    levels = pd.DataFrame(np.round(X).astype(int), columns=list("abc"))
    steps = make_pipeline(
        OneHotEncoder(handle_unknown="ignore"),
        LewisClassifier(LinearSVC(), n_samples=1500, random_state=0),
    )
    grid = {"lewisclassifier__estimator__C": [1e-7, 1]}
    search = GridSearchCV(steps, grid, cv=2, n_jobs=2).fit(levels, NAMES)
    assert search.best_params_ == {"lewisclassifier__estimator__C": 1}
    calibrated = CalibratedClassifierCV(steps, cv=2).fit(levels, NAMES)
    shares = calibrated.predict_proba(levels).mean(axis=0)
    assert_allclose(shares, np.bincount(2 - CODES) / N_ROWS, atol=0.02)
    joblib.dump(search, file := io.BytesIO())
    file.seek(0)
    assert_array_equal(joblib.load(file).predict(levels), search.predict(levels))


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({}, X[:, 0], "continuous.* use LewisRegressor"),
        ({}, pd.Series(X[:, 0], dtype=object), "continuous"),
        ({}, np.where(CODES, np.nan, 1), "y has a missing label"),
        ({}, np.where(CODES, None, "a"), "y has a missing label"),
        ({}, np.full(N_ROWS, "late"), "only one class, 'late'"),
        ({}, np.eye(3)[CODES], "MultiOutputClassifier"),
        ({}, CODES[1:], "inconsistent numbers of samples"),
        ({"estimator": Ridge()}, CODES, "must be a classifier.* use LewisRegressor"),
        ({"estimator": KNeighborsClassifier()}, CODES, "takes no sample_weight"),
        ({"loss": "poisson"}, CODES, 'loss must be one of "auto", "log_loss"'),
        ({"loss": "squared_hinge"}, CODES, "contradicts"),
        (
            {"estimator": LinearSVC(loss="hinge"), "loss": "squared_hinge"},
            CODES,
            "contradicts",
        ),
        (
            {"estimator": DecisionTreeClassifier(), "loss": "log_loss"},
            CODES,
            "coef_ and",
        ),
        ({"estimator": RidgeClassifier(), "max_excess_loss": 0.1}, CODES, "known loss"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_last_fit(options, y, message):
    model = LewisClassifier(n_samples=200).fit(X, NAMES)
    before = dict(vars(model.set_params(**options)))
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
    assert vars(model).keys() == before.keys()
    assert all(vars(model)[name] is value for name, value in before.items())


def test_one_class_of_positive_weight_is_refused():
    with pytest.raises(
        ValueError, match="only one class in its rows of positive weight"
    ):
        LewisClassifier().fit(X, NAMES, 1.0 * (CODES == 1))


def test_numbers_are_not_turned_into_text_beside_text():
    with pytest.raises(TypeError, match="y mixes labels of type int and str"):
        LewisClassifier().fit(X, ["a", 1] * (N_ROWS // 2))
