import numpy as np
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from sklearn_lewis._weights import _newton
from sklearn_lewis.design import _optimal, design_path, lewis_design


def variances(X, allocation, codes=None):
    codes = np.arange(len(X)) if codes is None else codes
    triangle = np.linalg.qr(X * np.sqrt(allocation[codes])[:, None], mode="r")
    return np.bincount(codes, (np.linalg.solve(triangle.T, X.T) ** 2).sum(axis=0))


def assert_optimal(X, design, codes=None):
    """Check the equivalence theorem of Kiefer and Wolfowitz."""
    efficiency = X.shape[1] / variances(X, design.allocation, codes).max()
    assert 1 - 1e-8 <= design.efficiency_bound <= efficiency
    assert design.allocation.min() >= 0
    assert design.allocation.sum() == pytest.approx(1, abs=1e-14)


def lobatto_points(degree):
    return np.r_[-1, legendre.Legendre.basis(degree).deriv().roots(), 1]


@pytest.mark.parametrize("degree", [1, 2, 3, 5, 8])
def test_polynomials_are_measured_equally_at_the_lobatto_points(degree):
    points = np.r_[lobatto_points(degree), np.linspace(-0.99, 0.99, 300)]
    design = lewis_design(np.vander(points, degree + 1), np.inf)
    assert_allclose(design.allocation[: degree + 1], 1 / (degree + 1), atol=1e-6)
    assert not design.allocation[degree + 1 :].any()
    assert design.effective_support == pytest.approx(degree + 1)


@pytest.mark.parametrize("degree", [3, 6])
def test_a_fine_grid_in_raw_units_gathers_at_the_lobatto_points(degree):
    t = np.arange(12_001.0)
    design = lewis_design(np.vander(t, degree + 1), np.inf)
    assert_optimal(np.vander(t / 6000 - 1, degree + 1), design)
    for point in 6000 * (1 + lobatto_points(degree)):
        # The efficiency is flat at the optimum: 1e-8 fixes a point to a few steps.
        nearby = design.allocation[np.abs(t - point) < 10].sum()
        assert nearby == pytest.approx(1 / (degree + 1), abs=1e-5)


def test_the_quadratic_on_a_square_has_the_published_shares(quadratic):
    shares = lewis_design(quadratic([-1, 0, 1], [-1, 0, 1]), np.inf).allocation
    corner, edge, centre = 0.1458, 0.0802, 0.0962
    assert_allclose(shares[[0, 1, 4]], [corner, edge, centre], atol=1e-4)


def test_a_quadratic_in_raw_units_uses_three_levels(quadratic):
    ranges = [(150, 200), (1e5, 3e5), (0.001, 0.002)]
    design = lewis_design(quadratic(*(np.linspace(*r, 11) for r in ranges)), np.inf)
    assert_optimal(quadratic(*[np.linspace(-1, 1, 11)] * 3), design)
    used = np.argwhere(design.allocation.reshape(11, 11, 11))
    assert set(used.ravel()) == {0, 5, 10}


def test_an_optimum_that_is_not_unique(quadratic):
    X = quadratic(*[np.linspace(-1, 1, 5)] * 5)
    assert_optimal(X, lewis_design(X, np.inf))


def test_a_category_seen_once_gets_its_full_share():
    categories = np.r_[np.arange(30), np.zeros(5000, int)]
    design = lewis_design(np.eye(30)[categories], np.inf)
    assert_allclose(np.bincount(categories, design.allocation), 1 / 30, rtol=1e-7)


@pytest.mark.parametrize("n_groups", [None, 12, 700])
@pytest.mark.parametrize("direct_floats", [0, 10**7])
def test_both_linear_solvers_reach_the_optimum(monkeypatch, n_groups, direct_floats):
    monkeypatch.setattr(_optimal, "_DIRECT_FLOATS", direct_floats)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 6))
    codes = n_groups and rng.permutation(2000) % n_groups
    assert_optimal(X, lewis_design(X, np.inf, groups=codes), codes)


