"""`dual_gap_` against the truth in rational arithmetic, on small and awkward tables.

Set LEWIS_DRAWS for a longer run than the default.
"""

import warnings
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from scipy.interpolate import BSpline
from sklearn.exceptions import ConvergenceWarning

from sklearn_lewis import LpRegressor
from sklearn_lewis._linalg import _choice
from sklearn_lewis._regression import _solve
from tests.rational import best_loss, echelon, loss, rational
from tests.reference import highs_fit, with_ones
from tests.seeds import few_then_slow

LOSSES = [(2, 0.5), (1, 0.5), (2, 0.5), (1, 0.9), (np.inf, 0.5)]


@dataclass
class Draw:
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    intercept: bool
    is_sparse: bool
    last_spline: int | None  # The position of a column that makes others add up to 1.


def offsets(rng, n_rows):
    """Return one number or two close ones, far from 0."""
    start = 10 ** rng.uniform(2, 16) + rng.normal(size=n_rows) * 10 ** rng.uniform(0, 4)
    end = start + rng.exponential(size=n_rows) * 10 ** rng.uniform(-1, 3)
    both = np.c_[start, end].round(rng.choice([0, 8]))
    signal = both[:, 1] - both[:, 0]
    return both[:, : rng.integers(1, 3)], signal / (signal.std() or 1)


def powers(rng, n_rows):
    t = rng.uniform(-1, 1, n_rows)
    x = [np.round(2005 + 15 * t), 40.7 + t / 10, 1.7e9 + 1e5 * t, t][rng.integers(4)]
    degree = rng.integers(2, 4 if x.max() > 1e9 else 8)
    return x[:, None] ** np.arange(1, degree + 1), np.sin(4 * t)


def nested_dummies(rng, n_rows):
    codes = rng.integers(6, size=n_rows)
    codes[0] = 6  # A level that is seen once.
    columns = np.c_[np.eye(7)[codes], np.eye(3)[codes // 3]]
    return columns[:, rng.integers(2) :], rng.normal(size=7)[codes]


def splines(rng, n_rows):
    x, knots = rng.beta(2, 2, n_rows), np.r_[0, 0, np.linspace(0, 1, 5), 1, 1]
    return BSpline.design_matrix(x, knots, 2).toarray(), np.cos(5 * x)


def draw(seed):
    rng = np.random.default_rng(seed)
    n_rows, is_sparse = rng.integers(24, 41), rng.random() < 0.4
    kinds = [
        k for k in (offsets, powers, nested_dummies, splines) if rng.random() < 0.35
    ]
    if not kinds or (
        is_sparse and nested_dummies not in kinds and splines not in kinds
    ):
        kinds.append([nested_dummies, splines][rng.integers(2)])
    parts, signals = zip(*(kind(rng, n_rows) for kind in kinds), strict=True)
    X = np.hstack(parts).astype(rng.choice([np.float32, np.float64]))
    y = rng.choice([0, 1, 1], len(kinds)) @ np.array(signals)
    y += rng.normal(size=n_rows) * 10 ** rng.uniform(-3, 0)
    if rng.random() < 0.15:
        y += 10 ** rng.uniform(3, 13)
    if rng.random() < 0.25:
        y[0] = 10 ** rng.uniform(6, 20)
    weights = rng.integers(1, 4, n_rows) if rng.random() < 0.3 else np.ones(n_rows, int)
    last_spline = np.flatnonzero(X.any(axis=0))[-1] if splines in kinds else None
    return Draw(X, y, weights, rng.random() < 0.8, is_sparse, last_spline)


def residuals(model, case):
    coef = rational([*model.coef_, model.intercept_])
    return rational(case.y) - rational(with_ones(case.X)) @ coef


def true_gap(model, case, A):
    """Return norm / best norm - 1, for the best fit on the columns of A."""
    settings = model.p, model.quantile, rational(case.weights)
    r = residuals(model, case)
    is_plain = case.X.dtype == np.float64
    ratio = loss(r, *settings) / best_loss(
        A, rational(case.y) if is_plain else r, *settings
    )
    return np.expm1(np.log1p(float(ratio - 1)) / (2 if model.p == 2 else 1))


@pytest.mark.parametrize("seed", few_then_slow(80))
def test_no_gap_is_below_the_truth_and_no_poor_fit_is_silent(seed, monkeypatch):
    case, (p, quantile) = draw(seed), LOSSES[seed % len(LOSSES)]
    monkeypatch.setattr(_choice, "is_mostly_zeros", lambda rows: case.is_sparse)
    model = LpRegressor(p, quantile=quantile, fit_intercept=case.intercept)
    bases, prove_gap = {}, _solve.prove_gap  # The basis of each gap that was proven.

    def noting_basis(problem, proposal):
        proof = prove_gap(problem, proposal)
        bases[proof.gap] = problem.basis
        return proof

    monkeypatch.setattr(_solve, "prove_gap", noting_basis)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        X = sparse.csr_array(case.X) if case.is_sparse else case.X
        model.fit(X, case.y, case.weights if case.weights.max() > 1 else None)

    if model.dual_gap_ == 0:  # That claims a fit to the last bits of y, and no ratio.
        assert np.all(abs(residuals(model, case)) <= 4 * np.spacing(np.abs(case.y)))
        return
    A = rational(with_ones(case.X) if case.intercept else case.X)
    if model.dual_gap_ < np.inf and model.rank_ < len(echelon(A)[1]):
        if case.X.dtype == np.float32:
            # The gap is about the fits that differ from ours in the kept directions.
            kept = bases[model.dual_gap_].coefficient_matrix()[:-1]
            A = A @ rational(kept)
        else:
            # The one direction that a proof may leave out is that of the last bits by
            # which float64 splines miss a sum of 1.
            assert case.last_spline is not None
            A = np.delete(A, case.last_spline, axis=1)
    truth = true_gap(model, case, A)
    assert truth <= model.dual_gap_
    assert truth <= 1e-6 or caught
    assert model.dual_gap_ > model.tol or not caught


@pytest.mark.parametrize(("p", "quantile"), LOSSES[1:])
def test_the_rational_solvers_agree_with_other_tools(p, quantile):
    rng = np.random.default_rng(0)
    A, y = np.c_[nested_dummies(rng, 30)[0], rng.normal(size=30)], rng.normal(size=30)
    weights = np.ones(30) if p > 1 else rng.integers(1, 4, 30)
    coef = np.linalg.lstsq(A, y, rcond=None)[0]
    if p != 2:
        coef = highs_fit(A, y, p, quantile, weights)
    settings = p, quantile, rational(weights)
    ratio = best_loss(rational(A), rational(y), *settings) / loss(
        rational(y - A @ coef), *settings
    )
    assert abs(ratio - 1) < Fraction(1, 10**10)
