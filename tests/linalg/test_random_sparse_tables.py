"""Random tables of categories get the answers of the dense path and of other tools."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sklearn_lewis import LewisWeightSampler, LpRegressor, lewis_weights
from sklearn_lewis._linalg.sparse import _columns, _find
from tests.reference import highs_fit, loss_norm, relative_error
from tests.tables import dummies, random_case, skewed_codes


@pytest.fixture
def stay_sparse(request, monkeypatch):
    """Return a switch to the sparse path, in the ways of large tables by seed."""

    def switch(seed):
        request.getfixturevalue("any_size")
        request.getfixturevalue("never_dense")
        if seed % 2:
            monkeypatch.setattr(_find, "_CHUNK_ROWS", 130)
            monkeypatch.setattr(_find, "_CHUNK_ROWS_PER_COLUMN", 1)
        if seed % 3 == 0:
            monkeypatch.setattr(_columns, "_CROSS_FLOATS", (0, 0))
        if seed % 5 < 2:
            monkeypatch.setattr(_columns, "_SMALL_CORNER", 3)

    return switch


@pytest.mark.parametrize("seed", range(56))
def test_fits_are_within_their_gap_of_the_dense_ones(stay_sparse, seed):
    case, p = random_case(seed), [1, 1, 1.2, 2, 4, 20, np.inf][seed % 7]
    quantile = 0.9 if seed % 4 == 0 and case.groups is None and p < np.inf else 0.5
    model = LpRegressor(p, quantile=quantile, fit_intercept=seed % 3 > 0)

    def norm(X):
        model.fit(X, case.y, case.weights, groups=case.groups)
        residual = case.y - model.predict(X)
        return loss_norm(residual, p, quantile, case.weights, case.groups)

    dense = norm(case.plain)
    stay_sparse(seed)
    assert norm(case.X) / dense - 1 <= model.dual_gap_ + 1e-14 <= 1e-8
    assert model.rank_ == case.span(int(model.fit_intercept)).shape[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("quantile", [0.5, 0.02])
def test_quantiles_of_taller_tables_match_highs(any_size, never_dense, seed, quantile):
    case = random_case(seed, n_rows=3500, n_levels=80)
    model = LpRegressor(1, quantile=quantile).fit(case.X, case.y, case.weights)
    A = sparse.csr_array(np.column_stack([case.plain, np.ones(3500)]))
    best = A @ highs_fit(A, case.y, 1, quantile, case.weights)
    ours, theirs = (
        loss_norm(case.y - fitted, 1, quantile, case.weights)
        for fitted in (model.predict(case.X), best)
    )
    assert ours / theirs - 1 <= model.dual_gap_ + 1e-14 <= 1e-8


@pytest.mark.parametrize("seed", range(100, 142))
def test_weights_scores_and_bases_are_the_dense_ones(stay_sparse, seed):
    case, p = random_case(seed), [0.5, 1, 2, 3, 4, 6, 16][seed % 7]
    X, is_kept = case.X, True if case.weights is None else case.weights > 0
    new = sparse.vstack([X, X[::-1] + X])  # Many are outside the row space.

    def fit():
        sampler = LewisWeightSampler(p, fit_intercept=seed % 3 > 0)
        return sampler.fit(X, None, case.weights, groups=case.groups)

    dense = fit()
    stay_sparse(seed)
    ours = fit()
    error = relative_error(ours.weights_, dense.weights_)
    assert error <= ours.error_bound_ + dense.error_bound_
    assert ours.rank_ == case.span(int(ours.fit_intercept)).shape[1]
    assert_allclose(ours.score_samples(new), dense.score_samples(new), atol=1e-6)
    assert_allclose(ours.transform(X)[is_kept], dense.transform(X)[is_kept], atol=1e-6)


def mpmath_weights(X, p, start):
    """Run the damped fixed-point iteration in 50 digits, from a good start."""
    with mpmath.workdps(50):
        A = np.vectorize(mpmath.mpf)(X)
        A, w = A / abs(A).max(axis=0), np.vectorize(mpmath.mpf)(start)
        for _ in range(10 * int(max(p, 2 / p)) + 20):
            d = w ** (1 - mpmath.mpf(2) / p)
            inverse = mpmath.inverse(mpmath.matrix((A.T @ (A * d[:, None])).tolist()))
            q = ((A @ np.array(inverse.tolist())) * A).sum(axis=1)
            w = d * q if p > 2 else q ** (mpmath.mpf(p) / 2)
        return w.astype(float)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "p"), [*enumerate([0.7, 1, 3, 4, 8, 1, 6])])
def test_bounds_hold_against_mpmath_at_every_pass(any_size, never_dense, seed, p):
    rng = np.random.default_rng(seed)
    first, second = skewed_codes(rng, 36, 5), np.arange(36) % 3
    stamps = 1e8 * (seed % 2) + rng.standard_t(2, 36)
    X = np.column_stack([dummies(first).toarray(), second[:, None] == [1, 2], stamps])
    X *= 10.0 ** rng.uniform(-150, 150, 8)
    with_copy = sparse.csr_array(np.column_stack([X, 4 * X[:, 0], X[:, -1] / 8]))
    found = lewis_weights(with_copy, p, tol=1e-9)
    exact = mpmath_weights(X, p, found.weights)
    assert relative_error(found.weights, exact) <= found.error_bound <= 1e-9
    for tol in 0.5, 1e-2, 1e-4, 1e-6:
        found = lewis_weights(with_copy, p, tol=tol)
        assert relative_error(found.weights, exact) <= found.error_bound <= tol


@pytest.mark.parametrize("seed", range(4))
def test_gaps_hold_against_mpmath(any_size, never_dense, seed):
    rng = np.random.default_rng(seed)
    stamps = 1.7e9 + 3e6 * rng.random(60)
    X = np.column_stack([dummies(skewed_codes(rng, 60, 9)).toarray(), stamps])
    X, y = X * 10.0 ** rng.uniform(-150, 140, 10), rng.normal(size=60) + stamps / 1e6
    model = LpRegressor(fit_intercept=False).fit(sparse.csr_array(X), y)
    with mpmath.workdps(60):
        A, b = mpmath.matrix(X.tolist()), mpmath.matrix(y)
        scaled = A * mpmath.diag(1 / np.abs(X).max(axis=0))
        best = mpmath.norm(
            b - scaled * mpmath.lu_solve(scaled.T * scaled, scaled.T * b)
        )
        excess = mpmath.norm(b - A * mpmath.matrix(model.coef_)) / best - 1
    assert 0 <= excess <= model.dual_gap_ <= 1e-8
