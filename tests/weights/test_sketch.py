"""Weights that a sketch estimates, beside a plain loop or a closed form."""

import math
import pickle
import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from sklearn_lewis import (
    LewisClassifier,
    LewisRegressor,
    LewisWeightSampler,
    lewis_weights,
)
from sklearn_lewis._weights import _sketch
from tests.reference import plain_weights, with_ones
from tests.tables import dummies, skewed_codes


def sketch(X, p=2, **options):
    return lewis_weights(X, p, **{"solver": "sketch", "random_state": 0} | options)


def sampler(p=2, **options):
    return LewisWeightSampler(p, solver="sketch", random_state=0, **options)


def uneven_rows(n_rows=1500, n_columns=80):
    rng = np.random.default_rng(0)
    X = rng.standard_t(4, (n_rows, n_columns)) * rng.lognormal(0, 0.7, (n_rows, 1))
    return X * np.logspace(-2, 1, n_columns)


def blocks(n_copies=150, n_columns=24):
    """Return copies of one small matrix along a diagonal, and that matrix.

    The weights of each copy are those of the small matrix alone.
    """
    block = uneven_rows(70, n_columns)
    block *= np.random.default_rng(1).random(block.shape) < 0.2
    block = np.vstack([block[block.any(axis=1)], np.diag(np.abs(block).max(axis=0))])
    return sparse.csr_array(sparse.block_diag([block] * n_copies)), block


def assert_within_a_factor_of_2(estimates, exact, share=0.99):
    errors = np.abs(np.log(np.asarray(estimates) / exact))
    assert np.mean(errors < np.log(2)) >= share
    assert errors.max() < np.log(4)


@pytest.mark.parametrize("alpha", [0, 100])
@pytest.mark.parametrize("p", [0.3, 1, 2, 4, 8])
def test_dense_rows(p, alpha):
    X = uneven_rows()
    result, exact = sketch(X, p, alpha=alpha), plain_weights(X, p, alpha=alpha)
    assert_within_a_factor_of_2(result.weights, exact)
    assert_allclose(result.weights.sum(), exact.sum(), rtol=0.1)


@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize("p", [1, 2, 4])
def test_thousands_of_sparse_columns(p, alpha, capsys):
    X, block = blocks()
    result = sketch(X, p, alpha=alpha, verbose=1)
    exact = np.tile(plain_weights(block, p, alpha=alpha), 150)
    assert_within_a_factor_of_2(result.weights, exact)
    assert_allclose(result.weights.sum(), exact.sum(), rtol=0.1)
    lines = capsys.readouterr().out.splitlines()
    assert "conjugate gradients" in lines[0]
    assert len(lines) == result.n_iter


@pytest.mark.parametrize("p", [1, 2, 4])
@pytest.mark.parametrize("is_wide", [False, True])
def test_groups_and_sample_weights(is_wide, p):
    X, block = blocks(150 if is_wide else 4)
    rng, n_copies = np.random.default_rng(2), X.shape[0] // len(block)
    codes, weights = np.arange(len(block)) // 3, rng.lognormal(0, 1.5, len(block))
    groups = (codes + 100 * np.arange(n_copies)[:, None]).ravel()
    options = {"sample_weight": np.tile(weights, n_copies), "alpha": 1}
    scaled = block * weights[:, None] ** (1 / p)
    for own, given in (None, None), (codes, groups):
        exact = np.tile(plain_weights(scaled, p, own, alpha=1), n_copies)
        assert_within_a_factor_of_2(
            sketch(X, p, groups=given, **options).weights, exact
        )


def test_a_category_of_more_levels_than_any_square_could_hold():
    codes = skewed_codes(np.random.default_rng(0), 60_000, 30_000)
    X = sparse.hstack([dummies(codes)] * 2)  # Twice, so no set of levels covers it.
    with pytest.raises(ValueError, match='solver="sketch"'):
        lewis_weights(X, 2)
    exact = 2 / (2 * np.bincount(codes) + 3)[codes]
    assert_within_a_factor_of_2(sketch(X, alpha=3).weights, exact)


def test_few_dense_rows_of_many_columns():
    X = (
        np.random.default_rng(0).normal(size=(60, 3200))
        * np.logspace(-2, 0, 60)[:, None]
    )
    kernel = X @ X.T
    exact = np.diag(np.linalg.solve(kernel + 30 * np.eye(60), kernel))
    assert_within_a_factor_of_2(sketch(X, alpha=30).weights, exact)