def test_groups_agree_with_cvxpy():
    cp = pytest.importorskip("cvxpy")
    blocks = np.random.default_rng(1).normal(size=(12, 2, 4))
    shares = cp.Variable(12, nonneg=True)
    information = sum(shares[i] * (block.T @ block) for i, block in enumerate(blocks))
    best = cp.Problem(cp.Maximize(cp.log_det(information)), [cp.sum(shares) == 1])
    best.solve(solver="CLARABEL")
    design = lewis_design(blocks.reshape(24, 4), np.inf, groups=np.arange(24) // 2)
    assert design.log_det == pytest.approx(best.value, abs=1e-5)
    assert_allclose(design.allocation, shares.value, atol=1e-3)


@pytest.mark.parametrize("p", [2.5, 4, 30])
@pytest.mark.parametrize("size", [1, 3])
def test_a_finite_p_is_a_fixed_point_with_a_true_bound(p, size):
    X, codes = np.random.default_rng(2).normal(size=(60, 4)), np.arange(60) // size
    design = lewis_design(X, p, groups=codes if size > 1 else None)
    spread = variances(X, design.allocation, codes)
    expected = (design.allocation * spread) ** (1 - 2 / p)
    assert_allclose(design.allocation, expected / expected.sum(), rtol=1e-6)
    information = X.T @ (X * design.allocation[codes, None])
    assert design.log_det == pytest.approx(np.linalg.slogdet(information)[1])
    assert design.efficiency_bound == pytest.approx(4 / spread.max())
    best = lewis_design(X, np.inf, groups=codes).log_det
    assert design.efficiency_bound <= np.exp((design.log_det - best) / 4) < 1


def test_a_share_survives_where_its_weight_underflows():
    # With one column, the weight is x ** p and the share is x ** (p - 2).
    assert lewis_design([[1], [1e-100]], 4).allocation[1] / 1e-200 == pytest.approx(1)
    share = lewis_design([[1], [0.6]], 1000).allocation[1]
    assert share / 0.6**998 == pytest.approx(1)


def test_tol_decides_how_far_the_solver_goes(capsys):
    X = np.random.default_rng(3).normal(size=(5000, 8))
    passes = []
    for tol in (0.2, 1e-10):
        design = lewis_design(X, np.inf, tol=tol, verbose=1)
        assert 1 - tol <= design.efficiency_bound <= 1
        passes.append(capsys.readouterr().out.count("efficiency gap"))
    assert 0 < passes[0] < passes[1]


@pytest.mark.parametrize("p", [6, np.inf])
def test_a_tol_below_rounding_warns(p):
    X = np.random.default_rng(4).normal(size=(300, 3))
    with pytest.warns(ConvergenceWarning, match="Raise tol") as record:
        design = lewis_design(X, p, tol=1e-17)
    assert record[0].filename == __file__
    assert_allclose(design.allocation, lewis_design(X, p).allocation, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "support", "gain"),
    [
        ("intel", [46.64, 32.26, 26.57, 23.98], [0.497, 0.918, 0.992, 1]),
        ("gulf_2008", [6.83, 5.57, 4.42, 3.92], [0.333, 0.780, 0.969, 1]),
    ],
)
def test_the_paths_of_real_sensors(read_blocks, name, support, gain):
    X, sensors = read_blocks(name)
    path = design_path(X, [4, 16, 64, np.inf], groups=sensors)
    assert_allclose(path.effective_support, support, atol=0.005)
    assert_allclose(path.information_gain, gain, atol=0.0005)


def test_the_intel_optimum_is_that_of_clarabel(read_blocks):
    X, sensors = read_blocks("intel")
    log_det = lewis_design(X, np.inf, groups=sensors).log_det
    assert log_det == pytest.approx(-111.41596, abs=5e-5)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_path_holds_the_designs_in_the_order_asked(n_jobs, capsys):
    X, ps = np.random.default_rng(5).normal(size=(400, 4)), [16, 2, np.inf, 3, 16]
    path = design_path(X, ps, n_jobs=n_jobs, verbose=True)
    designs = [lewis_design(X, p) for p in ps]
    assert_array_equal(path.ps, ps)
    assert_allclose(path.allocations, [d.allocation for d in designs], rtol=1e-7)
    gains = np.array([d.log_det for d in designs]) - designs[1].log_det
    assert_allclose(path.information_gain, gains / gains[2], atol=1e-7)
    assert capsys.readouterr().out.count("effective support") == 4


def test_the_gain_is_one_where_uniform_is_optimal():
    assert_array_equal(design_path(np.eye(3), [2, 5, np.inf]).information_gain, 1)


def test_only_the_cold_start_of_a_path_draws_a_pilot(monkeypatch):
    X, ps, pilot = np.random.default_rng(0).random((25_000, 3)), [], _newton.pilot_basis
    monkeypatch.setattr(
        _newton, "pilot_basis", lambda *given: ps.append(given[2]) or pilot(*given)
    )
    design_path(X, [3, 4, 5], tol=0.1)
    assert ps == [3]
