"""Ridge Lewis weights, their error bound and their sensitivity bounds."""

import pickle
import warnings

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import brentq
from sklearn.exceptions import ConvergenceWarning

from sklearn_lewis import LewisWeightSampler, lewis_weights
from tests.reference import (
    plain_weights,
    relative_error,
    ridge_weights_in_mpmath,
    with_ones,
)
from tests.seeds import few_then_slow
from tests.tables import dummies, ill_conditioned, random_case, skewed_codes


def heavy_tailed(n_rows, n_columns, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_t(3, (n_rows, n_columns)) * np.logspace(-2, 1, n_columns)


def categories(n_repeated=0):
    """Three full sets of dummies, a number, an empty column and some repeated ones."""
    rng = np.random.default_rng(0)
    parts = [dummies(skewed_codes(rng, 2500, count)) for count in (60, 15, 4)]
    parts += [rng.normal(size=(2500, 1)), np.zeros((2500, 1))]
    return sparse.csr_array(sparse.hstack([*parts, parts[0][:, :n_repeated]]))


def assert_proven(result, exact):
    assert relative_error(np.asarray(result.weights), exact) <= result.error_bound
    assert result.converged


@pytest.mark.parametrize("alpha", [1e-3, 1, 1e4])
@pytest.mark.parametrize("p", [0.3, 1, 2, 7])
def test_copies_of_a_row_solve_a_scalar_equation(p, alpha):
    def equation(log_w):
        gram = np.logaddexp(np.log(5 * 9) + (1 - 2 / p) * log_w, np.log(alpha))
        return log_w - p / 2 * (np.log(9) - gram)

    result = lewis_weights(np.full((5, 1), 3), p, alpha=alpha)
    assert_allclose(result.weights, np.exp(brentq(equation, -99, 0)), rtol=1e-8)


def test_at_p_2_they_are_the_ridge_leverages_and_sum_to_the_effective_dimension():
    X = heavy_tailed(200, 6)
    X = np.column_stack([X, X[:, 0] + 2 * X[:, 5]])
    left, singular, _ = np.linalg.svd(X, full_matrices=False)
    shrinkage = singular**2 / (singular**2 + 3)
    result = lewis_weights(X, 2, alpha=3)
    assert_allclose(result.weights, left**2 @ shrinkage, rtol=1e-10)
    assert result.weights.sum() < result.rank == 6


@pytest.mark.parametrize("alpha", [1e-2, 1e3])
@pytest.mark.parametrize("p", [1, 5])
@pytest.mark.parametrize(
    ("shape", "n_groups", "options", "solver"),
    [
        ((6000, 5), None, {}, "Newton's method on samples"),
        ((6000, 5), 2500, {}, "Newton's method on samples"),
        ((6000, 5), None, {"tol": 0.1}, "Newton's method on samples"),
        ((6000, 5), 40, {}, "condensed groups"),
        ((400, 100), None, {}, "wide rows"),
        ((20, 120), None, {}, "wide rows"),
    ],
)
def test_each_dense_solver(shape, n_groups, options, solver, p, alpha, capsys):
    X, rng = heavy_tailed(*shape), np.random.default_rng(1)
    groups = n_groups and rng.integers(n_groups, size=len(X))
    counts = rng.integers(1, 5, len(X))
    result = lewis_weights(
        X, p, groups=groups, sample_weight=counts, alpha=alpha, verbose=1, **options
    )
    scaled = X * counts[:, None] ** (1 / p)
    assert_proven(result, plain_weights(scaled, p, groups, alpha))
    assert result.rank == min(shape)
    assert solver in capsys.readouterr().out


@pytest.mark.parametrize("p", [0.5, 3.5])
def test_the_iteration_of_cohen_and_peng(p):
    X = heavy_tailed(300, 4)
    result = lewis_weights(X, p, alpha=2, solver="cohen_peng")
    assert_proven(result, plain_weights(X, p, alpha=2))


@pytest.mark.parametrize("p", [1, 2, 4])
@pytest.mark.parametrize(("n_repeated", "alpha"), [(0, 1e-8), (20, 1), (50, 300)])
def test_dependent_dummies_stay_sparse(n_repeated, alpha, p, never_dense):
    X = categories(n_repeated)
    result = lewis_weights(X, p, alpha=alpha)
    assert_proven(result, plain_weights(X.toarray(), p, alpha=alpha))
    assert result.rank == np.linalg.matrix_rank(X.toarray())


@pytest.mark.parametrize("is_sparse", [False, True])
def test_dask_rows(is_sparse):
    X = categories().toarray() if is_sparse else heavy_tailed(900, 4)
    result = lewis_weights(da.from_array(X, (700, -1)), 3, alpha=5)
    assert_proven(result, plain_weights(X, 3, alpha=5))


@pytest.mark.parametrize("p", [1, 4])
@pytest.mark.parametrize(
    ("X", "alpha"),
    [
        (ill_conditioned(1e12, (12, 4)), 1e-22),
        (np.tile(heavy_tailed(12, 2), 2), 1e-18),
        (np.tile(heavy_tailed(12, 2), 2) * [1e9, 1e-9, 1e9, 1e-8], 1e-17),
        (np.vander(np.arange(2000.0, 2012), 5), 1e-3),
        (heavy_tailed(3, 5), 1e-9),
        (heavy_tailed(12, 3).astype(np.float32).repeat(2, axis=1), 1e-12),
    ],
)
def test_hard_matrices_agree_with_mpmath(X, alpha, p):
    exact = ridge_weights_in_mpmath(X.astype(float), p, alpha)
    assert_proven(lewis_weights(X, p, alpha=alpha), exact)


@pytest.mark.parametrize("scale", [1e-120, 1e120])
@pytest.mark.parametrize("p", [1, 4])
def test_alpha_scales_with_the_square_of_the_table(p, scale):
    for X in heavy_tailed(50, 3), categories():
        exact = plain_weights(sparse.csr_array(X).toarray(), p, alpha=2)
        assert_proven(lewis_weights(X * scale, p, alpha=2 * scale**2), exact)


def test_a_huge_alpha_leaves_only_the_lengths_of_the_rows():
    X = heavy_tailed(50, 3)
    exact = (np.sum(X**2, axis=1) / 1e100) ** 1.5
    assert_proven(lewis_weights(X, 3, alpha=1e100), exact)


@pytest.mark.parametrize("seed", few_then_slow(200))
def test_no_bound_is_below_the_true_error(seed, request):
    rng = np.random.default_rng(seed)
    case = random_case(seed, n_rows=60, n_levels=8)
    kept = case.plain.any(axis=1)
    X = case.plain[kept] * 10 ** rng.uniform(-1, 1, case.plain.shape[1])
    groups = None if case.groups is None else case.groups[kept]
    weights = rng.lognormal(0, rng.integers(3), len(X))
    p, alpha = rng.choice([0.5, 1, 1.5, 2, 3, 4, 9]), 10 ** rng.uniform(-4, 4)
    if seed % 2:
        request.getfixturevalue("any_size")
    exact = plain_weights(X * weights[:, None] ** (1 / p), p, groups, alpha)
    options = {"groups": groups, "sample_weight": weights, "alpha": alpha}
    for stop in {"max_iter": rng.integers(1, 5)}, {"tol": 0.3}, {"tol": 1e-4}, {}:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if "max_iter" in stop else "error")
            result = lewis_weights(X, p, **options, **stop)
        assert relative_error(result.weights, exact) <= result.error_bound


