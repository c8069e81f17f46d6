"""LpRegressor against HiGHS, CVXPY and closed forms."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from sklearn_lewis import LewisRegressor, LpRegressor
from tests.reference import cvxpy_fit, highs_fit, loss_norm, with_ones

KINDS = ["continuous", "ties"]


def make_data(kind, n_rows, seed=0):
    rng = np.random.default_rng(seed)
    if kind == "ties":
        X = rng.integers(3, size=(n_rows, 4)).astype(float)
        return X, X[:, 0] + rng.poisson(0.7, n_rows)
    X = rng.standard_t(4, size=(n_rows, 4))
    return X, X @ [1, -2, 0, 3] + rng.standard_t(3, n_rows) * (1 + abs(X[:, 0]))


def assert_is_best(model, X, y, peer_coef, **loss):
    """The peer's norm is at least the best one, so it bounds the true gap below."""
    ours = loss_norm(y - model.predict(X), model.p, model.quantile, **loss)
    peer = loss_norm(y - with_ones(X) @ peer_coef, model.p, model.quantile, **loss)
    assert ours == pytest.approx(peer, rel=1e-8)
    assert ours / peer - 1 <= model.dual_gap_ <= 1e-8


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("p", "quantile"), [(1, 0.5), (1, 0.9), (1, 0.001), (1, 0.9999), (np.inf, 0.5)]
)
def test_linear_programs_match_highs(p, quantile, weighted, kind):
    X, y = make_data(kind, 500)
    weights = np.random.default_rng(1).poisson(2, 500) / 3 if weighted else None
    model = LpRegressor(p, quantile=quantile).fit(X, y, weights)
    peer = highs_fit(with_ones(X), y, p, quantile, weights)
    assert_is_best(model, X, y, peer, weights=weights)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("p", "quantile"), [(1, 0.5), (1, 0.995), (np.inf, 0.5)])
def test_tall_linear_programs_match_highs(p, quantile, kind):
    # The loss of repeated rows is a weighted loss, which HiGHS solves quickly.
    X, y = make_data(kind, 1500)
    source = np.random.default_rng(1).integers(1500, size=60_000)
    counts = np.bincount(source, minlength=1500)
    model = LpRegressor(p, quantile=quantile).fit(X[source], y[source])
    peer = highs_fit(with_ones(X), y, p, quantile, counts)
    assert_is_best(model, X, y, peer, weights=counts)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("quantile", [0.5, 0.01])
@pytest.mark.parametrize("p", [1.125, 1.5, 2, 4, 32])
def test_smooth_losses_match_cvxpy(p, quantile, kind):
    X, y = make_data(kind, 150)
    counts = np.random.default_rng(1).poisson(200, 150)
    peer = cvxpy_fit(with_ones(X), y, p, quantile, counts / 200)
    model = LpRegressor(p, quantile=quantile)
    assert_is_best(model.fit(X, y, counts), X, y, peer, weights=counts)
    model.fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_is_best(model, X, y, peer, weights=counts)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("group_loss", ["sum", "mean"])
@pytest.mark.parametrize("p", [1, 1.5, 2, 4, np.inf])
def test_group_losses_match_cvxpy(p, group_loss, kind):
    X, y = make_data(kind, 150)
    rng = np.random.default_rng(1)
    groups, weights = rng.geometric(0.1, 150), rng.poisson(2, 150) / 2
    loss = {"weights": weights, "groups": groups, "group_loss": group_loss}
    model = LpRegressor(p, group_loss=group_loss).fit(X, y, weights, groups=groups)
    assert_is_best(model, X, y, cvxpy_fit(with_ones(X), y, p, **loss), **loss)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("p", [1, 1.5, 6, np.inf])
