"""Weights of many dense columns, and the products that they are computed with."""

import warnings

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from sklearn_lewis import LewisWeightSampler, lewis_weights
from sklearn_lewis._linalg import (
    Precision,
    TriangularMap,
    as_triangular,
    find_dense_basis,
)
from sklearn_lewis._linalg.dense import _triangular
from sklearn_lewis._rows import Chunk, MemoryRows
from sklearn_lewis._weights import _solve, _wide
from tests.reference import orthonormal_in_mpmath, plain_weights, relative_error
from tests.tables import ill_conditioned


@pytest.fixture
def few_columns_are_wide(monkeypatch):
    """Take the same path with matrices that mpmath can handle."""
    monkeypatch.setattr(_solve, "_WIDE_RANK", 2)
    monkeypatch.setattr(_triangular, "_BLOCK_COLUMNS", 3)


@pytest.fixture
def no_handover(monkeypatch):
    monkeypatch.setattr(_solve, "sampled_newton", lambda *_: pytest.fail("handed over"))


@pytest.fixture(autouse=True)
def one_thread():
    with threadpool_limits(1):  # The plain loop is many times as fast.
        yield


def heavy_tailed():
    return np.random.default_rng(0).standard_t(3, (300, 104))


@pytest.mark.usefixtures("few_columns_are_wide")
@pytest.mark.parametrize("condition", [1, 1e4, 1e7, 1e11])
def test_the_bound_holds_against_mpmath_at_every_stop(condition):
    X = ill_conditioned(condition, (80, 8))
    Q = orthonormal_in_mpmath(X)
    for p in 0.5, 1, 4, 16:
        exact = plain_weights(Q, p)
        for stop in {"max_iter": 3}, {"tol": 0.5}, {"tol": 1e-4}, {"tol": 1e-17}, {}:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = lewis_weights(X, p, **stop)
            assert relative_error(result.weights, exact) <= result.error_bound
            assert len(caught) == (not result.converged)
            assert result.weights.sum() == pytest.approx(8, rel=1e-12)
        assert result.converged


@pytest.mark.usefixtures("few_columns_are_wide")
@pytest.mark.parametrize("is_whole", [False, True])
@pytest.mark.parametrize("precision", [Precision.DOUBLE, Precision.SPLIT])
def test_no_row_rounds_by_more_than_its_bound(precision, is_whole):
    X = ill_conditioned(1e5, (60, 8)) * 1e6
    X = (np.rint(X) if is_whole else X) * 2.0 ** np.arange(-40, 40, 10)
    in_basis = TriangularMap(
        as_triangular(find_dense_basis(MemoryRows.of(X))), precision
    )
    with mpmath.workdps(60):
        exact = mpmath.matrix(X.tolist()) * mpmath.matrix(in_basis.basis.head.tolist())
        errors = np.array((mpmath.matrix(in_basis(Chunk(X))) - exact).tolist(), float)
    shares = np.linalg.norm(errors, axis=1) / np.linalg.norm(in_basis(Chunk(X)), axis=1)
    assert shares.max() <= in_basis.rounding
    assert (in_basis.rounding < 1e-15) == (precision is Precision.SPLIT)


@pytest.mark.usefixtures("no_handover")
@pytest.mark.parametrize("p", [0.5, 1, 4, 16])
def test_weights_are_those_of_the_plain_loop(monkeypatch, p):
    monkeypatch.setattr(_wide, "_HIGH_LEVERAGE", np.inf)
    X = heavy_tailed()
    result = lewis_weights(X, p)
    assert relative_error(result.weights, plain_weights(X, p)) <= result.error_bound


def test_with_weights_near_one_the_general_solver_finds_the_last_digits(capsys):
    X = heavy_tailed()
    result = lewis_weights(X, 16, verbose=1)
    printed = capsys.readouterr().out
    assert printed.index("on wide rows") < printed.index("Newton's method on samples")
    assert relative_error(result.weights, plain_weights(X, 16)) <= result.error_bound


@pytest.mark.usefixtures("few_columns_are_wide", "no_handover")
@pytest.mark.parametrize("is_sorted", [False, True])
def test_light_rows_are_skipped_and_yet_get_their_weights(monkeypatch, is_sorted):
    monkeypatch.setattr(_solve, "_WIDE_ROWS_PER_ENTRY", np.inf)
    rng, counts, logs = np.random.default_rng(0), [], _wide.rows_and_logs
    X = rng.standard_normal((40_000, 12))
    lengths = np.where(rng.random(len(X)) < 0.1, 1, 0.05)
    X *= (np.sort(lengths) if is_sorted else lengths)[:, None]
    monkeypatch.setattr(
        _wide, "rows_and_logs", lambda c, f: counts.append(len(c)) or logs(c, f)
    )
    result = lewis_weights(X, 8)
    assert sum(counts) < result.n_iter * len(X) / 2
    assert relative_error(result.weights, plain_weights(X, 8)) <= result.error_bound


@pytest.mark.usefixtures("no_handover")
@pytest.mark.parametrize("p", [1, 4])
@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_zeros_repeats_scales_and_sample_weights(p, scale):
    X, rng = heavy_tailed(), np.random.default_rng(1)
    weights = rng.lognormal(10, 1, len(X))
    weights[:5], X[5], X[6] = 0, 0, X[6] * 1e-30
    messy = np.column_stack([X[:, :3], np.zeros(len(X)), X]) * scale
    found = lewis_weights(messy, p, sample_weight=weights).weights
    expected = plain_weights((X * weights[:, None] ** (1 / p))[6:], p)
    assert_allclose(found, np.r_[np.zeros(6), expected], rtol=1e-8)


def test_rows_of_huge_weight_take_their_directions_from_the_rest():
    X, weights = heavy_tailed()[:200], np.ones(200)
    weights[:50] = 1e11
    result = lewis_weights(X, 1, sample_weight=weights)
    assert_allclose(result.weights[:50], 1, rtol=1e-8)  # Each has its own direction.
    rest = X[50:] @ np.linalg.svd(X[:50])[2][50:].T
    assert_allclose(result.weights[50:], plain_weights(rest, 1), rtol=1e-7)


def test_the_sampler_has_the_basis_of_those_weights():
    X = heavy_tailed().astype(np.float32)
    sampler = LewisWeightSampler(3, fit_intercept=True, unit_scale=False).fit(X)
    lengths = np.linalg.norm(sampler.transform(X), axis=1)
    assert_allclose(lengths**3, sampler.weights_, rtol=1e-9)
