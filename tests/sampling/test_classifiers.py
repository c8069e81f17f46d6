"""Classifiers from a sample match their fit on all rows, and know how near they are."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import logsumexp
from sklearn import clone
from sklearn.linear_model import LogisticRegression, SGDClassifier
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

from examples.benchmarks.glm_jobs import L1
from sklearn_lewis import LewisClassifier
from tests.sampling.estimates import is_close, most_reads
from tests.tables import dummies, skewed_codes

RNG, N_ROWS = np.random.default_rng(0), 30_000
X = RNG.standard_t(8, size=(N_ROWS, 5))
SIGNAL = X @ [1, -1, 0.5, 0, 0]
TWO = (SIGNAL + RNG.logistic(size=N_ROWS) > 2) * 1
FOUR = np.argmax(X[:, :4] + [2, 0, 0, -3] + RNG.gumbel(size=(N_ROWS, 4)), axis=1)
WEIGHTS, GROUPS = RNG.integers(4, size=N_ROWS) * 1.0, RNG.integers(9000, size=N_ROWS)


def logistic(**options):
    return LogisticRegression(**{"solver": "newton-cholesky", "tol": 1e-10} | options)


NO_PENALTY = logistic(C=1e6)  # Next to none.
SAGA = {"solver": "saga", "tol": 1e-6, "max_iter": 3000, "random_state": 0}
LIBLINEAR = {"solver": "liblinear", "tol": 1e-7, "random_state": 0}
CASES = [
    (logistic(), TWO),
    (logistic(solver="lbfgs", C=1e-3, fit_intercept=False), TWO),
    (logistic(class_weight="balanced"), TWO),
    (logistic(C=1e-3, intercept_scaling=0.5, **LIBLINEAR), TWO),
    (logistic(C=3e-3, class_weight={1: 4}, **LIBLINEAR, **L1), TWO),
    (logistic(C=3e-3, **SAGA, **L1), TWO),
    (logistic(), FOUR),
    (logistic(C=1e-3, class_weight="balanced"), FOUR),
    (logistic(C=3e-3, **SAGA, **L1), FOUR),
    (LinearSVC(tol=1e-9), TWO),
    (LinearSVC(penalty="l1", C=1e-3, tol=1e-9, random_state=0), TWO),
    (LinearSVC(C=1e-3, class_weight={0: 0.3, 3: 9}, tol=1e-9), FOUR),
]


def objective(fitted, best, class_weight, X, y, weights=None):
    """Return the objective of ``best``, at the coefficients of ``fitted``."""
    scores, s = (
        fitted.decision_function(X),
        np.ones(len(y)) if weights is None else weights,
    )
    last, n_classes = fitted[-1] if hasattr(fitted, "steps") else fitted, y.max() + 1
    by_class = np.array([(class_weight or {}).get(k, 1) for k in range(n_classes)])
    if scores.ndim == 1:
        margins = (2 * y - 1) * scores
        is_svm = isinstance(best, LinearSVC)
        losses = (
            np.maximum(1 - margins, 0) ** 2 if is_svm else np.logaddexp(0, -margins)
        )
        losses = losses * by_class[y]
    elif isinstance(best, LinearSVC):
        is_own = y[:, None] == np.arange(n_classes)
        hinges = np.maximum(1 - np.where(is_own, scores, -scores), 0)
        losses = np.sum(np.where(is_own, by_class, 1) * hinges**2, axis=1)
    else:
        losses = (logsumexp(scores, axis=1) - scores[np.arange(len(y)), y]) * by_class[
            y
        ]
    coef = last.coef_.ravel()
    if getattr(best, "solver", "liblinear") == "liblinear":
        coef = np.append(coef, last.intercept_ / best.intercept_scaling)
    is_l1 = getattr(best, "penalty", "") == "l1" or getattr(best, "l1_ratio", 0) == 1
    return s @ losses + (np.abs(coef).sum() if is_l1 else coef @ coef / 2) / best.C


def excess(model, best, X, y, weights=None):
    by_class = getattr(model.estimator_, "steps", [(0, model.estimator_)])[-1][
        1
    ].class_weight
    fits = model.estimator_, best
    ours, least = (objective(fit, best, by_class, X, y, weights) for fit in fits)
    return ours / least - 1


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize(("estimator", "y"), CASES)
def test_the_default_matches_the_full_fit_and_can_be_repeated(estimator, y, weights):
    best = clone(estimator).fit(X, y, weights)
    model = LewisClassifier(estimator, n_samples=2500, random_state=0).fit(
        X, y, weights
    )
    truth = excess(model, best, X, y, weights)
    assert -1e-9 < truth < 1e-5
    assert is_close(model.excess_loss_, truth)
    rows = model.sample_indices_
    assert len(rows) <= 2500
    assert model.sample_weight_.min() > 0
    again = clone(model.estimator_).fit(X[rows], y[rows], model.sample_weight_)
    # The wrapped fit began at an earlier one, so they agree to the solver's tolerance.
    is_saga = getattr(estimator, "solver", "") == "saga"
    assert_allclose(again.coef_, model.coef_, atol=1e-4 if is_saga else 1e-8)


@pytest.mark.parametrize("y", [TWO, FOUR], ids=["Logit", "MNLogit"])
def test_the_fit_and_the_excess_are_those_of_statsmodels(y):
    full = sm.MNLogit(y, sm.add_constant(X))
    best = full.fit(disp=False)

    def parameters(model):
        coef = np.c_[model.intercept_, model.coef_]
        return coef.T if len(coef) == 1 else (coef[1:] - coef[0]).T

    model = LewisClassifier(NO_PENALTY, n_top_ups=3, random_state=0).fit(X, y)
    assert_allclose(parameters(model), best.params, atol=2e-3)
    model.set_params(n_top_ups=0).fit(X, y)
    truth = full.loglike(parameters(model).ravel("F")) / best.llf - 1
    assert model.excess_loss_ == pytest.approx(truth, rel=0.25)


@pytest.mark.parametrize(("scale", "weight"), [(1, 1), (1e20, 1), (1, 1e200)])
def test_the_excess_of_one_draw_is_estimated_for_many_classes(scale, weight):
    noise = np.random.default_rng(1).logistic(size=N_ROWS)
    y = np.digitize(SIGNAL + noise, np.linspace(-3, 3, 13))
    model = LewisClassifier(n_samples=4000, n_top_ups=0, random_state=0)
    model.fit(scale * X, y, np.full(N_ROWS, weight))
    least = log_loss(y, logistic().fit(X, y).predict_proba(X))
    truth = log_loss(y, model.predict_proba(scale * X)) / least - 1
    assert model.excess_loss_ == pytest.approx(truth, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, GROUPS], ids=["rows", "groups"])
@pytest.mark.parametrize("y", [TWO, FOUR], ids=["two", "four"])
@pytest.mark.parametrize("form", ["sparse", "dask", "pipeline"])
def test_every_form_of_input(form, y, groups):
    table, estimator = X, logistic()
    if form == "sparse":
        levels = dummies(skewed_codes(np.random.default_rng(2), N_ROWS, 60))
        table = sparse.hstack([levels, X[:, :3]], "csr")
    best = clone(estimator).fit(table, y, WEIGHTS)
    if form == "pipeline":
        estimator = make_pipeline(StandardScaler(with_std=False), estimator)
    given = (table, y, WEIGHTS)
    if form == "dask":
        given = (
            da.from_array(X, (9000, 5)),
            *(da.from_array(a, 7000) for a in given[1:]),
        )
    model = LewisClassifier(
        estimator, n_samples=0.45 if groups is None else 0.7, random_state=0
    )
    rows = model.fit(*given, groups=groups).sample_indices_
    assert excess(model, best, table, y, WEIGHTS) < 1e-5
    if groups is not None:
        assert_array_equal(
            rows, np.flatnonzero(np.isin(groups, groups[rows]) * WEIGHTS)
        )


def test_saga_inside_a_pipeline_gets_a_step_that_it_can_take():
    steps = make_pipeline(StandardScaler(), logistic(**SAGA))
    table = 1e3 * np.sign(X)  # No row is longer than the rest, so the step is long.
    model = LewisClassifier(steps, n_samples=1500, random_state=0).fit(table, TWO)
    best = make_pipeline(StandardScaler(), logistic()).fit(table, TWO)
    assert_allclose(model.predict_proba(table), best.predict_proba(table), atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("bands", [[15], [-15, 0, 15, 60]], ids=["two", "five"])
def test_the_default_computes_each_partition_at_most_ten_times(flights, bands):
    model, y = LewisClassifier(random_state=0), np.digitize(flights[1], bands)
    assert most_reads(model, flights[0], y) <= 10
    rows = model.sample_indices_
    assert_array_equal(rows, model.fit(flights[0], y).sample_indices_)


@pytest.mark.slow
def test_memory_per_row_does_not_grow_with_the_classes():
    def peak(n_rows):
        rng = np.random.default_rng(0)
        table, y = rng.normal(size=(n_rows, 2)), rng.integers(40, size=n_rows)
        model = LewisClassifier(n_samples=3000, n_top_ups=1, random_state=0)
        tracemalloc.start()
        model.fit(table, y)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(500_000) - peak(100_000) < 400_000 * 8 * 16


def with_rows(y, rows, label):
    y = y.copy()
    y[rows] = label
    return y


PLANE = (SIGNAL > 0) * 1
HARD = {
    "one in 10,000": (logistic(), with_rows(0 * TWO, [7, 9000, 22_222], 1)),
    "a class of three rows": (logistic(), with_rows(TWO, [7, 9000, 22_222], 2)),
    "three rows for an SVM": (
        LinearSVC(tol=1e-9),
        with_rows(TWO, [7, 9000, 22_222], 2),
    ),
    "separable": (logistic(), PLANE),
    "separable for an SVM": (LinearSVC(tol=1e-9, dual=False), PLANE),
    "separable in a sample": (
        NO_PENALTY,
        with_rows(PLANE, np.argsort(SIGNAL)[[9, 99]], 1),
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_cases_end_well(name):
    estimator, y = HARD[name]
    best = clone(estimator).fit(X, y)
    model = LewisClassifier(estimator, random_state=0).fit(X, y)
    assert_array_equal(model.classes_, best.classes_)
    assert excess(model, best, X, y) < 2e-5
    assert is_close(model.excess_loss_, excess(model, best, X, y))


@pytest.mark.filterwarnings("ignore")  # The estimator has no minimum to converge to.
def test_separable_classes_without_a_penalty_get_a_large_estimate():
    model = LewisClassifier(logistic(C=1e300), n_top_ups=3, random_state=0).fit(
        X, PLANE
    )
    assert model.score(X, PLANE) > 0.9999
    assert model.excess_loss_ > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("y", [TWO, FOUR], ids=["two", "four"])
def test_a_top_up_never_leaves_the_fit_worse(y):
    for seed in range(3):  # So few rows that some refits are worse.
        model = LewisClassifier(logistic(), n_samples=110, random_state=seed)
        fits = (model.set_params(n_top_ups=count).fit(X, y) for count in range(1, 6))
        losses = [objective(fit.estimator_, logistic(), None, X, y) for fit in fits]
        assert np.all(np.diff(losses) <= 0)


def test_a_calibration_that_cannot_match_does_no_harm():
    rng = np.random.default_rng(0)
    table = sparse.hstack(
        [dummies(rng.integers(150, size=N_ROWS)), X[:, :1] ** 3], "csr"
    )
    y = (X[:, 0] ** 3 + rng.logistic(size=N_ROWS) > 25) * 1
    model = LewisClassifier(logistic(), n_samples=3000, random_state=0).fit(table, y)
    assert excess(model, logistic().fit(table, y), table, y) < 1e-3


def test_the_sample_grows_until_it_is_accurate():
    model = LewisClassifier(
        logistic(), n_samples=20, max_excess_loss=1e-6, random_state=0
    )
    assert excess(model.fit(X, FOUR), logistic().fit(X, FOUR), X, FOUR) < 1e-6
    assert 20 < len(model.sample_indices_) < N_ROWS


class OwnLogistic(LogisticRegression):
    """A subclass, whose loss is therefore not known."""


class OwnMachine(LinearSVC):
    """Another."""


@pytest.mark.parametrize("y", [TWO, FOUR], ids=["two", "four"])
@pytest.mark.parametrize(
    ("loss", "estimator"),
    [
        ("log_loss", OwnLogistic(C=0.01, tol=1e-10, class_weight={1: 2})),
        ("squared_hinge", OwnMachine(tol=1e-9)),
    ],
)
def test_a_declared_loss(loss, estimator, y):
    model = LewisClassifier(estimator, n_samples=2500, random_state=0)
    assert np.isnan(model.fit(X, y).excess_loss_)
    model.set_params(loss=loss).fit(X, y)
    assert excess(model, clone(estimator).fit(X, y), X, y) < 1e-5
    assert model.excess_loss_ < 1e-5


def test_a_stochastic_method_gets_weights_near_one():
    estimator = SGDClassifier("log_loss", random_state=0)
    model = LewisClassifier(estimator, n_samples=2500, random_state=0).fit(X, TWO)
    assert model.sample_weight_.mean() == pytest.approx(1, rel=0.1)
    assert model.score(X, TWO) > logistic().fit(X, TWO).score(X, TWO) - 0.03