def test_gap_is_true_when_the_run_is_cut_short(p, kind):
    X, y = make_data(kind, 30_000)
    best = loss_norm(y - LpRegressor(p).fit(X, y).predict(X), p)
    for stop in ({"max_iter": 1}, {"max_iter": 2}, {"max_iter": 4}, {"tol": 1e-2}):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = LpRegressor(p, **stop).fit(X, y)
        assert loss_norm(y - model.predict(X), p) / best - 1 <= model.dual_gap_
        expected = [ConvergenceWarning] * (model.dual_gap_ > model.tol)
        assert [warning.category for warning in caught] == expected


@pytest.mark.parametrize("n_rows", [201, 40_001])
def test_an_outlier_can_grow_without_moving_the_median_fit(n_rows):
    X, y = make_data("continuous", n_rows)
    fits = []
    for size in (1e3, 1e6, 1e12):
        y[7] = size
        model = LpRegressor(1).fit(X, y)
        fits.append([*model.coef_, model.intercept_])
    assert_allclose(fits[1:], [fits[0]] * 2, rtol=0, atol=1e-6)


def test_a_constant_fit_is_the_median_the_mean_or_the_midrange():
    y = np.random.default_rng(0).lognormal(size=1001)
    for p, centre in [
        (1, np.median(y)),
        (2, y.mean()),
        (np.inf, np.ptp(y) / 2 + min(y)),
    ]:
        model = LpRegressor(p).fit(np.zeros((1001, 1)), y)
        assert model.intercept_ == pytest.approx(centre, rel=1e-8)


def test_the_minimax_polynomial_is_chebyshevs():
    t = np.cos(np.linspace(0, np.pi, 4001))
    model = LpRegressor(np.inf).fit(t[:, None] ** [1, 2, 3], t**4)
    assert_allclose([model.intercept_, *model.coef_], [-1 / 8, 0, 1, 0], atol=1e-7)


def test_the_median_fit_of_the_flights_has_the_loss_of_quantreg(flights):
    X, y = flights
    model = LpRegressor(1).fit(X, y)
    assert np.abs(y - model.predict(X)).sum() == pytest.approx(3529091.84341, abs=1e-4)
    assert model.dual_gap_ <= 1e-8


@pytest.mark.parametrize("p", [1, 1.5, 8, np.inf])
def test_tall_fits_are_deterministic_and_see_a_category_of_one_row(p):
    X, y = make_data("continuous", 40_000)
    X = np.column_stack([X, np.arange(len(X)) == 123])
    y[123] = 1e6
    first, second = (LpRegressor(p).fit(X, y) for _ in range(2))
    assert_array_equal(first.coef_, second.coef_)
    assert first.predict(X[[123]]) == pytest.approx(1e6, rel=1e-3)


@pytest.mark.parametrize("seed", [6, 7])
def test_a_fit_that_is_nearly_not_unique_is_still_proven(flights, seed):
    sampled = LewisRegressor(p=1, n_samples=300, random_state=seed).fit(*flights)
    X, y = (array[sampled.sample_indices_] for array in flights)
    weights = sampled.sample_weight_
    best = y - with_ones(X) @ highs_fit(with_ones(X), y, 1, weights=weights)
    found = weights @ np.abs(y - sampled.predict(X))
    assert found == pytest.approx(weights @ np.abs(best), rel=1e-10)
    assert sampled.estimator_.dual_gap_ < 1e-9


@pytest.mark.parametrize("size", [0, 1e-17, 1e-8])
def test_rows_near_zero_with_a_large_target_do_not_spoil_the_proof(size):
    X, y = [[1], [2], [3], [size], [-size]], [1, 2, 3.5, 5, 7]
    model = LpRegressor(1, fit_intercept=False).fit(X, y)
    assert 1 - 1e-8 < model.coef_[0] < 3.5 / 3 + 1e-8
    assert model.dual_gap_ < 1e-8


