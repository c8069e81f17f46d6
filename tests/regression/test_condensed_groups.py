"""Exact fits of groups that are large enough to be condensed."""

import numpy as np
import pytest

from sklearn_lewis import LpRegressor
from sklearn_lewis._rows import MemoryRows
from tests.group_tables import KINDS, exact_group_gap, group_table
from tests.reference import cvxpy_fit, loss_norm


def with_target(kind):
    X, weights, groups = group_table(kind)
    noise = np.random.default_rng(0).standard_normal(len(X))
    return X, X @ [1, 2, 3] + noise * np.linalg.norm(X, axis=1), weights, groups


@pytest.mark.parametrize("p", [1, 1.5, 4, 16])
@pytest.mark.parametrize("kind", KINDS[:-1])
def test_the_gap_holds_against_mpmath(kind, p):
    X, y, weights, groups = with_target(kind)
    model = LpRegressor(p, fit_intercept=False).fit(X, y, weights, groups=groups)
    truth = exact_group_gap(X, y, weights, groups, p, model.coef_)
    assert truth <= model.dual_gap_ <= 1e-8


@pytest.mark.parametrize("group_loss", ["sum", "mean"])
@pytest.mark.parametrize("kind", ["plain", "unequal sizes", "sample weights"])
def test_the_worst_group_is_served_as_well_as_by_cvxpy(kind, group_loss):
    X, y, weights, groups = with_target(kind)
    model = LpRegressor(np.inf, group_loss=group_loss, fit_intercept=False)
    model.fit(X, y, weights, groups=groups)
    loss = np.inf, 0.5, weights, groups, group_loss
    best = loss_norm(y - X @ cvxpy_fit(X, y, *loss), *loss)
    assert loss_norm(y - X @ model.coef_, *loss) / best - 1 <= model.dual_gap_ <= 1e-8


@pytest.mark.parametrize("noise", [1, 1e-6])
def test_groups_with_singular_gram_matrices_are_served_as_well_as_by_cvxpy(noise):
    X, _, groups = group_table("plain")
    errors = np.random.default_rng(0).standard_normal(len(X))
    X[groups == 0, 0], X[groups == 1, 1] = 0, X[groups == 1, 2]
    X[groups == 2], errors[groups == 2] = 0, 0
    y = X @ [1, 2, 3] + noise * errors
    model = LpRegressor(np.inf, fit_intercept=False).fit(X, y, groups=groups)
    loss = np.inf, 0.5, None, groups, model.group_loss
    best = noise * loss_norm(errors - X @ cvxpy_fit(X, errors, *loss), *loss)
    assert loss_norm(y - X @ model.coef_, *loss) / best - 1 <= model.dual_gap_ <= 1e-8


def test_a_huge_outlier_in_one_group_costs_the_others_no_digits():
    X, y, _, _ = with_target("plain")
    fits, groups = [], np.arange(len(X)) % 30
    for size in 1e8, 1e12:  # Least squares, where the solver starts, is off by as much.
        y[0] = size
        fits.append(LpRegressor(1).fit(X, y, groups=groups).coef_)
    np.testing.assert_allclose(*fits, rtol=1e-6)


@pytest.mark.parametrize("p", [1, 4, np.inf])
def test_the_reads_of_the_rows_do_not_grow_with_the_steps(monkeypatch, p):
    X, y, _, groups = with_target("plain")
    reads, tasks = [], MemoryRows._tasks
    monkeypatch.setattr(
        MemoryRows, "_tasks", lambda *given: reads.append(1) or tasks(*given)
    )
    LpRegressor(p).fit(X, y, groups=groups)
    assert len(reads) == 4  # For the basis, the scale of y, the start and the proof.