@pytest.mark.parametrize("alpha", [0.1, 30])
@pytest.mark.parametrize("p", [1, 2, 4])
def test_sensitivity_bounds_hold_for_the_penalised_loss(p, alpha):
    X, b = heavy_tailed(12, 3), cp.Variable(3)
    terms = cp.hstack([cp.abs(X @ b), np.sqrt(alpha) * cp.norm(b)])
    total = cp.Minimize(cp.sum(cp.power(terms, p)))
    exact = [1 / cp.Problem(total, [row @ b == 1]).solve("CLARABEL") for row in X]
    result = lewis_weights(X, p, alpha=alpha)
    lower, upper = result.sensitivity_bounds.T
    assert np.all((lower * (1 - 1e-5) <= exact) & (exact <= upper * (1 + 1e-5)))
    factor = (result.weights.sum() + 1) ** abs(p / 2 - 1)
    assert np.all(upper <= lower * factor * (1 + 1e-6))


@pytest.mark.parametrize("p", [1, 5])
def test_no_direction_gives_a_group_more_than_its_upper_bound(p):
    X = heavy_tailed(24, 2)
    angles, groups = np.linspace(0, np.pi, 100_000), np.arange(24) % 6
    squares = (X @ [np.cos(angles), np.sin(angles)]) ** 2
    losses = (np.eye(6)[groups].T @ squares) ** (p / 2)
    exact = (losses / (losses.sum(axis=0) + 4 ** (p / 2))).max(axis=1)
    lower, upper = lewis_weights(X, p, groups=groups, alpha=4).sensitivity_bounds.T
    assert np.all((lower <= exact * (1 + 1e-6)) & (exact <= upper))