@pytest.mark.parametrize("p", [1, 2, 4])
def test_rows_that_alone_carry_a_direction_keep_their_weight(p):
    rng = np.random.default_rng(0)
    X = np.column_stack([uneven_rows(4000, 40), np.eye(4000, 300)])
    weights = sketch(X @ rng.normal(size=(340, 340)), p).weights
    assert 0.4 < weights[:300].min() <= weights.max() <= 1


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_dependent_and_empty_columns_add_nothing(dtype):
    X = uneven_rows()
    mixed = X @ np.random.default_rng(0).normal(size=(80, 50))
    result = sketch(np.c_[mixed, np.zeros(len(X)), X].astype(dtype), 3)
    assert_within_a_factor_of_2(result.weights, plain_weights(X, 3))
    assert result.rank == math.ceil(result.weights.sum()) == 80


def test_directions_that_a_gram_matrix_loses_are_kept():
    years = np.random.default_rng(0).uniform(2000, 2020, 2000)
    result = sketch(np.vander(years, 5))
    exact = plain_weights(np.vander(years - 2010, 5), 2)
    assert_allclose(result.weights, exact, rtol=0.1)
    assert result.rank == 5


@pytest.mark.parametrize(
    ("scale", "dtype"), [(1e-200, float), (1e200, float), (1e35, "f4"), (1e-25, "f4")]
)
def test_the_scale_of_the_columns_does_not_matter(scale, dtype):
    for X in uneven_rows(), blocks()[0]:
        found = sketch((X * scale).astype(dtype), 1).weights
        assert_allclose(found, sketch(X, 1).weights, rtol=0.05)


@pytest.mark.parametrize("p", [1, 4])
def test_rows_of_zeros_and_of_no_weight_get_zero(p):
    X, weights = uneven_rows(), np.ones(1500)
    X[0], X[1], weights[1] = 0, 1e30, 0
    found = sketch(X, p, sample_weight=weights).weights
    assert_array_equal(found[:2], 0)
    assert_within_a_factor_of_2(found[2:], plain_weights(X[2:], p))
    for empty in 0 * X, sparse.csr_array((9, 20_000)):
        for alpha in 0, 1:
            result = sketch(empty, p, alpha=alpha)
            assert result.rank == result.weights.max() == 0


def test_a_sketch_claims_no_proof():
    result = sketch(uneven_rows(), 3, tol=1e-300)
    assert (result.error_bound, result.converged) == (np.inf, False)
    assert_array_equal(result.sensitivity_bounds, [[0, 1]] * 1500)
    assert lewis_weights(uneven_rows(), 3, n_probes=4).converged


def test_the_seed_and_the_number_of_probes():
    X = uneven_rows()
    exact, first = plain_weights(X, 2), sketch(X).weights
    assert_array_equal(sketch(X).weights, first)
    assert not np.allclose(sketch(X, random_state=1).weights, first, rtol=0.01)
    errors = [
        np.std(np.log(sketch(X, n_probes=k).weights / exact)) for k in (4, 16, 99)
    ]
    assert errors[0] > 1.5 * errors[1] > 3 * errors[2]
    assert np.all(sketch(X, n_probes=1).weights > 0)


def test_every_container_gives_the_same_weights(tmp_path):
    X = uneven_rows()
    np.save(tmp_path / "X.npy", X)
    expected = sketch(X, 3, alpha=1).weights
    for same in (
        np.load(tmp_path / "X.npy", mmap_mode="r"),
        pd.DataFrame(X),
        sparse.csc_array(X),
        X.astype(np.float32),
        da.from_array(X, (400, -1)),
    ):
        assert_allclose(sketch(same, 3, alpha=1).weights, expected, rtol=1e-3)


