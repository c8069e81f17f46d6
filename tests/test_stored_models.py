"""Models pickled by each release must open whole. Run this file to store a release."""

import io
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.exceptions import InconsistentVersionWarning

import sklearn_lewis
from sklearn_lewis import (
    IncrementalLewisRegressor,
    LewisRegressor,
    LewisWeightSampler,
    LpRegressor,
)

STORED = Path(__file__).parent / "stored"
X = np.sin(np.arange(120.0) ** 2).reshape(40, 3)
Y, GROUPS = np.cos(np.arange(40.0) ** 2), [f"group {i % 20}" for i in range(40)]


def fit_models():
    return [
        LpRegressor(1, quantile=0.8).fit(X, Y),
        LewisRegressor(p=8, n_samples=12, random_state=0).fit(X, Y, groups=GROUPS),
        LewisWeightSampler(3, n_samples=9, fit_intercept=True, random_state=0).fit(X),
        IncrementalLewisRegressor(p=1, n_samples=12, random_state=0).fit(X, Y),
    ]


def answers(model):
    """Return what a user can get from a model, as plain lists."""
    found = {
        name: np.asarray(value, dtype=float).tolist()
        for name, value in vars(model).items()
        if name.endswith("_") and name not in ("estimator_", "groups_")
    }
    for method in ("predict", "transform", "score_samples"):
        if hasattr(model, method):
            found[method] = getattr(model, method)(X).tolist()
    if hasattr(model, "resample"):
        found["resample"] = np.array(model.resample(Y)).tolist()
    return found


@pytest.mark.parametrize("release", ["0.1.0"])
def test_stored_models_give_their_stored_answers(release):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        stored = pickle.loads((STORED / f"{release}.pickle").read_bytes())
    for model, expected in stored:
        found = answers(model)
        for name, value in expected.items():
            assert_allclose(found[name], value, rtol=1e-12, atol=1e-14, err_msg=name)
        assert repr(clone(model)) == repr(model)
        model.fit(X, Y)  # Every parameter of today is there.
    assert len(stored) == 3


@pytest.mark.parametrize("model", fit_models())
def test_fitted_state_is_arrays_plain_values_and_public_classes(model):
    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.startswith("numpy") or name in sklearn_lewis.__all__
            return super().find_class(module, name)

    assert answers(Unpickler(io.BytesIO(pickle.dumps(model))).load()) == answers(model)


if __name__ == "__main__":
    with (STORED / f"{sklearn_lewis.__version__}.pickle").open("xb") as file:
        pickle.dump([(model, answers(model)) for model in fit_models()], file)
