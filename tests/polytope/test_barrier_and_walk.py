import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from sklearn_lewis.polytope import _walk, dikin_walk, lewis_barrier
from sklearn_lewis.polytope._polytope import make_polytope


def cube(n):
    return np.vstack([np.eye(n), -np.eye(n)]), np.ones(2 * n)


def simplex(n):
    return np.vstack([-np.eye(n), np.ones(n)]), np.append(np.zeros(n), 1)


def random_polytope(m, n):
    """Return A, b and a point inside. The first n + 1 rows bound it."""
    rng = np.random.default_rng(0)
    A = np.vstack([simplex(n)[0], rng.standard_normal((m - n - 1, n))])
    x = rng.standard_normal(n)
    return A, A @ x + rng.uniform(0.5, 2, m), x


def assert_mean(values, expected, largest_error):
    """Compare within 4.5 standard errors, which come from 30 batches of the chain."""
    means = values.reshape(30, -1, *values.shape[1:]).mean(axis=1)
    error = means.std(axis=0, ddof=1) / np.sqrt(30)
    assert np.all(error < largest_error)  # Else a walk that is stuck would pass.
    assert np.all(np.abs(means.mean(axis=0) - expected) < 4.5 * error)


@pytest.mark.parametrize("p", [1, 2, 3.5, 12])
def test_barrier_is_its_definition(p):
    A, b, x = random_polytope(12, 3)
    barrier = lewis_barrier(A, b, x, p=p)
    B = A / (b - A @ x)[:, None] * barrier.weights[:, None] ** (1 / 2 - 1 / p)
    leverage = np.diag(B @ np.linalg.solve(B.T @ B, B.T))
    assert_allclose(barrier.weights, leverage, rtol=1e-9)
    assert barrier.value == pytest.approx(np.linalg.slogdet(B.T @ B)[1] / 2, abs=1e-9)


@pytest.mark.parametrize("shape", [(5, 1), (9, 5), (40, 3)])  # m against n (n + 1) / 2
@pytest.mark.parametrize("p", [None, 0.7, 2, 5, 30])
def test_derivatives_match_finite_differences(shape, p):
    A, b, x = random_polytope(*shape)
    barrier = lewis_barrier(A, b, x, p=p)
    for i, h in enumerate(1e-5 * np.eye(len(x))):
        up, down = lewis_barrier(A, b, x + h, p=p), lewis_barrier(A, b, x - h, p=p)
        slope = (up.value - down.value) / 2e-5
        assert barrier.gradient[i] == pytest.approx(slope, rel=1e-6, abs=1e-7)
        slopes = (up.gradient - down.gradient) / 2e-5
        assert_allclose(barrier.hessian[i], slopes, rtol=1e-5, atol=1e-5)
    assert_array_equal(barrier.hessian, barrier.hessian.T)

    rows = A / (b - A @ x)[:, None]
    metric = rows.T @ (rows * barrier.weights[:, None])
    ratios = np.linalg.eigvals(np.linalg.solve(metric, barrier.hessian)).real
    assert 1 - 1e-8 < ratios.min() <= ratios.max() < 1 + barrier.p + 1e-8


@pytest.mark.parametrize("p", [3, 1000])
def test_barrier_of_a_cube_has_a_closed_form(p):
    x = np.array([0.0, 0.3, -1 + 2.0**-50])
    logs = np.logaddexp(-p * np.log1p(-x), -p * np.log1p(x))
    assert lewis_barrier(*cube(3), x, p=p).value == pytest.approx(logs.sum() / p)


def test_default_p_is_log_m_and_ignores_zero_rows():
    A, b, x = random_polytope(40, 3)
    plain = lewis_barrier(A, b, x)
    padded = lewis_barrier(np.vstack([np.zeros((2, 3)), A]), np.r_[0, 1, b], x)
    assert plain.p == padded.p == pytest.approx(np.log(40))
    assert_allclose(padded.weights, np.r_[0, 0, plain.weights])
    assert_allclose(padded.hessian, plain.hessian)
    assert lewis_barrier(*cube(1), [0]).p == 2


