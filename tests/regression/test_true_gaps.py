"""A gap is 0 only for an exact fit, is true of the returned numbers, and unitless."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from sklearn_lewis import LewisRegressor, LpRegressor, QuantileRegressor, _quantile
from tests.rational import loss, rational
from tests.reference import highs_fit, loss_norm, with_ones
from tests.tables import dummies

RNG = np.random.default_rng(0)
CODES = np.append(60, RNG.integers(60, size=2999))  # The last level has one row.
NOISE = RNG.exponential(size=3000)
START = 1.7e15 + RNG.integers(10**12, size=3000)
DURATION = np.round(RNG.exponential(1e4, 3000))

CANNOT_HOLD = "float64 coefficients cannot hold the best fit"


@pytest.mark.parametrize("p", [1, 2, np.inf])
@pytest.mark.parametrize("form", [np.array, lambda X: da.from_array(X, (100, 2))])
def test_terms_that_cancel_get_their_true_gap_and_a_warning(p, form):
    X, y = np.c_[START, START + DURATION][:200], (DURATION + NOISE)[:200]
    with pytest.warns(ConvergenceWarning, match=CANNOT_HOLD):
        model = LpRegressor(p).fit(form(X), y)
    plain = np.c_[START - 1.7e15, DURATION][:200]
    best = loss_norm(y - LpRegressor(p).fit(plain, y).predict(plain), p)
    r = rational(y) - rational(with_ones(X)) @ rational(
        [*model.coef_, model.intercept_]
    )
    truth = loss_norm(r.astype(float), p) / best - 1
    assert truth <= model.dual_gap_ <= 1.01 * truth + 1e-8


@pytest.mark.filterwarnings("ignore:A difference among")  # That of y, in the weights.
def test_terms_that_cancel_do_not_make_a_sampled_fit_exact():
    X, y = np.c_[START, START + DURATION], DURATION + NOISE
    with pytest.warns(ConvergenceWarning, match=CANNOT_HOLD):
        assert LewisRegressor(p=1, n_samples=300, random_state=0).fit(X, y).excess_loss_


@pytest.mark.parametrize("size", [1e12, 2.0**63])
@pytest.mark.parametrize("form", [sparse.csr_array, lambda X: X.toarray()[:, 55:]])
def test_one_huge_target_does_not_hide_the_other_rows(size, form):
    X, y = form(dummies(CODES)), np.append(size, NOISE[1:])
    model = LpRegressor(1, quantile=0.9, fit_intercept=False).fit(X, y)
    assert 0 < model.dual_gap_ < 1e-8
    best = X @ highs_fit(sparse.csr_array(X), NOISE, 1, 0.9)
    found = loss_norm(y - model.predict(X), 1, 0.9)
    assert found == pytest.approx(loss_norm(NOISE - best, 1, 0.9), rel=1e-8)


@pytest.mark.parametrize("size", [2.0**63, 1e300])
@pytest.mark.parametrize("p", [1, 2])
def test_a_huge_target_that_spreads_to_the_intercept_is_warned_of(size, p):
    X, y = dummies(CODES), np.append(size, NOISE[1:])
    with pytest.warns(ConvergenceWarning, match=CANNOT_HOLD):
        model = LpRegressor(p).fit(X, y)
    fitted = rational(model.coef_)[CODES] + rational([model.intercept_])
    found = loss_norm((rational(y) - fitted).astype(float), p)
    best = loss_norm(NOISE - LpRegressor(p).fit(X, NOISE).predict(X), p)
    assert 1e-6 < found / best - 1 <= model.dual_gap_


@pytest.mark.parametrize("noise", [0, 1])
def test_coefficients_that_underflow_are_not_proven(noise):
    x = np.arange(1.0, 31)
    with pytest.warns(ConvergenceWarning):
        model = LpRegressor().fit(1e200 * x[:, None], 1e-200 * (x + noise * NOISE[:30]))
    assert model.coef_ == 0 and model.dual_gap_ > 5


@pytest.mark.parametrize("p", [1, 1.5, 2, np.inf])
@pytest.mark.parametrize("seed", range(4))
def test_a_target_computed_from_the_rows_is_fitted_exactly(seed, p):
    rng = np.random.default_rng(seed)
    X = [
        rng.lognormal(0, 2, (500, 10)),
        rng.normal(100, 1, (500, 10)),
        np.vander(100 * rng.random(500), 5)[:, :-1],
        rng.dirichlet([1, 1, 0.2], 500),
    ][seed]
    y = X[:, 2] if seed == 3 else X @ rng.normal(size=X.shape[1])
    assert LpRegressor(p).fit(X[:, :2] if seed == 3 else X, y).dual_gap_ == 0


WIDE, WIDE_Y = RNG.normal(size=(20, 30)), RNG.normal(size=20)
WEIGHTS = RNG.integers(1, 4, 20) * 1.0


@pytest.fixture
def only_linprog(monkeypatch):
    monkeypatch.setattr(_quantile, "_MOST_REFITTED_COLUMNS", 0)


@pytest.mark.parametrize("alpha", [0, 1e-3, 0.05])
@pytest.mark.parametrize(
    ("of_X", "of_y", "of_weights"),
    [
        (1e-12, 1, 1),
        (3e12, 1, 1),
        (1, 1e-12, 1),
        (1, 7e25, 1),
        (1, 1, 1e-12),
        (1, 1, 1e25),
    ],
)
def test_a_wide_fit_has_no_units(only_linprog, alpha, of_X, of_y, of_weights):
    plain = QuantileRegressor(quantile=0.3, alpha=alpha).fit(WIDE, WIDE_Y, WEIGHTS)
    model = QuantileRegressor(quantile=0.3, alpha=alpha * of_X)
    model.fit(of_X * WIDE, of_y * WIDE_Y, of_weights * WEIGHTS)
    assert_allclose(model.coef_ * of_X / of_y, plain.coef_, atol=1e-9)
    assert model.dual_gap_ < 1e-8
    assert (model.dual_gap_ == 0) == (alpha == 0)


def test_what_linprog_cannot_prove_our_own_solver_does():
    X, y = WIDE[np.arange(20) % 5], WIDE_Y  # Five distinct rows, so no exact fit.
    model = QuantileRegressor(alpha=0).fit(X, y)
    medians = np.median(y.reshape(4, 5), axis=0)[np.arange(20) % 5]
    found, best = (
        loss(rational(y - f), 1, 0.5, [1] * 20) for f in (model.predict(X), medians)
    )
    assert found / best - 1 <= model.dual_gap_ < 1e-8


def test_a_wide_fit_without_a_proof_says_why(only_linprog):
    with pytest.warns(ConvergenceWarning, match="no proven gap.*alpha above 0"):
        model = QuantileRegressor(alpha=0).fit(WIDE[np.arange(20) % 5], WIDE_Y)
    assert np.isnan(model.dual_gap_)


def test_one_huge_target_does_not_make_a_wide_fit_exact(only_linprog):
    X = np.eye(30)[np.append(9, np.arange(19) % 5)]
    with pytest.warns(ConvergenceWarning):
        model = QuantileRegressor(alpha=0).fit(X, np.append(2.0**63, WIDE_Y[1:]))
    assert model.dual_gap_ != 0