def test_the_worst_case_between_two_close_outliers_is_proven():
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, 40_000)
    y = rng.standard_normal(40_000)
    y[[20_000, 20_020]] = 1e4, -1e4
    model = LpRegressor(np.inf).fit(np.vander(t, 7), y)
    A = np.polynomial.chebyshev.chebvander(2 * t - 1, 6)
    rows = np.r_[0:40_000:20, 39_999]
    least = np.abs(y - A @ highs_fit(A[rows], y[rows], np.inf))[rows].max()
    assert np.abs(y - model.predict(np.vander(t, 7))).max() == pytest.approx(
        least, 1e-6
    )
    assert model.dual_gap_ < 1e-8


@pytest.mark.parametrize("n_levels", [3, 100], ids=["dense", "sparse"])
@pytest.mark.parametrize("p", [1, 1.5, 4, np.inf])
def test_a_tolerance_below_rounding_ends_the_fit_at_once(p, n_levels):
    rng = np.random.default_rng(0)
    levels = np.eye(n_levels)[rng.integers(n_levels, size=30_000)]
    X, y = np.c_[rng.normal(size=30_000), levels], rng.normal(size=30_000)
    usual = LpRegressor(p).fit(X, y)
    with pytest.warns(ConvergenceWarning, match="raise tol"):
        strict = LpRegressor(p, tol=1e-13).fit(X, y)
    assert strict.n_iter_ <= usual.n_iter_ + 2
    assert strict.dual_gap_ < 1e-10
    losses = [loss_norm(y - model.predict(X), p) for model in (strict, usual)]
    assert losses[0] <= losses[1] * (1 + 1e-13)


def test_a_warning_points_at_the_line_of_the_fit():
    X, y = np.random.default_rng(0).random((2, 50))
    with pytest.warns(ConvergenceWarning, match="Raise max_iter") as caught:
        LpRegressor(30, max_iter=1).fit(X[:, None], y)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("seed", range(12))
def test_the_worst_case_is_proven_on_columns_with_very_long_tails(seed):
    rng = np.random.default_rng(seed)
    X, y = np.exp(3 * rng.standard_normal((20_000, 12))), rng.standard_normal(20_000)
    model = LpRegressor(np.inf).fit(X, y)
    assert model.dual_gap_ < 1e-8
    worst = np.argsort(np.abs(y - model.predict(X)))[-3000:]
    A = with_ones(X)[worst]
    least = np.abs(y[worst] - A @ highs_fit(A, y[worst], np.inf)).max()
    assert np.abs(y - model.predict(X)).max() == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_rows_of_weight_zero_do_not_disturb_a_tall_median_fit(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.standard_cauchy((40_000, 2)), np.round(rng.standard_normal(40_000))
    counts = rng.integers(4, size=40_000)
    model = LpRegressor(1).fit(X, y, counts)
    repeated = LpRegressor(1).fit(X.repeat(counts, axis=0), y.repeat(counts))
    losses = [counts @ np.abs(y - fit.predict(X)) for fit in (model, repeated)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-8)
    assert model.dual_gap_ < 1e-8


@pytest.mark.parametrize(("intercept", "rank"), [(True, 4), (False, 3)])
def test_the_rank_shows_dependent_columns(intercept, rank):
    X, y = make_data("continuous", 50)
    X[:, 3] = X[:, 0] - X[:, 1]
    assert LpRegressor(fit_intercept=intercept).fit(X, y).rank_ == rank


@pytest.mark.parametrize("offset", [1e9, 1e11])
@pytest.mark.parametrize("p", [1, 1.5, 2, np.inf])
def test_a_target_far_above_its_noise(p, offset):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(300, 3)), np.round(rng.normal(size=300) * 256) / 256
    near, far = LpRegressor(p).fit(X, y), LpRegressor(p)
    # An intercept of 1e11 has steps of 1.5e-5, and the largest error moves with it.
    is_coarse = (p, offset) == (np.inf, 1e11)
    expected = pytest.warns(ConvergenceWarning, match="cannot hold the best fit")
    with expected if is_coarse else nullcontext():
        far.fit(X, y + offset)
    assert np.abs(far.coef_ - near.coef_).max() < 1e-2
