"""Answers that owe nothing to the package: plain loops, mpmath, HiGHS and CVXPY."""

import warnings

import cvxpy as cp
import mpmath
import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.optimize import linprog


def squared_norms(X, factors, codes, penalty_rows=()):
    """Return each group's squared norm in the basis that whitens the scaled rows."""
    R = np.linalg.qr(np.vstack([X * factors[codes, None], *penalty_rows]), mode="r")
    return np.bincount(codes, (solve_triangular(R, X.T, trans="T") ** 2).sum(axis=0))


def plain_weights(X, p, groups=None, alpha=0, n_penalised=None):
    """Run the paper's Algorithm 1, or Cohen and Peng's loop up to p = 2.

    No row may be zero, and the columns without a penalty must be independent.
    """
    codes = np.arange(len(X))
    if groups is not None:
        codes = np.unique(groups, return_inverse=True)[1]
    log_w = np.full(codes.max() + 1, np.log(X.shape[1] / (codes.max() + 1)))
    n_penalised = (n_penalised or X.shape[1]) if alpha else 0
    penalty_rows = [np.sqrt(alpha) * np.eye(n_penalised, X.shape[1])]
    for _ in range(int(36 * max(p / 2, 2 / p)) + 20):
        factors = np.exp((1 / 2 - 1 / p) * log_w)
        log_q = np.log(squared_norms(X, factors, codes, penalty_rows))
        last = log_w
        log_w = (1 - 2 / p) * log_w + log_q if p > 2 else p / 2 * log_q
        # The error that is left is about this multiple of the step.
        if max(p / 2, 2 / p) * np.abs(log_w - last).max() < 1e-13:
            break
    return np.exp(p / 2 * log_q)


def orthonormal_in_mpmath(X):
    """Return a basis of the columns of X as stored, from 60-digit arithmetic."""
    with mpmath.workdps(60):
        A = mpmath.matrix(X.tolist())
        Q = A * mpmath.inverse(mpmath.cholesky(A.T * A).T)
        return np.array(Q.tolist(), dtype=float)


def ridge_weights_in_mpmath(X, p, alpha):
    """Run the same loop on X as stored, in 80-digit arithmetic."""
    with mpmath.workdps(80):
        A, p = np.vectorize(mpmath.mpf, otypes=[object])(X), mpmath.mpf(p)
        w = np.full(len(X), mpmath.mpf(1))
        for _ in range(int(40 * max(p / 2, 2 / p))):
            gram = mpmath.matrix(((A.T * w ** (1 - 2 / p)) @ A).tolist())
            inverse = mpmath.inverse(gram + alpha * mpmath.eye(X.shape[1]))
            q = ((A @ np.array(inverse.tolist())) * A).sum(axis=1)
            w = w ** (1 - 2 / p) * q if p > 2 else q ** (p / 2)
        return (q ** (p / 2)).astype(float)


def relative_error(weights, exact):
    normal = exact > 1e-300
    return np.abs(weights[normal] / exact[normal] - 1).max()


def with_ones(X):
    return np.column_stack([X, np.ones(len(X))])


def loss_norm(r, p, quantile=0.5, weights=None, groups=None, group_loss="sum"):
    """Return the p-th root of the loss in the docstring of LpRegressor."""
    r = r * _row_factors(len(r), p, weights, groups, group_loss)
    norms = np.abs(r) * np.abs(quantile - (r < 0)) ** (1 / p)
    if groups is not None:
        norms = np.sqrt(np.bincount(groups, r**2))
    return norms.max() * np.linalg.norm(norms / norms.max(), p)


def _row_factors(n_rows, p, weights, groups, group_loss):
    weights = np.ones(n_rows) if weights is None else weights
    factors = (weights > 0) * weights ** (1 / p)
    if group_loss == "mean":
        factors /= np.sqrt(np.bincount(groups, weights > 0).clip(1))[groups]
    return factors


def highs_fit(A, y, p, quantile=0.5, weights=None):
    """Return the coefficients for p = 1 or p = inf, by the simplex method."""
    (m, n), free = A.shape, [(None, None)] * A.shape[1]
    weights = np.ones(m) if weights is None else weights
    if p == 1:
        cost = np.r_[np.zeros(n), quantile * weights, (1 - quantile) * weights]
        equations = sparse.hstack([A, sparse.eye(m), -sparse.eye(m)])
        bounds = free + [(0, None)] * (2 * m)
        result = linprog(cost, A_eq=equations, b_eq=y, bounds=bounds, method="highs-ds")
    else:
        A, y = A[weights > 0], y[weights > 0]
        sides = np.column_stack([np.r_[A, -A], -np.ones(2 * len(y))])
        cost, bounds = np.eye(n + 1)[-1], [*free, (0, None)]
        result = linprog(cost, sides, np.r_[y, -y], bounds=bounds, method="highs-ds")
    assert result.success
    return result.x[:n]


def cvxpy_fit(A, y, p, quantile=0.5, weights=None, groups=None, group_loss="sum"):
    """Return the coefficients from Clarabel, asked for all the digits that it has."""
    coef = cp.Variable(A.shape[1])
    r = cp.multiply(_row_factors(len(y), p, weights, groups, group_loss), y - A @ coef)
    if groups is None:
        norms = cp.maximum(quantile ** (1 / p) * r, -((1 - quantile) ** (1 / p)) * r)
    else:
        norms = cp.hstack([cp.norm(r[groups == g]) for g in np.unique(groups)])
    bound = cp.Variable(norms.shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns when it misses the last digits.
        problem = cp.Problem(cp.Minimize(cp.pnorm(bound, p)), [norms <= bound])
        problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return coef.value