def test_barrier_follows_a_change_of_units():
    A, b, x = random_polytope(15, 3)
    units, row_scale = np.array([1e-150, 1e10, 1e150]), np.logspace(-100, 100, 15)
    plain = lewis_barrier(A, b, x)
    scaled = lewis_barrier(A * units * row_scale[:, None], b * row_scale, x / units)
    assert scaled.value == pytest.approx(plain.value + np.log(1e10))
    assert_allclose(scaled.gradient / units, plain.gradient)
    assert_allclose(scaled.hessian / units / units[:, None], plain.hessian)


def test_barrier_far_from_the_origin_loses_no_digits():
    A, b = np.array([[-3.0, 1], [1, -7], [5, 3]]), np.array([1.0, 1, 1])
    x, shift = np.array([2.0**-7, 3 * 2.0**-7]), np.array([2.0**45, -(2.0**45)])
    far = lewis_barrier(A, b + A @ shift, x + shift)
    assert_allclose(far.hessian, lewis_barrier(A, b, x).hessian, rtol=1e-10)


def test_barrier_within_rounding_of_a_slanted_face():
    barrier = lewis_barrier(*simplex(2), [0.5, 0.5 - 2.0**-54], p=4)
    assert_allclose(barrier.weights, [0.5, 0.5, 1])


def test_barrier_warns_where_rounding_spoils_the_weights():
    with pytest.warns(ConvergenceWarning, match="nearer to 2"):
        lewis_barrier(*cube(2), [0, 0], p=1e9)


def test_a_hessian_too_large_to_hold_is_refused():
    A = np.tile(cube(150)[0], (34, 1))
    with pytest.raises(ValueError, match="order 10,200"):
        lewis_barrier(A, np.ones(len(A)), np.zeros(150))


@pytest.mark.slow
def test_walk_has_the_moments_of_a_cube():
    points = dikin_walk(*cube(3), 21_000, p=4, random_state=0)
    assert np.abs(points).max() < 1
    assert_mean(points, 0, 0.05)
    assert_mean((points**2).mean(axis=1), 1 / 3, 0.01)
    assert_mean(points[:, 0] * points[:, 1], 0, 0.03)


def test_walk_has_the_moments_of_a_simplex():
    points = dikin_walk(*simplex(3), 21_000, random_state=0)
    shares = np.c_[points, 1 - points.sum(axis=1)]  # Dirichlet(1, 1, 1, 1)
    assert shares.min() > 0
    assert_mean(shares, 1 / 4, 0.02)
    assert_mean((shares**2).mean(axis=1), 1 / 10, 0.002)
    assert_mean(shares[:, 0] * shares[:, 1], 1 / 20, 0.005)


@pytest.mark.slow
def test_a_face_repeated_1000_times_neither_biases_nor_stalls_the_walk():
    A = np.vstack([cube(2)[0], np.tile([1.0, 0], (1000, 1))])
    points = dikin_walk(A, np.ones(1004), 4500, random_state=0)
    assert_mean(points, 0, 0.1)
    assert_mean(points**2, 1 / 3, 0.04)
    starts = [dikin_walk(A, np.ones(1004), 1, random_state=s)[0, 0] for s in range(5)]
    assert np.median(starts) > -0.8  # The logarithmic barrier is least at -0.998.


