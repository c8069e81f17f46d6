"""Seeded random problems, checked against identities that the exact weights obey."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_lewis import lewis_weights, sensitivities

pytestmark = pytest.mark.parametrize("seed", range(16))


def random_problem(seed):
    """Return a generator, a matrix of known rank, that rank, and p."""
    rng = np.random.default_rng(seed)
    rank, p = rng.integers(1, 7), [0.5, 1, 1.5, 2, 3, 6, 20, 100][seed % 8]
    X = rng.standard_t(3, size=(rng.choice([12, 80, 5000]), rank))
    X = np.column_stack([X, X[:, : rng.integers(3)]])
    X[rng.integers(len(X))] = 0
    return rng, X, rank, p


def assert_same_weights(actual, expected):
    assert_allclose(actual, expected, rtol=3e-8, atol=1e-300)


def test_weights_sum_to_the_rank(seed):
    rng, X, rank, p = random_problem(seed)
    for groups in (None, rng.integers(len(X) // 3, size=len(X))):
        result = lewis_weights(X, p, groups=groups)
        assert result.rank == rank
        assert result.weights.sum() == pytest.approx(rank, rel=1e-12)


def test_a_change_of_basis_changes_nothing(seed):
    rng, X, _, p = random_problem(seed)
    n = X.shape[1]
    T = np.linalg.qr(rng.standard_normal((n, n)))[0] * 10 ** rng.uniform(-99, 99, n)
    assert_same_weights(lewis_weights(X @ T, p).weights, lewis_weights(X, p).weights)


def test_weights_follow_a_permutation(seed):
    rng, X, _, p = random_problem(seed)
    order, groups = rng.permutation(len(X)), rng.integers(9, size=len(X))
    assert_same_weights(
        lewis_weights(X[order], p).weights, lewis_weights(X, p).weights[order]
    )
    assert_same_weights(
        lewis_weights(X[order], p, groups=groups[order]).weights,
        lewis_weights(X, p, groups=groups).weights,
    )


def test_integer_weights_act_as_repeats(seed):
    rng, X, _, p = random_problem(seed)
    counts = rng.integers(4, size=len(X))
    source = np.repeat(np.arange(len(X)), counts)
    summed = np.bincount(source, lewis_weights(X[source], p).weights, len(X))
    assert_same_weights(lewis_weights(X, p, sample_weight=counts).weights, summed)


def test_a_sample_weight_scales_its_row_in_a_group_too(seed):
    rng, X, _, p = random_problem(seed)
    s, groups = rng.lognormal(size=len(X)), rng.integers(9, size=len(X))
    assert_same_weights(
        lewis_weights(X, p, groups=groups, sample_weight=s).weights,
        lewis_weights(X * s[:, None] ** (1 / p), p, groups=groups).weights,
    )


def test_groups_of_one_row_equal_no_groups(seed):
    rng, X, _, p = random_problem(seed)
    labels = rng.permutation(len(X))
    grouped, plain = lewis_weights(X, p, groups=labels), lewis_weights(X, p)
    assert_array_equal(grouped.groups, np.arange(len(X)))
    assert_same_weights(grouped.weights[labels], plain.weights)
    assert_allclose(
        grouped.sensitivity_bounds[labels], plain.sensitivity_bounds, 1e-7, 1e-300
    )


def test_bounds_contain_the_exact_sensitivities(seed):
    _, X, _, p = random_problem(seed)
    X, p = X[:25], max(p, 1)
    low, high = lewis_weights(X, p).sensitivity_bounds.T
    exact = sensitivities(X, p)
    assert np.all((low <= exact * (1 + 2e-8)) & (exact <= high) & (high <= 1))
    assert_array_equal(high > 0, X.any(axis=1))


@pytest.mark.parametrize("grouped", [False, True])
def test_bounds_contain_sensitivities_found_by_brute_force(seed, grouped):
    rng, _, _, p = random_problem(seed)
    X = rng.standard_t(3, size=(12, 2))
    codes = rng.permutation(12) % (5 if grouped else 12)
    # In the plane, all directions can be tried. Cusps lie at right angles to a row.
    angles = np.r_[np.linspace(0, np.pi, 20_000), np.arctan2(X[:, 0], -X[:, 1])]
    squares = (
        np.eye(codes.max() + 1)[codes].T @ (X @ [np.cos(angles), np.sin(angles)]) ** 2
    )
    losses = (squares / squares.max(axis=0)) ** (p / 2)
    found = (losses / losses.sum(axis=0)).max(axis=1)
    for tol in (1e-8, 0.5):
        low, high = lewis_weights(X, p, groups=codes, tol=tol).sensitivity_bounds.T
        assert np.all((low <= found * 1.01) & (found <= high))
