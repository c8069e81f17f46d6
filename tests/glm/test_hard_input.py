"""Tables that are awkward but right, and input that must be refused."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import expit
from sklearn import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_lewis import GLMClassifier, GLMRegressor
from sklearn_lewis._glm import fit_smooth
from sklearn_lewis._objective import LpLoss, Penalty, PowerLoss
from sklearn_lewis._rows import Table
from tests.tables import dummies

RNG, N_ROWS = np.random.default_rng(0), 4000
X, CODES = RNG.normal(size=(N_ROWS, 3)), np.arange(N_ROWS) % 60
OFFSET = RNG.normal(size=N_ROWS)
COUNTS = RNG.poisson(np.exp(X @ [0.5, -0.3, 0.1]))

MODELS = {
    "poisson": (GLMRegressor("poisson"), COUNTS),
    "normal": (GLMRegressor(), COUNTS),
    "two": (GLMClassifier(C=np.inf), COUNTS > 0),
    "three": (GLMClassifier(C=np.inf), COUNTS.clip(max=2)),
}
models = pytest.mark.parametrize(("model", "y"), MODELS.values(), ids=MODELS)


def means(model, rows, y):
    model = clone(model).fit(rows, y)
    return np.asarray(getattr(model, "predict_proba", model.predict)(rows))


@models
@pytest.mark.parametrize(
    "change",
    [
        lambda X: X * [1e-12, 1, 1e15],
        lambda X: X * [1e-200, 1e200, 1],
        lambda X: X + [1.7e9, 2020, 0],  # noqa: RUF005
        lambda X: np.c_[X, X @ [1, 2, 3], np.ones(N_ROWS), np.zeros(N_ROWS)],
        lambda X: X @ [[1, 1, 1], [0, 1e-4, 1e-4], [0, 0, 1e-8]],
        lambda X: np.c_[np.float32(X), np.float32(X).sum(axis=1)],
        lambda X: da.from_array(X, (1500, 2)),
        lambda X: pd.DataFrame(X, columns=list("abc")),
    ],
    ids="scaled extreme shifted dependent collinear float32 dask frame".split(),  # noqa: SIM905
)
def test_the_fit_depends_only_on_the_span_of_the_columns(model, y, change):
    assert_allclose(
        means(model, change(X), y), means(model, X, y), rtol=1e-4, atol=1e-5
    )


@models
def test_float32_rounding_is_fitted_if_it_says_something_of_y(model, y):
    latitude = 40.7 + np.sign(X[:, 1]) * np.sqrt(np.abs(X[:, 0] + 4)) / 100
    stored = np.float32(np.c_[latitude, latitude**2])
    found = means(model, stored, y)
    assert_allclose(found, means(model, np.float64(stored), y), rtol=1e-4, atol=1e-5)
    assert np.abs(found - means(model, stored[:, :1], y)).max() > 0.05


@models
def test_a_memory_map_gives_the_same_fit_and_is_not_changed(model, y, tmp_path):
    np.save(tmp_path / "X.npy", X)
    assert_array_equal(
        means(model, np.load(tmp_path / "X.npy", "r"), y), means(model, X, y)
    )


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, da.from_array])
@pytest.mark.parametrize("first", [0, 1], ids=["all levels", "a reference"])
@pytest.mark.parametrize("name", ["poisson", "two", "three"])
def test_levels_with_no_event_leave_the_others_right(name, first, form):
    (model, y), has_events = MODELS[name], CODES >= 3
    rows = np.c_[X, dummies(CODES).toarray()[:, first:]]
    found = means(model, form(rows), y * has_events)
    expected = means(model, rows[has_events], y[has_events])
    assert_allclose(found[has_events], expected, rtol=1e-4, atol=1e-6)
    assert np.c_[found][~has_events, -1].max() < 1e-6


@pytest.mark.parametrize("y", [X[:, 0] > 0, np.digitize(X[:, 0], [0, 1])])
def test_only_classes_that_are_wholly_separated_get_a_warning(y):
    with pytest.warns(ConvergenceWarning, match="separates the classes.*finite C"):
        assert GLMClassifier(C=np.inf).fit(X, y).score(X, y) == 1
    assert GLMClassifier(C=1e6).fit(X, y).excess_loss_ <= 1e-10


def test_a_fit_that_is_cut_short_says_so():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = GLMRegressor("poisson", max_iter=1).fit(X, COUNTS)
    assert model.n_iter_ == 1 and model.excess_loss_ > 1e-3


@pytest.mark.parametrize("family", ["normal", "poisson", "gamma"])
def test_a_target_that_the_model_gives_exactly_is_fitted(family):
    eta = X @ [1, 2, 0] + 3
    model = GLMRegressor(family).fit(X, eta if family == "normal" else np.exp(eta))
    assert_allclose(np.r_[model.coef_, model.intercept_], [1, 2, 0, 3], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"family": "poisson"}, {"y": COUNTS - 1}, "y holds -1.*Poisson.*at least 0"),
        ({"family": "gamma"}, {}, "y holds 0.*Gamma.*above 0"),
        ({"family": "tweedie", "power": 3}, {}, "above 0"),
        ({"family": "binomial"}, {}, "shares from 0 to 1"),
        ({"family": "negative_binomial"}, {"y": -COUNTS}, "negative binomial"),
        (
            {"family": "gamma"},
            {"X": da.from_array(X), "y": da.zeros(N_ROWS)},
            "above 0",
        ),
        ({"family": "Poisson"}, {}, "family must be"),
        ({"family": "tweedie", "power": 0.5}, {}, "between 0 and 1"),
        ({"family": "negative_binomial", "theta": 0}, {}, "theta must"),
        ({"alpha": -1}, {}, "alpha must"),
        ({"l1_ratio": 1.5}, {}, "l1_ratio must"),
        ({"tol": 0}, {}, "tol must"),
        ({"max_iter": 0}, {}, "max_iter must"),
        ({}, {"offset": OFFSET[1:]}, "offset has 3,999 rows"),
        ({}, {"offset": X}, "offset should be a 1d array"),
        ({}, {"offset": np.full(N_ROWS, -np.inf)}, "offset contains infinity"),
    ],
)
def test_bad_input_is_refused_and_the_last_fit_is_kept(options, arguments, message):
    model = GLMRegressor("poisson").fit(X, COUNTS)
    before = model.predict(X)
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(**{"X": X, "y": COUNTS} | arguments)
    assert_array_equal(model.predict(X), before)


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"C": 0}, COUNTS, "C must be above 0"),
        ({"class_weight": "even"}, COUNTS, "class_weight must"),
        ({"class_weight": {0: -1}}, COUNTS, "class_weight"),
        ({"class_weight": {"yes": 2}}, COUNTS > 0, "yes"),
        ({}, np.ones(N_ROWS), "one class"),
        ({}, OFFSET, "continuous"),
    ],
)
def test_the_classifier_refuses_bad_input(options, y, message):
    with pytest.raises(ValueError, match=message):
        GLMClassifier(**options).fit(X, y)


def test_an_offset_is_routed_through_folds_and_pipelines():
    y, folds = RNG.poisson(np.exp(X[:, 0] + OFFSET)), KFold(2)
    expected = [
        GLMRegressor("poisson")
        .fit(X[train], y[train], offset=OFFSET[train])
        .score(X[test], y[test], offset=OFFSET[test])
        for train, test in folds.split(X)
    ]
    with sklearn.config_context(enable_metadata_routing=True):
        last = GLMRegressor("poisson").set_fit_request(offset=True)
        last.set_score_request(offset=True)
        model, given = make_pipeline(StandardScaler(), last), {"offset": OFFSET}
        assert_allclose(cross_val_score(last, X, y, cv=folds, params=given), expected)
        # In scikit-learn 1.6, cross_val_score routes nothing to a Pipeline's score.
        train, test = next(folds.split(X))
        model.fit(X[train], y[train], offset=OFFSET[train])
        found = model.score(X[test], y[test], offset=OFFSET[test])
        assert found == pytest.approx(expected[0])


def test_lazy_rows_take_a_lazy_offset_and_give_lazy_predictions():
    lazy = [da.from_array(own, 1500) for own in (X, COUNTS, 1 + OFFSET**2, OFFSET)]
    model = GLMRegressor("poisson", alpha=0.01, l1_ratio=1)
    expected = clone(model).fit(X, COUNTS, 1 + OFFSET**2, offset=OFFSET)
    found = model.fit(*lazy[:3], offset=lazy[3]).predict(lazy[0], offset=lazy[3])
    assert_allclose(found.compute(), expected.predict(X, offset=OFFSET), rtol=1e-6)


@models
def test_a_fit_is_repeatable_and_stores_nothing_for_each_row(model, y):
    tall, y = np.tile(X, (10, 1)), np.tile(y, 10)
    first, second = (pickle.dumps(clone(model).fit(tall, y)) for _ in range(2))
    assert first == second and len(first) < 2000


def test_steps_of_a_loss_that_is_flatter_than_a_square_do_not_swing():
    """At p = 1.5, a whole Newton step turns a large residual into its negative."""
    is_rare = 1.0 * (CODES == 0)
    y = X[:, 0] / 10 + 1000 * is_rare
    table = Table(is_rare[:, None], np.full(1, 2.0**-52), y)
    fit = fit_smooth(table, PowerLoss(LpLoss(1.5), 1.0), Penalty(), intercept=True)
    assert fit.converged and fit.n_iter < 20
    assert fit.coef[0, 0] == pytest.approx(1000, abs=0.05)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_a_weak_penalty_still_decides_the_fit_of_separable_classes(l1_ratio):
    """Two rows at -size and size have the loss 2 log(1 + exp(-size b))."""
    size, C = 1e6, 1e6

    def slope_of_objective(b):
        return (1 if l1_ratio else b) / C - 2 * size * expit(-size * b)

    model = GLMClassifier(C=C, l1_ratio=l1_ratio).fit([[-size], [size]], [0, 1])
    best = brentq(slope_of_objective, 0, 1e-3, xtol=1e-20)
    assert_allclose(model.coef_, [[best]], rtol=1e-5)


@pytest.mark.parametrize("weight", [1e-200, 1e200])
def test_equal_weights_of_any_size_leave_a_lasso_as_it_is(weight):
    model = GLMRegressor(alpha=0.01, l1_ratio=1).fit(X, COUNTS, np.full(N_ROWS, weight))
    assert_allclose(model.coef_, Lasso(0.01, tol=1e-12).fit(X, COUNTS).coef_, rtol=1e-6)
