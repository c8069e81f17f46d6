"""What each release pickled must open whole. Run this file to store a release."""

import dataclasses
import io
import pickle
import warnings
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.exceptions import InconsistentVersionWarning
from sklearn.linear_model import PoissonRegressor, Ridge
from sklearn.svm import LinearSVC

import sklearn_lewis
from sklearn_lewis import (
    GLMClassifier,
    GLMRegressor,
    IncrementalLewisRegressor,
    LewisClassifier,
    LewisRegressor,
    LewisSearchCV,
    LewisWeightSampler,
    LpRegressor,
    QuantileRegressor,
    design,
    inference,
    lewis_weights,
    polytope,
)

STORED = Path(__file__).parent / "stored"
X = np.sin(np.arange(120.0) ** 2).reshape(40, 3)
Y, GROUPS = np.cos(np.arange(40.0) ** 2), [f"group {i % 20}" for i in range(40)]
CLASSES = np.digitize(Y, [-0.5, 0.5])
# Just large enough to stay sparse.
DUMMIES = sparse.csr_array(np.eye(250)[np.arange(300) % 250])
DUMMIES_Y = np.cos(np.arange(300.0) ** 2)
FRAME = pd.DataFrame({"x": X[:, 0], "shop": pd.Categorical(["b", "a", None, "c"] * 10)})
NOT_NUMBERS = ["estimator_", "groups_", "feature_names_in_"]
NOT_NUMBERS += ["best_estimator_", "best_params_", "cv_results_", "scorer_"]


def fit_models():
    stream = IncrementalLewisRegressor(p=1, n_samples=12, random_state=0)
    sampled = {"n_samples": 32, "random_state": 0}
    sketched = {"solver": "sketch", "n_probes": 2, "random_state": 0}
    return [
        LpRegressor(1, quantile=0.8).fit(X, Y),
        LewisRegressor(p=8, n_samples=12, random_state=0).fit(X, Y, groups=GROUPS),
        LewisRegressor(Ridge(), **sampled).fit(X, Y),
        LewisWeightSampler(3, n_samples=9, fit_intercept=True, random_state=0).fit(X),
        QuantileRegressor(quantile=[0.8, 0.3], alpha=0.01).fit(X, Y),
        clone(stream).fit(X, Y),
        clone(stream).fit(sparse.csr_array(X), Y),
        LewisWeightSampler(3, fit_intercept=True, random_state=0).fit(DUMMIES),
        LewisWeightSampler(3, unit_scale=True, random_state=0).fit(X),
        LewisRegressor(Ridge(), loss="squared_error", **sampled).fit(X, Y),
        LewisClassifier(LinearSVC(), **sampled).fit(X, CLASSES),
        LewisWeightSampler(3, alpha=2.0, n_samples=9, random_state=0).fit(X),
        LewisWeightSampler(1, **sketched).fit(X),
        LewisWeightSampler(alpha=1.0, **sketched).fit(DUMMIES),
        GLMRegressor("tweedie", alpha=0.01, l1_ratio=0.5).fit(FRAME, CLASSES),
        GLMClassifier().fit(FRAME, CLASSES),
        LpRegressor(4).fit(FRAME, CLASSES),
        LewisClassifier(**sampled).fit(FRAME, CLASSES),
        LewisWeightSampler(3, n_samples=9, random_state=0).fit(FRAME),
        clone(stream).fit(FRAME, CLASSES),
    ]


def fit_searches():
    """Beside their fitted wrapper, these hold scikit-learn's scorers."""
    classifier = LewisClassifier(LinearSVC(), n_samples=32, random_state=0)
    scoring = {"scoring": ["r2", "neg_mean_absolute_error"], "refit": "r2"}
    return [
        LewisSearchCV(classifier, {"estimator__C": [0.1, 1]}).fit(X, CLASSES),
        LewisSearchCV(LewisRegressor(), {"p": [1, 4]}, **scoring).fit(X, Y),
        LewisSearchCV(GLMClassifier(), {"C": [0.1, 1]}).fit(FRAME, CLASSES),
    ]


def compute_results():
    path, cube = design.design_path(X, [2, 8, np.inf]), np.r_[np.eye(2), -np.eye(2)]
    return [
        lewis_weights(X, 3, groups=GROUPS),
        design.lewis_design(X, 4, groups=GROUPS),
        path,
        design.failure_curves(X, path.allocations, [0, 1]),
        polytope.lewis_barrier(cube, np.ones(4), [0.1, 0.2]),
        inference.coef_table(LpRegressor().fit(X, Y), X, Y),
        lewis_weights(X, 3, alpha=2.0),
        lewis_weights(X, 1, solver="sketch", random_state=0),
        inference.coef_table(PoissonRegressor(alpha=0).fit(X, CLASSES), X, CLASSES),
        inference.coef_table(
            GLMRegressor("poisson").fit(FRAME, CLASSES), FRAME, CLASSES, clusters=GROUPS
        ),
    ]