@pytest.mark.parametrize("p", [1.5, 2, 6])
def test_each_step_is_the_metropolis_step_of_the_lewis_metric(p):
    A, b, x = random_polytope(12, 3)
    walk, point = _walk._Walk.begin(make_polytope(A, b, np.full(3, 1e-16)), p, x)

    def metric(x):
        rows, weights = A / (b - A @ x)[:, None], lewis_barrier(A, b, x, p=p).weights
        return rows.T @ (rows * weights[:, None] ** (1 - 2 / p))

    outcomes, here = [], metric(x)
    for seed in range(80):
        assert_allclose(point.basis @ here @ point.basis.T, np.eye(3), atol=2e-4)
        rng = np.random.default_rng(seed)
        noise = rng.standard_normal(3)
        scale = rng.random() * _walk._LONGEST / 3**_walk._SHRINKAGE
        h = scale * noise @ point.basis
        moved = walk.step(point, np.random.default_rng(seed))
        if (A @ (point.x + h) >= b).any():
            assert moved is point
            continue
        there = metric(point.x + h)
        log_ratio = np.log(np.linalg.det(there) / np.linalg.det(here)) / 2
        log_ratio -= h @ (there - here) @ h / (2 * scale**2)
        outcomes.append(log_ratio > -rng.standard_exponential())
        assert (moved is not point) == outcomes[-1]
        point, here = moved, there if outcomes[-1] else here
    assert 5 < sum(outcomes) < len(outcomes) - 5


def test_the_general_solver_takes_over_where_momentum_fails(monkeypatch):
    monkeypatch.setattr(_walk, "_ITERATIONS_PER_ROOT_P", 0)
    columns = np.random.default_rng(0).standard_normal((3, 20)) * 100
    with np.errstate(all="ignore"):
        ((change, distance),) = _walk.refine_basis(columns, 6)
    Y = change @ columns
    assert distance == 0
    assert_allclose((Y * (Y**2).sum(axis=0) ** 2) @ Y.T, np.eye(3), atol=1e-4)


