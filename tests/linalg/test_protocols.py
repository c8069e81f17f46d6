"""The dense and the sparse basis against plain NumPy, through their protocols alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_lewis._linalg import (
    DenseBasis,
    SparseBasis,
    find_fit_basis,
    regularised_cholesky,
    stacked,
)
from sklearn_lewis._rows import Table, as_array, borrowed_threads

RNG = np.random.default_rng(0)


@pytest.fixture(params=[(6, DenseBasis), (90, SparseBasis)], ids=["dense", "sparse"])
def found(request):
    """Return ``[X, 1]`` with all dummies of a category, its basis, and its rows."""
    n_levels, kind = request.param
    X = np.c_[np.eye(n_levels)[np.arange(3000) % n_levels], RNG.normal(size=(3000, 2))]
    table = Table(X, np.full(X.shape[1], 2.0**-52), RNG.normal(size=3000))
    with borrowed_threads():
        space = find_fit_basis(
            table.rows(intercept=True, target=True), 1e-8, by_unit=True
        )
        assert type(space.basis) is kind
        Y = stacked(space.rows.reduce(lambda chunk: [space.basis.block(chunk)]))
        yield np.c_[X, np.ones(3000)], space, Y


def hat_matrix_diagonal(A):
    return np.einsum("ij,ji->i", A, np.linalg.pinv(A, 1e-10))


def test_the_basis_spans_the_columns(found):
    A, space, Y = found
    assert space.basis.rank == A.shape[1] - 1
    assert_allclose(space.basis.leverages(Y), hat_matrix_diagonal(A))
    mapped = A @ space.basis.coefficient_matrix()[:-1]
    assert_allclose(mapped, as_array(Y.to_matrix()), atol=1e-12)
    is_identified = space.basis.is_identified(space.dropped)
    assert np.flatnonzero(is_identified).tolist() == [A.shape[1] - 3, A.shape[1] - 2]


def test_a_step_becomes_the_coefficients_of_weighted_least_squares(found):
    A, space, Y = found
    weights, y = RNG.exponential(size=3000), RNG.normal(size=3000)
    step = Y.gram(weights).factor().solve((weights * y) @ Y)
    coef = -space.basis.moved(np.zeros(A.shape[1] + 1), step)[:-1]
    roots = np.sqrt(weights)
    expected = A @ np.linalg.lstsq(A * roots[:, None], y * roots, rcond=1e-10)[0]
    assert_allclose(Y @ step, expected, atol=1e-9)
    assert_allclose(A @ coef, expected, atol=1e-9)
    forms = weights * Y.forms(Y.gram(weights).factor())
    assert_allclose(forms, hat_matrix_diagonal(A * roots[:, None]), rtol=1e-8)


def test_blocks_are_scaled_cut_and_summed_like_arrays(found):
    _, _, Y = found
    factors, plain = RNG.normal(size=3000), as_array(Y.to_matrix())
    rows = np.r_[0:3000:90, 1:3000:90]  # Two runs, each within one level.
    part, expected = Y.scaled(factors)[rows], (plain * factors[:, None])[rows]
    sums = [expected[:34].sum(axis=0), expected[34:].sum(axis=0)]
    assert_allclose(as_array(part.run_sums(np.array([0, 34])).to_matrix()), sums)
    summed = Y[rows].summed(factors[rows], rows % 90, 2)
    assert_allclose(as_array(summed.to_matrix()), sums)


def test_cholesky_takes_a_matrix_that_rounding_made_indefinite():
    matrix = np.ones((3, 3)) - 1e-13 * np.eye(3)
    upper = regularised_cholesky(matrix, 0.0, least_retry=1e-16)
    assert_allclose(upper.T @ upper, matrix, atol=1e-11)
