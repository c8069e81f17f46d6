"""The weights against closed forms, plain loops and published figures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_lewis import lewis_weights
from tests.reference import plain_weights, relative_error, with_ones

SOLVERS = [
    *[("auto", p) for p in (0.5, 1, 1.5, 2, 2.5, 4, 16, 64)],
    *[("newton", p) for p in (2.01, 7.3)],
    *[("fixed_point", p) for p in (2.5, 16)],
    *[("cohen_peng", p) for p in (0.5, 1, 2, 3.5)],
]


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize(("solver", "p"), SOLVERS)
def test_every_solver_agrees_with_the_plain_loop(solver, p, grouped):
    rng = np.random.default_rng(0)
    X = rng.standard_t(4, size=(200, 6))
    groups = rng.integers(40, size=200) if grouped else None
    result = lewis_weights(X, p, groups=groups, solver=solver)
    assert result.converged
    error = relative_error(result.weights, plain_weights(X, p, groups))
    assert error <= result.error_bound <= 1e-8


@pytest.mark.parametrize("n_groups", [None, 9, 6000])
@pytest.mark.parametrize("p", [1, 3, 12])
def test_tall_input_agrees_with_the_plain_loop(p, n_groups):
    rng = np.random.default_rng(1)
    X = rng.standard_t(5, size=(40_000, 4))
    groups = n_groups and rng.integers(n_groups, size=len(X))
    result = lewis_weights(X, p, groups=groups)
    error = relative_error(result.weights, plain_weights(X, p, groups))
    assert error <= result.error_bound <= 1e-8


@pytest.mark.parametrize("p", [0.5, 1, 2, 6, 1000])
def test_copies_of_a_row_share_its_weight(p):
    X = np.repeat(np.eye(3), [1, 2, 4], axis=0)
    assert_allclose(lewis_weights(X, p).weights, 1 / np.repeat([1, 2, 4], [1, 2, 4]))


@pytest.mark.parametrize("p", [0.5, 1, 3, 50, 1000])
def test_one_column_gives_each_row_its_share_of_the_norm(p):
    x = np.linspace(0.1, 1, 30)
    weights = lewis_weights(x[:, None], p).weights
    assert_allclose(weights, x**p / np.sum(x**p), rtol=1e-8, atol=1e-307)


@pytest.mark.parametrize(
    ("p", "largest"), [(4, 0.0656462), (16, 0.5294505), (64, 0.5841430)]
)
def test_flights_have_the_reference_weights(flights, p, largest):
    result = lewis_weights(with_ones(flights[0]), p)
    assert result.weights.max() == pytest.approx(largest, abs=6e-8)
    assert result.rank == 23
    assert result.n_iter <= 15


@pytest.mark.parametrize("p", [3, 8, 32, 128])
@pytest.mark.parametrize("kind", ["normal", "t", "uniform", "discrete", "lognormal"])
def test_passes_do_not_grow_with_p(kind, p):
    rng, shape = np.random.default_rng(2), (60_000, 10)
    X = {
        "normal": rng.standard_normal,
        "t": lambda shape: rng.standard_t(3, shape),
        "uniform": rng.random,
        "discrete": lambda shape: rng.poisson(0.3, shape),
        "lognormal": lambda shape: rng.lognormal(size=shape),
    }[kind](shape)
    result = lewis_weights(X, p)
    assert result.converged
    assert result.n_iter <= 15


def test_the_same_input_gives_the_same_bits():
    X = np.random.default_rng(3).standard_normal((50_000, 8))
    assert_array_equal(lewis_weights(X, 9).weights, lewis_weights(X, 9).weights)


def test_the_safeguard_converges_when_newton_steps_are_useless(monkeypatch):
    def useless(model, p, distance):
        return np.diag(np.linspace(1, 3, model.rank)), model

    monkeypatch.setattr("sklearn_lewis._weights._newton.minimize", useless)
    X = np.random.default_rng(4).standard_normal((50, 3))
    result = lewis_weights(X, 6, max_iter=2000)
    assert_allclose(result.weights, plain_weights(X, 6), rtol=1e-8)


@pytest.mark.parametrize("p", [0.5, 1, 3, 50])
@pytest.mark.parametrize("seed", range(4))
def test_rare_levels_share_a_weight_of_one_each(p, seed):
    levels = np.random.default_rng(seed).geometric(0.7, 40_000)
    result = lewis_weights(np.eye(levels.max() + 1)[levels], p)
    assert relative_error(result.weights, 1 / np.bincount(levels)[levels]) < 1e-8


@pytest.mark.parametrize("p", [1, 6])
def test_groups_keep_their_weights_when_columns_nearly_repeat(p):
    X = np.random.default_rng(0).integers(-9, 10, (600, 3)).astype(float)
    groups = np.arange(600) % 40
    sheared = X @ [[1, 1, 1], [0, 2.0**-34, 0], [0, 0, 2.0**-20]]  # Exactly.
    found = lewis_weights(sheared, p, groups=groups)
    assert found.converged
    assert_allclose(found.weights, lewis_weights(X, p, groups=groups).weights, 2e-8)