def rows_for(model):
    if hasattr(model, "feature_names_in_"):
        return FRAME, CLASSES
    if is_classifier(model):
        return X, CLASSES
    return (X, Y) if model.n_features_in_ == 3 else (DUMMIES, DUMMIES_Y)


def as_list(value):
    value = value.toarray() if sparse.issparse(value) else value
    return np.asarray(value, dtype=float).tolist()


def answers(model):
    """Return what a user can get from a model, as plain lists."""
    rows, y = rows_for(model)
    found = {
        name: as_list(value)
        for name, value in vars(model).items()
        if name.endswith("_") and name not in NOT_NUMBERS
    }
    if isinstance(model, LewisSearchCV):
        table = model.cv_results_
        found |= {name: as_list(table[name]) for name in table if name != "params"}
        found |= model.best_params_ | {"score": model.score(rows, y)}
        found |= {f"best {k}": v for k, v in answers(model.best_estimator_).items()}
    for method in ("predict", "decision_function", "transform", "score_samples"):
        if hasattr(model, method):
            found[method] = getattr(model, method)(rows[:40]).tolist()
    if "transform" in found and rows is DUMMIES:
        found["transform"] = found["transform"][:2]  # Keeps the file small.
    if hasattr(model, "coef_names_") and rows is FRAME:
        found["lengths of names"] = list(map(len, model.coef_names_))
    if hasattr(model, "resample"):
        found["resample"] = np.array(model.resample(y)).tolist()
    return found


def fields(result):
    values = dataclasses.asdict(result)
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def load(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        return pickle.loads((STORED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(
    ("release", "count"),
    [("0.1.0", 3), ("0.2.0", 8), ("0.3.0", 11), ("0.4.0", 16), ("0.5.0", 23)],
)
def test_stored_models_give_their_stored_answers(release, count):
    stored = load(release)
    for model, expected in stored:
        found = answers(model)
        for name, value in expected.items():
            assert_allclose(found[name], value, rtol=1e-12, atol=1e-14, err_msg=name)
        assert repr(clone(model)) == repr(model)
        if hasattr(model, "partial_fit"):
            assert model.partial_fit(*rows_for(model)).n_samples_seen_ == 2 * len(Y)
        model.fit(*rows_for(model))  # Every parameter of today is there.
    assert len(stored) == count


@pytest.mark.parametrize(
    ("release", "count"),
    [("0.1.0", 5), ("0.2.0", 6), ("0.3.0", 6), ("0.4.0", 9), ("0.5.0", 10)],
)
def test_stored_results_have_their_stored_fields(release, count):
    stored = load(f"{release}-results")
    for result, expected in stored:
        found = fields(result)  # Every field of today is there.
        for name, value in expected.items():
            assert_array_equal(found[name], value, err_msg=name)
        assert repr(result)
    assert len(stored) == count


def test_a_stored_model_reads_a_category_of_numbers_as_numbers():
    model = next(model for model, _ in load("0.4.0") if type(model) is LpRegressor)
    numbers = np.arange(12.0).reshape(4, 3)
    frame = pd.DataFrame(numbers).astype({0: "category"})
    assert_allclose(model.predict(frame), numbers @ model.coef_ + model.intercept_)


def test_a_stored_table_has_normal_intervals():
    table = load("0.4.0-results")[-1][0]
    assert_array_equal(table.df, np.full(len(table.names), np.inf))


def test_this_version_is_stored():
    assert (STORED / f"{sklearn_lewis.__version__}.pickle").exists()


@pytest.mark.parametrize("model", fit_models())
def test_fitted_state_is_arrays_plain_values_and_public_classes(model):
    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            public = [*sklearn_lewis.__all__, "Ridge", "LinearSVC", "csr_array"]
            assert module.startswith("numpy") or name in public
            return super().find_class(module, name)

    assert answers(Unpickler(io.BytesIO(pickle.dumps(model))).load()) == answers(model)


if __name__ == "__main__":
    for suffix, objects, describe in [
        ("", fit_models() + fit_searches(), answers),
        ("-results", compute_results(), fields),
    ]:
        path = STORED / f"{sklearn_lewis.__version__}{suffix}.pickle"
        with path.open("xb") as file:
            # Asking a sampler would add to its state, so a copy is asked.
            pickle.dump([(one, describe(deepcopy(one))) for one in objects], file)