@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.parametrize(
    "X", [heavy_tailed(300, 4), categories()], ids=["dense", "csr"]
)
def test_a_sampler_does_not_penalise_its_intercept_or_target(X, p):
    A, n_features = sparse.csr_array(X).toarray(), X.shape[1]
    y = A.sum(axis=1) + np.sin(np.arange(len(A)))
    sampler = LewisWeightSampler(p, alpha=40, fit_intercept=True, use_target=True)
    exact = plain_weights(np.c_[with_ones(A), y], p, None, 40, n_features)
    assert_allclose(sampler.fit(X, y).weights_, exact, rtol=1e-8)

    exact = plain_weights(with_ones(A), p, None, 40, n_features)
    assert_allclose(sampler.score_samples(X), exact, rtol=1e-7)
    assert_allclose(sampler.fit(X, 0 * y + 7).weights_, exact, rtol=1e-8)


@pytest.mark.parametrize(
    "X",
    [heavy_tailed(4, 150), np.c_[heavy_tailed(50, 2), np.zeros(50)], categories(20)],
    ids=["few rows", "empty column", "csr"],
)
def test_new_rows_are_scored_by_the_ridge_even_outside_the_row_space(X):
    A = sparse.csr_array(X).toarray()
    sampler = LewisWeightSampler(4, alpha=9, unit_scale=False).fit(X)
    sampler = pickle.loads(pickle.dumps(sampler))
    gram = (A.T * np.sqrt(sampler.weights_)) @ A + 9 * np.eye(A.shape[1])
    new = np.random.default_rng(0).normal(size=(5, A.shape[1])) / 10
    forms = np.sum(new * np.linalg.solve(gram, new.T).T, axis=1)
    assert forms.max() < 1
    assert_allclose(sampler.score_samples(new), forms**2, rtol=1e-6)
    assert_allclose(np.sum(sampler.transform(new) ** 2, axis=1), forms, rtol=1e-6)


def test_a_sample_may_be_as_small_as_the_effective_dimension():
    X = heavy_tailed(3000, 30)
    with pytest.warns(UserWarning, match="n_samples=12 is below the rank.*raise alpha"):
        LewisWeightSampler(n_samples=12).fit(X)
    sampler = LewisWeightSampler(n_samples=12, alpha=1e4).fit(X)
    assert (len(sampler.sample_indices_), sampler.rank_) == (12, 30)

    dimension = int(np.ceil(sampler.weights_.sum()))
    with pytest.warns(
        UserWarning, match="below the effective dimension at alpha=10000"
    ):
        sampler.set_params(n_samples=2).fit(X)
    assert len(sampler.sample_indices_) == dimension


def test_rows_of_zeros_and_of_no_weight_get_zero():
    X = np.vstack([heavy_tailed(20, 3), np.zeros(3), np.ones(3)])
    result = lewis_weights(X, 1, sample_weight=[1] * 21 + [0], alpha=1)
    assert_allclose(result.weights[:20], plain_weights(X[:20], 1, alpha=1), rtol=1e-8)
    assert_array_equal(result.weights[20:], 0)
    assert_array_equal(lewis_weights(0 * X, 3, alpha=1).weights, 0)


def test_a_bound_above_tol_gets_the_usual_warning():
    with pytest.warns(ConvergenceWarning, match="after 1 passes"):
        assert not lewis_weights(heavy_tailed(50, 3), 4, alpha=1, max_iter=1).converged


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"alpha": -1}, ValueError, "alpha must be finite and at least 0"),
        ({"alpha": np.inf}, ValueError, "alpha must be finite"),
        ({"alpha": np.nan}, ValueError, "alpha must be a number"),
        ({"alpha": "1"}, TypeError, "alpha must be a number"),
        ({"alpha": 1, "solver": "fixed_point"}, ValueError, "does not take alpha"),
    ],
)
def test_a_bad_alpha_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        lewis_weights(np.eye(2), 3, **options)
    with pytest.raises(error, match=message):
        LewisWeightSampler(3, **options).fit(np.eye(2))