UNITS = np.array([1e150, 1e-150])
THIN = np.array([[1, 1], [1e-9, -1e-9]])
SQUARE, TRIANGLE = cube(2)[0], simplex(2)[0]
# Each is A, b, and a map to where the coordinates average 1/2 or 1/3.
AWKWARD = {
    "columns": (TRIANGLE / UNITS, [0, 0, 1], lambda x: x / UNITS, 1 / 3),
    "one row": ([[-1, 0], [0, -1], 1 / UNITS], [0, 0, 1], lambda x: x / UNITS, 1 / 3),
    "bounds": (SQUARE, np.r_[2 * UNITS, -UNITS], lambda x: x / UNITS - 1, 1 / 2),
    "rows": (TRIANGLE * [[1e-200], [1e200], [1e-9]], [0, 0, 1e-9], lambda x: x, 1 / 3),
    "far": (TRIANGLE, [-1e12, 3e12, 1 - 2e12], lambda x: x - [1e12, -3e12], 1 / 3),
    "thin": (TRIANGLE @ THIN, [0, 0, 1], lambda x: x @ THIN.T, 1 / 3),
    "loose face": ([*TRIANGLE, [1, 2]], [0, 0, 1, 1e30], lambda x: x, 1 / 3),
    "zero rows": ([[0, 0], *TRIANGLE, [0, 0]], [0, 0, 0, 1, 5], lambda x: x, 1 / 3),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_walk_finds_its_way_in_awkward_polytopes(case):
    A, b, standardise, mean = AWKWARD[case]
    points = standardise(dikin_walk(A, b, 3000, random_state=0))
    assert 0 <= points.min() <= points.max() <= 1
    assert_mean(points, mean, 0.05)


def test_walk_starts_at_x0_and_leaves_a_corner():
    points = dikin_walk(*simplex(2), 2000, x0=[1e-9, 1e-9], random_state=0)
    assert points[0].max() < 1e-7
    assert points[-500:].mean() > 0.2


def test_thinning_keeps_every_kth_point():
    every = dikin_walk(*cube(2), 30, random_state=1)
    assert_array_equal(dikin_walk(*cube(2), 10, thin=3, random_state=1), every[2::3])


def test_verbose_reports_ten_times(capsys):
    dikin_walk(*cube(2), 25)
    assert not capsys.readouterr().out
    dikin_walk(*cube(2), 25, verbose=True)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 10
    assert "step 25 of 25" in lines[-1]


def test_inputs_and_the_global_random_state_are_left_alone():
    A, b, x = random_polytope(8, 2)
    for array in (A, b, x):
        array.flags.writeable = False
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    lewis_barrier(A, b, x)
    assert not np.array_equal(dikin_walk(A, b, 50, x0=x), dikin_walk(A, b, 50, x0=x))
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.parametrize("kind", ["int", "float32", "csc", "pandas", "polars", "dask"])
def test_every_container_gives_the_same_answer(kind):
    A, b, x = *simplex(2), np.array([0.25, 0.5])
    if kind in ("pandas", "polars"):
        library = pytest.importorskip(kind)
        given = library.DataFrame(A), library.Series(b), library.Series(x)
    elif kind == "dask":
        given = [pytest.importorskip("dask.array").from_array(v, 2) for v in (A, b, x)]
    elif kind == "csc":
        given = sparse.csc_matrix(A), b[:, None], tuple(x)
    else:
        given = A.astype(kind), b.astype(kind), x.astype(np.float32)
    assert_allclose(lewis_barrier(*given).hessian, lewis_barrier(A, b, x).hessian)
    walked = dikin_walk(*given[:2], 5, x0=given[2], random_state=0)
    assert_allclose(walked, dikin_walk(A, b, 5, x0=x, random_state=0))


@pytest.mark.parametrize(
    ("A", "b", "message"),
    [
        (SQUARE, [1, 1, -2, 1], "empty: .* rows 0, 2"),
        (SQUARE, [1e9, 1, -1e9 - 1e-3, 1], "empty"),
        (TRIANGLE, [0, 0, -1e-100], "empty"),
        ([*SQUARE, [0, 0]], [1, 1, 1, 1, -1], "empty: row 4 of A is zero"),
        (SQUARE, [0, 1, 0, 1], "flat"),
        (TRIANGLE, [0, 0, 0], "flat"),
        ([*TRIANGLE, [-0.1, -0.1]], [0, 0, 1, -0.1], "flat"),
        (SQUARE[:3], [1, 1, 1], r"unbounded.*direction \[ 0\. -1\.\]"),
        ([[1, 1], [-1, -1], [2, 2]], [1, 1, 1], "unbounded.*rank 1"),
        ([[1, 0], [-1, 0], [2, 0]], [1, 1, 1], "unbounded.*rank 1"),
        ([[1, 1], [-1, -1], [1, -1]], [1, 1, 1], "unbounded"),
        (np.zeros((4, 2)), [1, 1, 1, 1], "unbounded"),
        (SQUARE, [1, 1, 1], "b has 3 rows and A has 4"),
        (SQUARE, [1, 1, 1, np.inf], "b contains infinity"),
        (SQUARE * np.nan, [1, 1, 1, 1], "A contains NaN"),
    ],
)
def test_bad_polytopes_are_refused(A, b, message):
    with pytest.raises(ValueError, match=message):
        dikin_walk(A, b, 1)
    with pytest.raises(ValueError, match=message):
        lewis_barrier(A, b, [0, 0])


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([0, 1], "strictly inside.* is 0 in row 1"),
        ([-3, 0], "strictly inside.* is -2 in row 2"),
        ([0, 0, 0], "3 entries and A has 2 columns"),
        ([0, np.nan], "contains NaN"),
    ],
)
def test_bad_points_are_refused(x, message):
    with pytest.raises(ValueError, match=f"^x .*{message}"):
        lewis_barrier(*cube(2), x)
    with pytest.raises(ValueError, match=f"^x0 .*{message}"):
        dikin_walk(*cube(2), 1, x0=x)


@pytest.mark.parametrize(
    "option",
    [{"n_samples": 0}, {"n_samples": 2.5}, {"thin": 0}, {"p": 0}, {"verbose": -1}],
)
def test_bad_options_are_named(option):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(option))} must"):
        dikin_walk(*cube(2), **{"n_samples": 1, **option})
