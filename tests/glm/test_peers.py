"""The fits of glum, scikit-learn and statsmodels, and closed forms."""

import numpy as np
import pytest
import statsmodels.api as sm
from glum import (
    GeneralizedLinearRegressor,
    NegativeBinomialDistribution,
    TweedieDistribution,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import nnls
from scipy.special import expit
from sklearn.linear_model import HuberRegressor, LogisticRegression, PoissonRegressor
from sklearn.metrics import d2_tweedie_score, r2_score
from sklearn.svm import LinearSVC

from sklearn_lewis import GLMClassifier, GLMRegressor
from sklearn_lewis._glm import fit_smooth
from sklearn_lewis._input import check_data
from sklearn_lewis._objective import (
    SQUARED_ERROR,
    HuberLoss,
    Penalty,
    SquaredHingeLoss,
)
from tests.glm.objectives import Objective
from tests.tables import dummies, skewed_codes

RNG, N_ROWS = np.random.default_rng(0), 3000
CODES = RNG.integers(8, size=N_ROWS)
X = np.c_[RNG.normal(size=(N_ROWS, 5)), dummies(CODES).toarray()[:, 1:]]
ETA = X @ np.r_[0.6, -0.4, 0.02, 0, 0, RNG.normal(0, 0.4, 7)]
WEIGHTS, OFFSET = RNG.gamma(3, size=N_ROWS), RNG.normal(0, 0.3, N_ROWS)
COUNTS = RNG.poisson(np.exp(ETA + OFFSET) * RNG.gamma(2, 0.5, N_ROWS))
TARGETS = {
    "normal": ETA + RNG.normal(size=N_ROWS),
    "poisson": COUNTS,
    "gamma": RNG.gamma(2, np.exp(ETA)),
    "tweedie": COUNTS * RNG.gamma(2, size=N_ROWS),
    "binomial": RNG.binomial(3, expit(ETA)) / 3,
    "negative_binomial": COUNTS,
}
THREE = np.array(["a", "b", "c"])[np.digitize(ETA + RNG.logistic(size=N_ROWS), [0, 2])]


@pytest.mark.parametrize(
    ("alpha", "l1_ratio"), [(0, 0), (0.1, 0), (0.02, 1), (0.03, 0.5)]
)
@pytest.mark.parametrize("family", TARGETS)
@pytest.mark.filterwarnings("ignore:Line search failed")  # That of glum, at the end.
def test_each_family_has_the_fit_and_the_zeros_of_glum(family, alpha, l1_ratio):
    theirs = {
        "tweedie": TweedieDistribution(1.3),
        "negative_binomial": NegativeBinomialDistribution(0.5),
    }.get(family, family)
    y, shared = TARGETS[family], {"alpha": alpha, "l1_ratio": l1_ratio}
    peer = GeneralizedLinearRegressor(family=theirs, gradient_tol=1e-8, **shared)
    peer.fit(X, y, sample_weight=WEIGHTS, offset=OFFSET)
    model = GLMRegressor(family, power=1.3, theta=0.5, **shared)
    model.fit(X, y, WEIGHTS, offset=OFFSET)
    objective = Objective(model, X, y, WEIGHTS, OFFSET)
    assert objective(model) == pytest.approx(objective(peer), rel=1e-11)
    assert_array_equal(model.coef_ == 0, peer.coef_ == 0)
    assert (model.coef_ == 0).any() == (l1_ratio > 0)
    assert_allclose(
        model.predict(X, offset=OFFSET), peer.predict(X, offset=OFFSET), 1e-5, 1e-8
    )
    assert 0 <= model.excess_loss_ <= 1e-10


@pytest.mark.parametrize("y", [THREE, THREE == "c"], ids=["three", "two"])
@pytest.mark.parametrize("class_weight", [None, "balanced", "given"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_classifier_is_logistic_regression(y, class_weight, fit_intercept):
    class_weight = {y[0]: 3.0} if class_weight == "given" else class_weight
    shared = {"C": 0.05, "class_weight": class_weight, "fit_intercept": fit_intercept}
    weights = (
        None if class_weight == "balanced" else WEIGHTS
    )  # Old versions count rows.
    peer = LogisticRegression(solver="newton-cg", tol=1e-11, **shared).fit(
        X, y, weights
    )
    model = GLMClassifier(**shared).fit(X, y, weights)
    for name in "coef_", "intercept_":
        assert getattr(model, name).shape == getattr(peer, name).shape
        assert_allclose(getattr(model, name), getattr(peer, name), atol=1e-5)
    for name in "predict_proba", "predict_log_proba", "decision_function":
        assert_allclose(getattr(model, name)(X), getattr(peer, name)(X), atol=1e-5)
    assert_array_equal(model.predict(X), peer.predict(X), strict=True)
    assert model.score(X, y, WEIGHTS) == peer.score(X, y, WEIGHTS)
    assert model.n_iter_.shape == peer.n_iter_.shape


def test_balanced_classes_have_the_same_total_weight():
    model = GLMClassifier(class_weight="balanced").fit(
        np.ones((N_ROWS, 1)), THREE, WEIGHTS
    )
    assert_allclose(model.predict_proba([[1]]), 1 / 3)


def test_the_score_is_the_share_of_the_deviance_that_is_explained():
    y = TARGETS["tweedie"]
    model = GLMRegressor("tweedie", power=1.7).fit(X, y, offset=OFFSET)
    means = model.predict(X, offset=OFFSET)
    expected = d2_tweedie_score(y, means, sample_weight=WEIGHTS, power=1.7)
    assert model.score(X, y, WEIGHTS, offset=OFFSET) == pytest.approx(expected)
    model = GLMRegressor().fit(X, y)
    assert model.score(X, y) == pytest.approx(r2_score(y, model.predict(X)))
    for name, family in [
        ("binomial", sm.families.Binomial()),
        ("negative_binomial", sm.families.NegativeBinomial(alpha=1.0)),
    ]:
        peer = sm.GLM(y := TARGETS[name], sm.add_constant(X), family).fit()
        expected = 1 - peer.deviance / peer.null_deviance
        assert GLMRegressor(name).fit(X, y).score(X, y) == pytest.approx(expected)


def test_crossed_categories_give_the_products_of_their_margins():
    """In a full table of counts, that is the Poisson fit of rows and columns."""
    table = np.random.default_rng(1).poisson(0.01, (700, 600)) * 1.0
    rows, columns = (own.ravel() for own in np.indices(table.shape))
    both = sparse.hstack([dummies(rows), dummies(columns)], "csr")
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    model = GLMRegressor("poisson").fit(both, table.ravel())
    assert (expected == 0).any()
    assert_allclose(model.predict(both), expected.ravel(), rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("kind", ["crossed", "words"])
def test_a_table_that_is_too_wide_to_factor_is_fitted(kind, l1_ratio, capsys):
    rng, n_rows = np.random.default_rng(2), 12_000
    if kind == "crossed":
        parts = [dummies(skewed_codes(rng, n_rows, count)) for count in (5000, 4000)]
        wide = sparse.hstack([rng.normal(size=(n_rows, 2)), *parts], "csr")
    else:
        parts = (
            dummies(skewed_codes(rng, n_rows, 6000), rng.random(n_rows))
            for _ in range(12)
        )
        wide = sum(parts)
    y = wide @ rng.normal(size=wide.shape[1]) + rng.logistic(size=n_rows) > 0
    model = GLMClassifier(l1_ratio=l1_ratio, verbose=1).fit(wide, y)
    assert "conjugate gradients" in capsys.readouterr().out
    objective = Objective(model, wide, y)
    assert objective(model) < objective.polished(model) * (1 + 1e-9)


def test_a_tall_table_gets_its_hessian_from_a_sample_that_has_the_rare_rows(capsys):
    rng, n_rows = np.random.default_rng(3), 60_000
    tall = np.c_[rng.standard_t(2, (n_rows, 3)), np.arange(n_rows) % 6000 == 7]
    y = rng.poisson(np.exp(np.tanh(tall) @ [0.5, -0.3, 0, 4]))
    model = GLMRegressor("poisson", verbose=1).fit(tall, y)
    assert "Hessian of a sample" in capsys.readouterr().out and model.n_iter_ <= 8
    peer = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10).fit(tall, y)
    assert_allclose(model.coef_, peer.coef_, atol=1e-6)


@pytest.fixture(params=[1, 10], ids=["few rows", "a sample"])
def copies(request):
    """Return a function that repeats rows. Ten copies are enough for a sample."""
    return lambda *arrays: [np.concatenate([own] * request.param) for own in arrays]


@pytest.mark.parametrize("y", [THREE, THREE == "c"], ids=["three", "two"])
def test_the_squared_hinge_has_the_fit_of_liblinear(y, copies):
    rows, y = copies(X, y)
    data = check_data(rows, y, has_classes=True)
    loss = SquaredHingeLoss(n_classes=len(data.classes))
    fit = fit_smooth(data, loss, Penalty(l2=50, intercept_scale=1), True)
    peer = LinearSVC(C=1 / 50, tol=1e-10).fit(rows, y)
    assert_allclose(fit.coef, np.c_[peer.coef_, peer.intercept_], atol=1e-5)


def test_huber_has_the_fit_and_the_scale_of_scikit_learn(copies):
    rows, y, weights = copies(X, TARGETS["gamma"], WEIGHTS)
    fit = fit_smooth(check_data(rows, y, weights), HuberLoss(1.2), Penalty(l2=6), True)
    peer = HuberRegressor(epsilon=1.2, alpha=3, tol=1e-9, max_iter=999)
    peer.fit(rows, y, weights)
    assert_allclose(fit.coef[0], np.r_[peer.coef_, peer.intercept_], atol=5e-4)
    assert fit.converged and fit.loss.scale == pytest.approx(peer.scale_, rel=1e-3)


def test_positive_coefficients_are_those_of_nnls(copies):
    rows, y = copies(X, TARGETS["normal"])
    fit = fit_smooth(
        check_data(rows, y), SQUARED_ERROR, Penalty(is_positive=True), False
    )
    expected = nnls(rows, y)[0]
    assert_allclose(fit.coef[0, :-1], expected, atol=1e-5)
    assert_array_equal(fit.coef[0, :-1] == 0, expected == 0)
