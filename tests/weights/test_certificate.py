"""The error bound is never below the true error."""

import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from sklearn_lewis import lewis_weights
from tests.reference import orthonormal_in_mpmath, plain_weights, relative_error
from tests.tables import ill_conditioned


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize(
    ("solver", "p"),
    [
        *[("auto", p) for p in (0.5, 1, 1.9, 3, 10, 40)],
        *[("cohen_peng", p) for p in (0.5, 1.5, 3.7)],
        *[("fixed_point", p) for p in (2.2, 10)],
    ],
)
def test_bound_holds_at_every_stop(solver, p, grouped):
    rng = np.random.default_rng(1)
    X = rng.standard_t(3, size=(3000, 3))
    groups = rng.integers(900, size=len(X)) if grouped else None
    exact, bounds = plain_weights(X, p, groups), []
    stops = [{"tol": tol} for tol in (10, 0.5, 1e-2, 1e-5)]
    for stop in stops + [{"max_iter": n} for n in (1, 2, 3, 5, 20)]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = lewis_weights(X, p, groups=groups, solver=solver, **stop)
        assert relative_error(result.weights, exact) <= result.error_bound
        assert result.converged == (result.error_bound <= stop.get("tol", 1e-8))
        assert len(caught) == (not result.converged)
        assert 1 <= result.n_iter <= stop.get("max_iter", np.inf)
        bounds.append(result.error_bound)
    assert np.isfinite(bounds).sum() >= len(stops)


@pytest.mark.parametrize("condition", [1e4, 1.3e8, 8.6e9, 1e12])
def test_ill_conditioned_family_is_solved_to_1e_8(condition):
    X = ill_conditioned(condition)
    Q = orthonormal_in_mpmath(X)
    for p in (1, 4, 32, 64):
        result = lewis_weights(X, p)
        error = relative_error(result.weights, plain_weights(Q, p))
        assert error <= result.error_bound <= 1e-8
        assert result.rank == 20


@pytest.mark.parametrize("condition", [1, 1e10])
@pytest.mark.parametrize("p", [1, 16])
def test_bound_holds_when_rounding_is_the_limit(p, condition):
    X = ill_conditioned(condition, (40, 5))
    with pytest.warns(ConvergenceWarning, match="Rounding allows no better than"):
        result = lewis_weights(X, p, tol=1e-17)
    error = relative_error(result.weights, plain_weights(orthonormal_in_mpmath(X), p))
    assert error <= result.error_bound < 1e-9
    assert result.n_iter < 30


def test_a_short_run_says_what_it_reached_and_what_to_change():
    X = np.random.default_rng(2).standard_normal((100, 5))
    with pytest.warns(ConvergenceWarning, match=r"after 1 pass.*Raise max_iter") as got:
        lewis_weights(X, 8, max_iter=1)
    assert got[0].filename == __file__


@pytest.mark.slow
@pytest.mark.parametrize("p", [1e-3, 0.05, 1e4, 1e7, 1e15])
def test_extreme_p_gets_the_answer_or_a_warning_and_a_true_bound(p):
    X = np.repeat(np.eye(3), [1, 2, 4], axis=0) @ [[1, 2, 0], [0, 1, 3], [1, 0, 1]]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = lewis_weights(X, p)
    assert [w.category for w in caught] == [ConvergenceWarning] * (not result.converged)
    exact = 1 / np.repeat([1, 2, 4], [1, 2, 4])
    assert relative_error(result.weights, exact) <= result.error_bound


@pytest.mark.slow
@pytest.mark.parametrize("condition", [1, 1e9])
def test_after_a_pilot_one_pass_proves_a_loose_bound(condition):
    X = np.random.default_rng(3).standard_t(4, (25_000, 3))
    X[:, 2], X[:3, 2], X[3] = 0, [1, 2, 3], 0  # A rare direction, and a row of zeros.
    mixing = np.array([[1, 1, 1], [0, 1, 1], [0, 0, 1 / condition]])
    X = np.rint(X * 2**10) @ mixing
    is_row = X.any(axis=1)
    Q = orthonormal_in_mpmath(X[is_row])
    for p in 1, 4:
        result = lewis_weights(X, p, tol=0.5)
        error = relative_error(result.weights[is_row], plain_weights(Q, p))
        assert error <= result.error_bound <= 0.5
        assert (result.n_iter, result.weights[3]) == (1, 0)
