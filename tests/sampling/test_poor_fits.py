"""A fit that could be poor is mended, or else says so."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import (
    BayesianRidge,
    HuberRegressor,
    LogisticRegression,
    Perceptron,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
    SGDClassifier,
    SGDRegressor,
    TweedieRegressor,
)
from sklearn.model_selection import GridSearchCV
from sklearn.svm import LinearSVC, LinearSVR
from sklearn.tree import DecisionTreeRegressor

from examples.benchmarks.glm_jobs import L1
from sklearn_lewis import LewisClassifier, LewisRegressor, LpRegressor

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40_000, 3))
Y = X @ [1, 2, -1] + RNG.normal(size=len(X))
LABELS = X @ [1, 2, -1] + RNG.logistic(size=len(X)) > 1
NEWTON = {"solver": "newton-cholesky", "tol": 1e-10}


def test_the_default_sample_grows_with_the_classes():
    odds = X @ RNG.normal(size=(3, 25)) + RNG.gumbel(size=(len(X), 25))
    y, logistic = odds.argmax(axis=1), LogisticRegression(tol=1e-6, max_iter=500)
    model = LewisClassifier(logistic, random_state=0).fit(X, y)
    assert 2000 < len(model.sample_indices_) <= 100 * 4 * 24
    assert np.mean(model.predict(X) == logistic.fit(X, y).predict(X)) > 0.99


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (LewisClassifier(n_samples=20, n_top_ups=3), LABELS),
        (LewisRegressor(n_samples=20, n_top_ups=3), Y),
        (LewisRegressor(DecisionTreeRegressor(), n_samples=9, n_top_ups=3), Y),
    ],
)
def test_top_ups_that_cannot_be_made_get_a_warning_with_a_size_that_allows_them(
    model, y
):
    with pytest.warns(UserWarning, match="n_top_ups=3 has no effect") as caught:
        model.set_params(random_state=0).fit(X, y)
    size = int(str(caught[0].message).split("n_samples=")[1].split()[0])
    topped_up, single = (
        clone(model).set_params(n_samples=size, n_top_ups=count).fit(X, y)
        for count in (3, 0)
    )
    assert not np.array_equal(topped_up.sample_indices_, single.sample_indices_)


@pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
@pytest.mark.parametrize("seed", range(6))
def test_a_negative_mean_never_has_a_small_estimate(seed):
    rng = np.random.default_rng(0)
    X = rng.random((40_000, 3))
    y, weights = rng.poisson(0.01 + X @ [1, 2, 0]), np.arange(len(X)) % 50 > 0
    glm = TweedieRegressor(power=1, link="identity", alpha=0, tol=1e-8)
    model = LewisRegressor(glm, n_samples=300, n_top_ups=seed % 2, random_state=seed)
    is_in_range = model.fit(X, y, weights).predict(X[weights]).min() > 0
    assert np.isfinite(model.excess_loss_) == is_in_range


@pytest.mark.parametrize("kind", ["logistic", "three classes", "poisson", "tweedie"])
def test_a_level_with_few_events_gets_its_rate(kind):
    rng, sizes = np.random.default_rng(1), [40, 400, 2500, 2500, 2500]
    level = np.repeat(range(6), [*sizes, 100_000 - sum(sizes)])
    X = np.c_[rng.normal(size=len(level)), np.eye(6)[level, :5]]
    y = rng.poisson(np.exp(X[:, 0] / 2))
    for number, size in enumerate(sizes):
        y[level == number] = np.arange(size) < 1 + number % 2
    if kind in ("poisson", "tweedie"):
        power = 1 if kind == "poisson" else 1.5
        model = LewisRegressor(TweedieRegressor(power=power, alpha=1e-7, **NEWTON))
    else:
        y = np.minimum(y, 1 if kind == "logistic" else 2)
        model = LewisClassifier(LogisticRegression(C=100, **NEWTON))
    best = clone(model.estimator).fit(X, y).coef_
    for seed in range(3):
        assert_allclose(
            model.set_params(random_state=seed).fit(X, y).coef_, best, atol=0.4
        )


@pytest.mark.parametrize("penalty", ["l2", "elasticnet", None])
def test_the_estimate_counts_how_far_a_stochastic_solver_stopped(penalty):
    alpha, l1_ratio = 0.01, {"l2": 0, "elasticnet": 0.15, None: 0}[penalty]
    weights, strength = 0.5 + np.arange(len(X)) % 2 * 2, alpha * (penalty is not None)
    sgd = SGDRegressor(
        penalty=penalty, alpha=alpha, learning_rate="constant", random_state=0
    )
    model = LewisRegressor(sgd, n_samples=2000, random_state=0).fit(X, Y, weights)

    def objective(
        coef, intercept
    ):  # Its mean is over the rows, whatever their weights.
        norms = l1_ratio * np.abs(coef).sum() + (1 - l1_ratio) * coef @ coef / 2
        return np.mean(weights * (Y - X @ coef - intercept) ** 2) / 2 + strength * norms

    best = Ridge(strength * len(X)).fit(X, Y, weights)
    truth = (
        objective(model.coef_, model.intercept_)
        / objective(best.coef_, best.intercept_)
        - 1
    )
    assert model.excess_loss_ == pytest.approx(truth, rel=0.2)


def test_a_limit_that_a_stochastic_solver_misses_warns_and_its_advice_works():
    sgd = SGDClassifier("log_loss", random_state=0)
    model = LewisClassifier(sgd, n_samples=2000, max_excess_loss=1e-4, random_state=0)
    with pytest.warns(ConvergenceWarning, match="wrap LogisticRegression"):
        model.fit(X, LABELS)
    assert (
        model.set_params(estimator=LogisticRegression()).fit(X, LABELS).excess_loss_
        < 1e-4
    )


@pytest.mark.filterwarnings("ignore:.*lbfgs failed")
def test_a_huber_fit_of_tied_targets_ends_at_the_median_fit():
    y = np.random.default_rng(0).poisson(0.2 * np.exp(X[:, 0] / 2))
    model = LewisRegressor(HuberRegressor(), n_samples=2500, random_state=0).fit(X, y)
    assert model.estimator_.scale_ < 1e-3
    least = np.abs(y - LpRegressor(1).fit(X, y).predict(X)).sum()
    assert np.abs(y - model.predict(X)).sum() < least * (1 + 1e-8)


def test_several_classes_of_sgd_are_each_against_the_rest():
    y = np.digitize(Y, [-1, 1])
    sgd = SGDClassifier(
        "log_loss", alpha=0.1, average=True, tol=None, max_iter=100, random_state=0
    )
    assert (
        LewisClassifier(sgd, n_samples=2000, random_state=0).fit(X, y).excess_loss_
        < 1e-3
    )


class Foreign(LogisticRegression):
    """Its loss is not known, since it is a subclass."""


@pytest.mark.parametrize(
    "penalty", [{"C": 1e-4}, {"C": 1e-4, "intercept_scaling": 2}, {"C": 1e-3, **L1}]
)
def test_a_declared_model_may_penalise_its_intercept(penalty):
    own = Foreign(solver="liblinear", tol=1e-6, random_state=0, **penalty)
    model = LewisClassifier(own, loss="log_loss", random_state=0).fit(X, LABELS)
    assert model.excess_loss_ < 1e-4
    assert_allclose(model.intercept_, own.fit(X, LABELS).intercept_, atol=0.01)


class ForeignTweedie(TweedieRegressor):
    pass


@pytest.mark.parametrize(
    ("estimator", "loss"),
    [
        (LinearSVC(multi_class="crammer_singer"), "squared_hinge"),
        (RidgeClassifier(), "squared_hinge"),
        (Perceptron(), "log_loss"),
        (LinearSVR(epsilon=0.5), "absolute_error"),
        (LinearSVR(), "squared_error"),
        (BayesianRidge(), "absolute_error"),
        (ForeignTweedie(power=1.5), "poisson"),
    ],
)
def test_a_loss_that_the_parameters_contradict_is_refused(estimator, loss):
    kind = LewisClassifier if loss in ("squared_hinge", "log_loss") else LewisRegressor
    with pytest.raises(ValueError, match="contradicts"):
        kind(estimator, loss=loss).fit(X, LABELS)


@pytest.mark.parametrize(
    ("estimator", "may_declare"),
    [
        (BayesianRidge(), True),
        (GridSearchCV(PoissonRegressor(), {}), False),
        (DecisionTreeRegressor(), False),
        (SGDRegressor("huber"), False),
    ],
)
def test_declaring_a_loss_is_advised_only_where_it_works(estimator, may_declare):
    with pytest.raises(ValueError, match="needs a known loss") as caught:
        LewisRegressor(estimator, max_excess_loss=1e-4).fit(X, Y)
    assert ("loss=" in str(caught.value)) == may_declare
    if may_declare:
        LewisRegressor(estimator, max_excess_loss=1e-4, loss="squared_error").fit(X, Y)


def test_the_default_classifier_forms_no_square_of_many_levels_and_is_exact():
    n_rows, level = len(X), np.arange(len(X)) % 4000
    A = sparse.csr_array((np.ones(n_rows), (np.arange(n_rows), level)))
    tracemalloc.start()
    model = LewisClassifier(random_state=0).fit(A, LABELS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 4000**2
    # At the best fit, each level's residuals add up to its coefficient over C.
    residuals = LABELS - model.predict_proba(A)[:, 1]
    assert_allclose(np.bincount(level, residuals), model.coef_[0], atol=0.02)