def test_dask_rows_of_many_columns_and_in_groups():
    X = blocks(30, 110)[0][:2000]
    options = {"alpha": 10, "groups": np.arange(2000) // 2}
    lazy = sketch(da.from_array(X.toarray(), (700, -1)), **options)
    assert_allclose(lazy.weights, sketch(X, **options).weights, rtol=0.02)


def test_float32_is_not_copied():
    X = np.random.default_rng(0).standard_normal((100_000, 200), dtype=np.float32)
    tracemalloc.start()
    sketch(X, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2


@pytest.mark.parametrize("p", [1, 4])
@pytest.mark.parametrize("is_wide", [False, True])
def test_a_sampler_resamples_transforms_and_scores(is_wide, p):
    X = blocks()[0] if is_wide else uneven_rows()
    fitted = sampler(
        p, alpha=1, n_samples=0.6, n_probes=200, fit_intercept=True, unit_scale=False
    )
    fitted = pickle.loads(pickle.dumps(fitted.fit(X)))
    assert fitted.components_.shape == (200, X.shape[1] + 1)
    assert fitted.rank_ == math.ceil(fitted.weights_.sum())
    assert len(fitted.get_feature_names_out()) == 200

    some = X[:50].toarray() if is_wide else X[:50]
    projected = fitted.transform(X[:50])
    assert_allclose(projected, with_ones(some) @ fitted.components_.T, atol=1e-12)
    lengths = np.minimum(np.linalg.norm(projected, axis=1) ** p, 1)
    assert_allclose(fitted.weights_[:50], lengths, rtol=1e-6)
    assert_allclose(fitted.score_samples(X[:50]), lengths, rtol=1e-6)
    assert fitted.resample(X)[0].shape == (round(0.6 * X.shape[0]), X.shape[1])


def test_new_rows_score_near_their_true_weight_or_1_outside_the_row_space():
    X = uneven_rows(2000)
    seen, new = np.split(np.c_[X, X[:, 0] - X[:, 1], np.zeros(2000)], [1500])
    fitted = sampler().fit(seen)
    exact = np.sum(np.linalg.lstsq(seen.T, new.T, rcond=1e-10)[0] ** 2, axis=0)
    assert_within_a_factor_of_2(fitted.score_samples(new), np.minimum(exact, 1))
    assert_array_equal(fitted.score_samples(seen[0] + np.eye(82)[-2:] / 1e3), 1)


def test_a_target_and_an_intercept_are_not_penalised():
    X = uneven_rows()
    y = np.sin(np.arange(1500.0)) / 1e3
    fitted = sampler(alpha=1e5, fit_intercept=True, use_target=True, unit_scale=True)
    exact = plain_weights(np.c_[with_ones(X), y], 2, None, 1e5, n_penalised=80)
    assert_within_a_factor_of_2(fitted.fit(X, y).weights_, exact)
    assert_allclose(np.mean(fitted.transform(X) ** 2), 1)


@pytest.mark.slow
@pytest.mark.parametrize("form", [sparse.csr_array, np.array])
@pytest.mark.parametrize("p", [1, 2, 4])
def test_a_year_and_a_shifted_target_are_not_lost_among_many_columns(
    p, form, monkeypatch
):
    monkeypatch.setattr(_sketch, "_MANY_COLUMNS", np.inf)  # The empty ones stay.
    rng = np.random.default_rng(0)
    words = np.c_[rng.random((300, 60)) < 0.1, np.zeros((300, 3000))]
    years, y = rng.integers(2020, 2024, 300), rng.normal(size=300)
    years[0], y[1] = 1990, 50
    fitted = sampler(p, alpha=100, fit_intercept=True, use_target=True)
    fitted.fit(form(np.c_[words, years]), y + 1e6)
    exact = plain_weights(
        np.c_[with_ones(np.c_[words[:, :60], years]), y], p, None, 100, 61
    )
    assert_within_a_factor_of_2(fitted.weights_, exact)
    assert fitted.weights_[:2].min() > 0.4
    with pytest.warns(ConvergenceWarning, match="columns 3060 are nearly constant"):
        sketch(form(with_ones(np.c_[words, years])), p, alpha=1)


@pytest.mark.parametrize(("p", "alpha"), [(0.1, 1e8), (0.5, 1e3), (0.5, 1e5), (8, 1e3)])
def test_the_sum_under_a_ridge_at_an_extreme_p(p, alpha):
    X = np.random.default_rng(0).standard_t(3, (300, 20))
    result, exact = sketch(X, p, alpha=alpha), plain_weights(X, p, alpha=alpha)
    assert_allclose(result.weights.sum(), exact.sum(), rtol=0.15)
    assert result.rank <= 20


def test_a_sample_by_estimates_is_unbiased():
    X = uneven_rows(200, 4)
    model = sampler(n_samples=20, n_probes=1)
    losses, totals = np.abs(X[:, -1]), []
    for seed in range(300):
        sample, weights = model.set_params(random_state=seed).fit(X).resample(losses)
        totals.append(sample @ weights)
    assert abs(np.mean(totals) - losses.sum()) < 3 * np.std(totals) / np.sqrt(300)


def test_a_p_too_large_for_the_probes_gets_a_warning():
    with pytest.warns(ConvergenceWarning, match="With 16 probes.*Raise n_probes"):
        sketch(uneven_rows(), 8, n_probes=16)
    with pytest.warns(ConvergenceWarning, match="use a smaller p"):
        assert np.isfinite(sketch(uneven_rows(300, 6), 500).weights).all()


def test_passes_that_run_out_get_a_warning():
    for X in uneven_rows(), blocks()[0]:
        with pytest.warns(ConvergenceWarning, match="after 2 passes. Raise max_iter"):
            assert sketch(X, 8, max_iter=2).n_iter == 2


def test_conjugate_gradients_that_do_not_converge_get_a_warning():
    rng = np.random.default_rng(0)
    rotations = np.linalg.qr(rng.normal(size=(320, 10, 10)))[0]
    X = sparse.block_diag(list(10 ** rng.uniform(-4, 0, (320, 10, 1)) * rotations))
    with pytest.warns(ConvergenceWarning, match=r"not converge.*Give an alpha"):
        sketch(X, n_probes=4)
    with warnings.catch_warnings(action="error"):
        sketch(X, n_probes=4, alpha=0.01)


def leverages(X):
    return np.sum(np.linalg.qr(X.astype(float))[0] ** 2, axis=1)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, da.from_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("code", [-9999, -999_999, 1e9])
@pytest.mark.parametrize("columns", [slice(None), slice(20)])
def test_a_few_huge_rows_do_not_hide_the_others(columns, code, dtype, form):
    X = np.random.default_rng(0).standard_t(5, (2000, 60)).astype(dtype) / 10
    X[:100, columns] = code
    assert_within_a_factor_of_2(sketch(form(X)).weights, leverages(X))


def test_rows_too_huge_for_float64_get_a_warning():
    X = uneven_rows()
    X[:3] = 9.97e36
    with pytest.warns(ConvergenceWarning, match="Replace huge codes"):
        sketch(X)


@pytest.mark.parametrize("size", [1e3, 1e6])
def test_a_few_huge_rows_among_thousands_of_sparse_columns(size):
    X, block = blocks()
    coded = np.vstack([block, np.full(block.shape[1], size)])
    found = sketch(sparse.block_diag([coded, coded, X])).weights
    exact = np.r_[np.tile(leverages(coded), 2), np.tile(leverages(block), 150)]
    assert_within_a_factor_of_2(found, exact)


@pytest.mark.parametrize("p", [1, 2, 4])
@pytest.mark.parametrize("kind", ["reference level", "bridge"])
def test_a_row_that_alone_carries_a_weak_direction_is_found(kind, p):
    rng, n_rows = np.random.default_rng(0), 12_000
    workers, firms = rng.integers(3100, size=n_rows), rng.integers(20, size=n_rows)
    if kind == "bridge":  # The first row alone joins two halves of a network.
        firms = 2 * firms + (workers + (np.arange(n_rows) == 0)) % 2
        X = sparse.hstack([dummies(workers), dummies(firms)])
    else:
        workers = np.append(0, 1 + workers[1:])
        X = sparse.hstack([dummies(workers)[:, 1:], dummies(firms)])
    assert sketch(X, p, n_probes=64).weights[0] > 0.5


@pytest.mark.parametrize(
    "form", [lambda X: X, lambda X: da.from_array(X, (300, -1), asarray=False)]
)
@pytest.mark.parametrize("alpha", [0, 4])
def test_empty_columns_are_left_out_and_still_score_new_rows(alpha, form):
    X, places = sparse.csr_array(uneven_rows(600, 20)), 1000 * np.arange(20)
    hashed = sparse.csr_matrix((X.data, places[X.indices], X.indptr), (600, 20_000))
    fitted = sampler(alpha=alpha, fit_intercept=True).fit(form(hashed))
    exact = plain_weights(with_ones(X.toarray()), 2, None, alpha, n_penalised=20)
    assert_within_a_factor_of_2(fitted.weights_, exact)
    assert_allclose(fitted.score_samples(hashed), fitted.weights_, rtol=1e-6)
    unseen = sparse.csr_array(([0.0, 1], [1, 1], [0, 1, 2]), (2, 20_000))
    without, found = fitted.score_samples(unseen)
    assert found == pytest.approx(without + 1 / alpha if alpha else 1, abs=0.02)


def test_empty_columns_take_no_memory():
    X = sparse.csr_array(uneven_rows(600, 20))
    hashed = sparse.csr_array((X.data, 9000 * X.indices, X.indptr), (600, 2**18))
    tracemalloc.start()
    sketch(hashed, alpha=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6  # One matrix of 64 probes has 134 MB.


def test_a_direction_lost_among_sample_weights_gets_a_warning():
    X = np.r_[np.ones((50, 2)), [[1, 2]]]
    assert sketch(X, sample_weight=[1] * 50 + [1e-15]).weights[-1] > 0.8
    with pytest.warns(ConvergenceWarning, match="sample weights differ so much"):
        sketch(X, sample_weight=[1] * 50 + [1e-40])


@pytest.mark.parametrize(
    ("n_probes", "error"),
    [(0, ValueError), (-3, ValueError), (2.5, TypeError), ("many", TypeError)],
)
def test_a_bad_n_probes_is_refused(n_probes, error):
    with pytest.raises(error, match=r'n_probes must be an integer.*or "auto"'):
        sketch(np.eye(2), n_probes=n_probes)
    with pytest.raises(error, match="n_probes must be"):
        sampler(n_probes=n_probes).fit(np.eye(2))


@pytest.mark.parametrize("wrapper", [LewisRegressor, LewisClassifier])
def test_the_wrappers_refuse_a_sketch(wrapper):
    with pytest.raises(ValueError, match="is for lewis_weights and LewisWeightSampler"):
        wrapper(solver="sketch").fit(np.eye(2), [0, 1])
