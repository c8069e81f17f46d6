"""The solver "fixed_point" against a direct transcription of Algorithm 1."""

import math
from itertools import islice, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import rel_entr
from sklearn.exceptions import ConvergenceWarning

from sklearn_lewis import lewis_weights
from sklearn_lewis._linalg import find_dense_basis
from sklearn_lewis._rows import MemoryRows, borrowed_threads
from sklearn_lewis._weights import WeightsProblem
from sklearn_lewis._weights._fixed_point import fixed_point
from sklearn_lewis.diagnostics import lewis_iterates


def algorithm_1(X, p, codes, n_rounds):
    """Return w0, ..., wN, for a full column rank and no zero block."""
    ranks = [np.linalg.matrix_rank(X[codes == i]) for i in range(codes.max() + 1)]
    iterates = [X.shape[1] * np.array(ranks) / sum(ranks)]
    for _ in range(n_rounds):
        B = X * iterates[-1][codes, None] ** (1 / 2 - 1 / p)
        leverage = np.einsum("ij,ji->i", B, np.linalg.solve(B.T @ B, B.T))
        iterates.append(np.bincount(codes, leverage))
    return iterates


def make_problem(grouped):
    rng = np.random.default_rng(0)
    X = rng.standard_t(4, size=(30, 4))
    if not grouped:
        return X, np.arange(30), None
    codes = np.repeat(np.arange(8), [1, 2, 3, 3, 4, 5, 6, 6])
    X[codes == 2] = np.outer([1, -2, 0.5], X[3])  # Three rows of rank 1.
    X[codes == 5, 2:] = 0  # Five rows of rank 2.
    order = rng.permutation(30)
    return X[order], codes[order], codes[order]


both_kinds = pytest.mark.parametrize("grouped", [False, True], ids=["rows", "groups"])


def test_start_is_proportional_to_block_ranks():
    X, _, groups = make_problem(grouped=True)
    ranks = np.array([1, 2, 1, 3, 4, 2, 4, 4])
    assert_allclose(next(lewis_iterates(X, 5, groups=groups)), 4 * ranks / 21)


@both_kinds
@pytest.mark.parametrize("p", [2.5, 4, 11])
def test_iterates_are_those_of_the_paper(grouped, p):
    X, codes, groups = make_problem(grouped)
    ours = list(islice(lewis_iterates(X, p, groups=groups), 13))
    assert_allclose(ours, algorithm_1(X, p, codes, 12), rtol=1e-11)


@both_kinds
@pytest.mark.parametrize("n_rounds", [1, 2, 9])
def test_result_is_the_conversion_of_the_last_two_iterates(grouped, n_rounds):
    X, codes, groups = make_problem(grouped)
    before, last = algorithm_1(X, 5, codes, n_rounds)[-2:]
    converted = (last / before ** (1 - 2 / 5)) ** (5 / 2)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        result = lewis_weights(
            X, 5, groups=groups, solver="fixed_point", max_iter=n_rounds
        )
    assert result.n_iter == n_rounds
    assert_allclose(result.weights, 4 * converted / converted.sum(), rtol=1e-11)
    exact = algorithm_1(X, 5, codes, 100)[-1]
    assert np.abs(result.weights / exact - 1).max() <= result.error_bound


@both_kinds
@pytest.mark.parametrize(("p", "tol"), [(3, 0.5), (7.5, 1e-3), (4, 1e-9)])
def test_there_are_n_rounds_and_they_suffice(grouped, p, tol):
    X, codes, groups = make_problem(grouped)
    total_rank = 21 if grouped else 30
    limit = math.ceil(p * math.log(8 * p * math.sqrt(total_rank) / tol))
    rows = MemoryRows.of(X, groups=groups)
    with borrowed_threads():
        rounds = list(fixed_point(WeightsProblem(rows, p, tol), find_dense_basis(rows)))
        weights = rounds[-1].weights()
    assert len(rounds) == limit
    assert_allclose(weights, algorithm_1(X, p, codes, 300)[-1], rtol=tol)

    result = lewis_weights(X, p, groups=groups, tol=tol, solver="fixed_point")
    certified = [iterate.error_bound <= tol for iterate in rounds]
    assert result.n_iter == certified.index(True) + 1


