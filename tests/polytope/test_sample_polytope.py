"""Uniform points have the moments that are known in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import Bounds
from sklearn.exceptions import ConvergenceWarning

from sklearn_lewis.polytope import _sample, dikin_walk, sample_polytope

N = 6000


def simplex(n):
    """The equalities, the upper bounds, and each variable's mean and variance."""
    return np.ones((1, n)), np.inf, 1 / n, (n - 1) / (n**2 * (n + 1))


def birkhoff():
    """The 3 x 3 one. Its variance comes from `birkhoff_variance`."""
    sums = np.r_[np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))]
    return sums, np.inf, 1 / 3, None


SHAPES = {
    "simplex": simplex(12),
    "box": (np.empty((0, 7)), 1, 1 / 2, 1 / 12),
    "Birkhoff": birkhoff(),
}


@pytest.fixture(scope="module")
def birkhoff_variance():
    """By rejection from the box of its four free entries."""
    free = np.random.default_rng(0).random((1_000_000, 2, 2))
    is_inside = (
        (free.sum(1) <= 1).all(1) & (free.sum(2) <= 1).all(1) & (free.sum((1, 2)) >= 1)
    )
    return free[is_inside].var()


@pytest.mark.parametrize("form", ["stated", "implied", "repeated face"])
@pytest.mark.parametrize("has_units", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_means_and_variances(shape, has_units, form, birkhoff_variance):
    E, top, mean, variance = SHAPES[shape]
    n, variance = E.shape[1], variance or birkhoff_variance
    units = np.geomspace(1e-6, 1e6, n) if has_units else np.ones(n)
    E, ones = E / units, np.ones(len(E))
    options = {"bounds": np.c_[0 * units, top * units], "random_state": 0}
    A, b = None, None
    if form == "implied":  # No sum is above 1, and their total is not below.
        A, b = np.r_[E, -E.sum(axis=0, keepdims=True)], np.r_[ones, -len(E)]
    else:
        options |= {"A_eq": E, "b_eq": ones}
    if form == "repeated face":
        A, b = np.outer(-np.arange(1, 1001), np.eye(n)[0]), np.zeros(1000)
    points = sample_polytope(A, b, N, **options)
    assert_allclose(points @ E.T, 1, rtol=1e-10)
    points /= units
    assert_allclose(points.mean(axis=0), mean, atol=4.5 * np.sqrt(variance / N))
    assert_allclose(points.var(axis=0), variance, rtol=0.15)


def test_points_are_nearly_independent():
    options = {
        "A_eq": np.ones((1, 20)),
        "b_eq": [1],
        "bounds": (0, None),
        "random_state": 1,
    }
    points = sample_polytope(None, None, N, **options) - 1 / 20
    lags = [np.mean(points[lag:] * points[:-lag]) for lag in range(1, 1100)]
    assert np.abs(lags).max() < 0.12 * points.var()


def test_a_thin_slanted_box_far_from_the_origin():
    rng = np.random.default_rng(2)
    faces = np.linalg.qr(rng.normal(size=(4, 4)))[0] * np.array(
        [[1], [1e2], [1e4], [1]]
    )
    far = faces @ np.full(4, 100.0)
    A, b = sparse.csr_array(np.r_[faces, -faces]), np.r_[far + 1, -far]
    inner = sample_polytope(A, b, N, random_state=0) @ faces.T - far
    assert_allclose(
        [inner.mean(axis=0), inner.var(axis=0)], [[1 / 2] * 4, [1 / 12] * 4], 0.06
    )


@pytest.mark.parametrize("top", [1e8, 1e15, 1e30])
def test_a_huge_bound_changes_nothing(top):
    options = {"bounds": (0, top), "random_state": 0}
    triangle = sample_polytope([[1, 1]], [1], N, **options)
    shares = sample_polytope(None, None, N, A_eq=[[1, 1, 1]], b_eq=[1], **options)
    diamond = sample_polytope(
        [[1, 1], [1, -1], [-1, 1], [-1, -1]],
        [1] * 4,
        N,
        bounds=(-top, top),
        random_state=0,
    )
    assert_allclose([*triangle.var(axis=0), *shares.var(axis=0)], 1 / 18, rtol=0.1)
    assert_allclose(diamond.var(axis=0), 1 / 6, rtol=0.1)


def test_a_tiny_limit_beside_large_ones():
    points = sample_polytope([[-1, 0]], [1e-12], N, bounds=(-5, 1e3), random_state=0)
    assert_allclose(points.mean(axis=0), [500, 497.5], rtol=0.04)


def test_fixed_variables_a_line_and_a_single_point():
    points = sample_polytope(
        None, None, 500, bounds=Bounds([0.1, 0], [0.1, 1]), random_state=0
    )
    assert_array_equal(points[:, 0], 0.1)
    assert abs(points[:, 1].mean() - 0.5) < 0.05
    assert_allclose(
        sample_polytope([[1, 1]], [2], 3, bounds=(1, None)), np.ones((3, 2))
    )
    point = sample_polytope(None, None, 2, A_eq=[[1, 1], [1, -1]], b_eq=[3, 1])
    assert_allclose(point, [[2, 1]] * 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": [[1, 1]], "b": [-1], "bounds": (0, None)}, "empty"),
        ({"bounds": [(0, 1), (2, 1)]}, "empty: variable 1"),
        ({"A_eq": [[1, 1], [1, 1]], "b_eq": [1, 2], "bounds": (0, 5)}, "empty"),
        ({"A": [[0, 0]], "b": [-1], "bounds": (0, 1)}, "empty"),
        ({"A": [[1, 1]], "b": [1]}, "unbounded"),
        (
            {"A_eq": [[1, -1, 0]], "b_eq": [0], "bounds": [(0, None)] * 2 + [(0, 1)]},
            "unbounded",
        ),
        ({"bounds": [(None, None)]}, "unbounded"),
        ({}, "no constraints"),
        ({"A": [[1, 1]]}, "A and b together"),
        ({"A": [[1, 1]], "b": [1], "bounds": [(0, 1)] * 3}, "one for each of the 2"),
        ({"bounds": [(0, np.nan)]}, "NaN"),
    ],
)
def test_bad_polytopes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sample_polytope(**{"A": None, "b": None, "n_samples": 5} | arguments)


def test_chains_that_do_not_agree_give_a_warning(monkeypatch):
    monkeypatch.setattr(_sample, "_MOST_STAGES", 1)
    with pytest.warns(ConvergenceWarning, match="do not agree"):
        sample_polytope(np.ones((1, 40)), [1], 5, bounds=(0, None), random_state=0)


def test_the_walk_leaves_out_a_face_that_is_only_rounding():
    axes = null_space(np.ones((1, 4)))
    A, b = np.r_[-axes, [[1e-16, -2e-16, 1e-16]]], np.r_[np.full(4, 1 / 4), 0]
    with pytest.warns(UserWarning, match=r"Rows \[4\] of A and b are only rounding"):
        points = dikin_walk(A, b, 1000, thin=10, random_state=0)
    assert 0.35 < np.mean(points @ A[4] > 0) < 0.65
