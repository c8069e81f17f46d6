import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_lewis import sensitivities
from tests.reference import cvxpy_fit, highs_fit

X = np.random.default_rng(0).standard_t(3, size=(40, 4))


def test_at_two_they_are_the_leverage_scores():
    assert_allclose(sensitivities(X, 2), (np.linalg.qr(X)[0] ** 2).sum(axis=1))


@pytest.mark.parametrize("p", [1, 1.02, 1.5, 6])
def test_they_match_a_general_solver(p):
    rows = [7, 0, 7, -1]
    expected = []
    for row in X[rows]:  # Fix row @ x = 1 by solving for the last coordinate.
        y = X[:, -1] / row[-1]
        A = np.outer(y, row[:-1]) - X[:, :-1]
        residual = y - A @ (highs_fit if p == 1 else cvxpy_fit)(A, y, p)
        expected.append(1 / np.sum(np.abs(residual) ** p))
    assert_allclose(sensitivities(X, p, rows=rows), expected, rtol=1e-7)


@pytest.mark.parametrize("p", [1, 3, 100])
def test_copies_share_and_a_zero_row_has_none(p):
    rows = np.repeat([[1, 1], [0, 0], [1, 2]], [1, 1, 4], axis=0)
    assert_allclose(sensitivities(rows, p), [1, 0, 0.25, 0.25, 0.25, 0.25])


def test_rows_may_be_a_mask_and_must_exist():
    assert sensitivities(X, 3, rows=np.arange(40) == 5) == sensitivities(X, 3, rows=5)
    with pytest.raises(ValueError, match="rows holds 40, but X has 40 rows"):
        sensitivities(X, 3, rows=[40])
    with pytest.raises(ValueError, match=r"of at least 1, got p=0\.5"):
        sensitivities(X, 0.5)


@pytest.mark.parametrize("p", [1, 1.1, 1.5, 2, 3, 4, 40])
def test_a_level_shares_by_the_powers_of_its_rows(p):
    """With one column per level, each row has its share of that column's loss."""
    rng = np.random.default_rng(1)
    levels, sizes = rng.integers(5, size=60), np.exp(rng.normal(size=60))
    powers = sizes**p
    mixed = (np.eye(5)[levels] * sizes[:, None]) @ rng.normal(size=(5, 5))
    expected = powers / np.bincount(levels, powers)[levels]
    assert_allclose(sensitivities(mixed, p), expected, rtol=2e-8)


@pytest.mark.parametrize("p", [1, 2, 4])
def test_a_matrix_of_zeros_has_none(p):
    assert not sensitivities(np.zeros((3, 2)), p).any()
    assert not sensitivities([[0, 0], [1, 2]], p, rows=[0]).any()
    assert sensitivities(X, p, rows=[]).shape == (0,)


@pytest.mark.parametrize("seed", range(3))
def test_a_table_of_ties_matches_a_linear_program(seed):
    """At p = 1, dummies and counts put far more rows on the fit than it needs."""
    rng = np.random.default_rng(seed)
    dummies = np.eye(4)[rng.integers(4, size=150)]
    table = np.c_[dummies, rng.integers(2, size=150), rng.integers(1, 4, size=150)]
    expected = []
    for row in table[:12]:
        y = table[:, -1] / row[-1]
        A = np.outer(y, row[:-1]) - table[:, :-1]
        expected.append(1 / np.abs(y - A @ highs_fit(A, y, 1)).sum())
    assert_allclose(sensitivities(table, 1, rows=range(12)), expected, rtol=2e-8)