@both_kinds
@pytest.mark.parametrize("p", [2.5, 6, 20])
def test_each_round_contracts_the_kl_divergence(grouped, p):
    X, codes, groups = make_problem(grouped)
    exact = algorithm_1(X, p, codes, 500)[-1]
    iterates = islice(lewis_iterates(X, p, groups=groups), 7)
    divergences = [rel_entr(exact, weights).sum() for weights in iterates]
    assert divergences[0] > 0.1
    for before, after in pairwise(divergences):
        assert after <= (1 - 2 / p) * before + 1e-14


@pytest.mark.parametrize("weight", [None, [1e-200, 3, 1e200, 1, 1, 2, 5]])
def test_independent_blocks_return_their_ranks_at_once(weight):
    blocks = [[1, 0, 0, 0], [2, 0, 0, 0], [0, 1, 0, 0], [0, 1, 1, 0], [0, 2, 1, 0]]
    X = np.array([*blocks, [0, 0, 0, 0], [0, 0, 0, 3]]) @ np.vander([1, 2, 3, 4])
    result = lewis_weights(
        X, 40, groups=list("aabbbcd"), sample_weight=weight, solver="fixed_point"
    )
    assert_allclose(result.weights, [1, 2, 0, 1], rtol=1e-14)
    assert result.converged
    assert result.n_iter == 1


def test_independent_rows_return_ones_at_once():
    X = np.random.default_rng(0).standard_normal((3, 7))
    result = lewis_weights(X, 9, solver="fixed_point")
    assert_allclose(result.weights, 1, rtol=1e-14)
    assert result.n_iter == 1


def test_a_small_sample_weight_does_not_lower_a_block_rank():
    # Were group 0 taken for rank 1, the ranks would sum to n and be returned.
    X, groups, weight = [[1, 0], [0, 1], [0, 1]], [0, 0, 1], [1, 1e-80, 1e-80]
    result = lewis_weights(
        X, 4, groups=groups, sample_weight=weight, solver="fixed_point"
    )
    scaled = np.array(X) * [1, 1e20] * np.array(weight)[:, None] ** (1 / 4)
    exact = algorithm_1(scaled, 4, np.array(groups), 100)[-1]
    assert exact[0] > 1.1
    assert_allclose(result.weights, exact, rtol=1e-8)


@both_kinds
def test_sample_weights_scale_the_rows(grouped):
    X, codes, groups = make_problem(grouped)
    weight = np.random.default_rng(1).lognormal(0, 3, size=30)
    result = lewis_weights(
        X, 6, groups=groups, sample_weight=weight, solver="fixed_point"
    )
    exact = algorithm_1(X * weight[:, None] ** (1 / 6), 6, codes, 150)[-1]
    assert_allclose(result.weights, exact, rtol=1e-8)


def test_integer_weights_act_as_repeats():
    X, _, _ = make_problem(grouped=False)
    counts = np.arange(30) % 4
    copies = np.repeat(np.arange(30), counts)
    exact = algorithm_1(X[copies], 5, np.arange(len(copies)), 150)[-1]
    result = lewis_weights(X, 5, sample_weight=counts, solver="fixed_point")
    assert_allclose(result.weights, np.bincount(copies, exact), rtol=1e-8)


def test_sample_weights_far_apart():
    X = np.repeat(np.eye(2), 2, axis=0)
    weight = [1e300, 3e300, 1e-300, 4e-300]
    result = lewis_weights(X, 3, sample_weight=weight, solver="fixed_point")
    assert_allclose(result.weights, [1 / 4, 3 / 4, 1 / 5, 4 / 5], rtol=1e-8)


@both_kinds
@pytest.mark.parametrize("container", ["sparse", "dask"])
def test_containers(grouped, container):
    X, codes, groups = make_problem(grouped)
    if container == "dask":
        given = pytest.importorskip("dask.array").from_array(X, chunks=(16, 4))
    else:
        given = sparse.csr_array(X)
    result = lewis_weights(given, 3, groups=groups, tol=1e-4, solver="fixed_point")
    assert_allclose(result.weights, algorithm_1(X, 3, codes, 50)[-1], rtol=1e-4)


def test_timestamps_beside_an_intercept():
    t = np.arange(40.0) ** 2
    result = lewis_weights(np.c_[np.ones(40), 1.7e12 + t], 8, solver="fixed_point")
    exact = algorithm_1(np.c_[np.ones(40), t / 800 - 1], 8, np.arange(40), 200)[-1]
    assert_allclose(result.weights, exact, rtol=1e-8)
