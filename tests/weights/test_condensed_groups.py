"""Block weights of groups that are large enough to be condensed."""

import warnings
from functools import cache

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from sklearn_lewis import lewis_weights
from sklearn_lewis._rows import MemoryRows, _group_grams
from tests.group_tables import KINDS, exact_block_weights, group_table
from tests.reference import plain_weights, relative_error


@cache
def exact(kind, p):
    return exact_block_weights(*group_table(kind), p)


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 4, 16])
@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_holds_against_mpmath_at_every_stop(kind, p):
    X, weights, groups = group_table(kind)
    for stop in {"max_iter": 1}, {"tol": 0.5}, {"tol": 1e-4}, {"tol": 1e-17}, {}:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = lewis_weights(X, p, groups=groups, sample_weight=weights, **stop)
        assert relative_error(result.weights, exact(kind, p)) <= result.error_bound
        assert len(caught) == (not result.converged)
    assert result.converged


@pytest.mark.parametrize("p", [0.5, 1, 4, 16, 100])
@pytest.mark.parametrize("kind", ["plain", "unequal sizes", "flat groups"])
def test_one_pass_solves_and_a_second_proves(kind, p):
    X, _, groups = group_table(kind)
    assert lewis_weights(X, p, groups=groups).n_iter == 2


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array])
def test_each_gram_matrix_is_that_of_its_group(monkeypatch, form):
    monkeypatch.setattr(_group_grams, "_SLAB_FLOATS", 7000)
    monkeypatch.setattr(_group_grams, "_TASK_FLOATS", 1800)
    X, _, groups = group_table("unequal sizes")
    rows = MemoryRows.of(X, groups)
    rows.whole = type(rows.whole)(form(X), groups=groups)
    grams = rows.group_grams(lambda chunk: chunk.dense(), 3)
    expected = [X[groups == group].T @ X[groups == group] for group in range(7)]
    assert_allclose(grams.matrices(slice(None)), expected, rtol=1e-11)


def test_partitions_add_up():
    X, weights, groups = group_table("sample weights")
    lazy = da.from_array(X, chunks=(100, -1))
    result = lewis_weights(lazy, 4, groups=groups, sample_weight=weights)
    error = relative_error(result.weights, exact("sample weights", 4))
    assert error <= result.error_bound <= 1e-8
    assert result.n_iter == 2


@pytest.mark.parametrize("p", [1, 4])
def test_a_group_of_zeros_gets_0_and_a_tiny_one_its_own_weight(p):
    X, _, groups = group_table("plain")
    others = plain_weights(X[groups > 0], p, groups[groups > 0])
    results = [
        lewis_weights(X * np.where(groups, 1, size)[:, None], p, groups=groups)
        for size in (0, 1e-40 ** (4 / p), 1e-50 ** (4 / p))
    ]
    for result in results:
        assert_allclose(result.weights[1:], others, rtol=1e-8)
    zero, small, smaller = (result.weights[0] for result in results)
    assert (zero, smaller / small) == (0, pytest.approx(1e-40, rel=1e-7, abs=0))


@pytest.mark.parametrize("kind", ["plain", "unequal sizes", "flat groups"])
def test_at_p_2_the_sensitivity_is_the_top_eigenvalue(kind):
    X, _, groups = group_table(kind)
    Q = np.linalg.qr(X)[0]
    tops = [np.linalg.norm(Q[groups == group], 2) ** 2 for group in range(7)]
    lower, upper = lewis_weights(X, 2, groups=groups).sensitivity_bounds.T
    assert np.all((lower <= tops) & (tops <= upper) & (upper <= lower * (1 + 1e-8)))
