import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_lewis.design import design_path, failure_curves


def brute_force(X, codes, allocation, count):
    rank, values = X.shape[1], []
    for failed in itertools.combinations(range(len(allocation)), count):
        alive = ~np.isin(codes, failed) & (allocation[codes] > 1e-9)
        rows = X[alive] * np.sqrt(allocation[codes][alive, None])
        is_full = alive.any() and np.linalg.matrix_rank(X[alive]) == rank
        singular = np.linalg.svd(rows, compute_uv=False) if is_full else 0
        values.append(np.prod(singular) ** (2 / rank))
    return np.array(values)


@pytest.mark.parametrize("grouped", [False, True])
def test_enumeration_matches_brute_force(grouped):
    rng = np.random.default_rng(0)
    codes = rng.permutation(np.arange(13) % 8) if grouped else np.arange(8)
    X = rng.integers(-1, 2, size=(len(codes), 4)).astype(float)
    allocations = rng.dirichlet(np.ones(8), size=4)
    allocations[1, :3] = [0, 1e-12, 1e-8]
    allocations[2] = [3, 1, 0, 2, 2, 1, 0, 5]  # Numbers of runs.
    allocations[3] = np.eye(8)[0]
    curves = failure_curves(X, allocations, range(9), groups=codes if grouped else None)
    for (i, allocation), count in itertools.product(enumerate(allocations), range(9)):
        values = brute_force(X, codes, allocation, count)
        assert curves.mean_information[i, count] == pytest.approx(values.mean())
        assert curves.rank_loss[i, count] == pytest.approx(np.mean(values == 0))
    assert not curves.standard_error.any()


def test_losing_a_dominant_row_is_no_loss_of_rank():
    X = np.array([[1e9, 1e9], [1, 0], [0, 1], [1, 2]])
    curves = failure_curves(X, [np.full(4, 0.25)], [1, 2])
    assert not curves.rank_loss.any()
    expected = brute_force(X, np.arange(4), np.full(4, 0.25), 2).mean()
    assert curves.mean_information[0, 1] == pytest.approx(expected)


def test_float32_rounding_is_no_information():
    X = np.array([[0.1, 0.3], [0.7, 2.1], [1, 3.001]], dtype=np.float32)
    assert_allclose(failure_curves(X, [[1, 1, 1]], [1]).rank_loss, 1 / 3)


@pytest.mark.parametrize("n_rows", [40, 600])
def test_drawn_sets_have_the_right_mean_and_error(n_rows):
    # With one column, the information is the total of a sample without replacement.
    terms = np.random.default_rng(1).exponential(size=n_rows)
    X, count = np.sqrt(terms)[:, None], n_rows // 4
    curves = failure_curves(
        X, [np.ones(n_rows)], [count], max_subsets=3000, random_state=0
    )
    error = np.sqrt(count * 0.75 * terms.var(ddof=1) / 3000)
    assert curves.standard_error[0, 0] == pytest.approx(error, rel=0.1)
    assert abs(curves.mean_information[0, 0] - 0.75 * terms.sum()) < 4 * error


def test_all_designs_and_any_number_of_jobs_meet_the_same_sets(capsys):
    X, shares = np.random.default_rng(2).normal(size=(30, 3)), np.full(30, 1 / 30)
    options = {"max_subsets": 4500, "random_state": 0, "verbose": 1}
    one, two = (
        failure_curves(X, [shares, 2 * shares], [9], n_jobs=n_jobs, **options)
        for n_jobs in (1, 2)
    )
    assert_array_equal(one.mean_information, two.mean_information)
    assert_allclose(one.mean_information[1], 2 * one.mean_information[0], rtol=1e-12)
    assert "9 failed: 4,500 sets drawn" in capsys.readouterr().out


def test_the_best_p_falls_as_more_intel_sensors_fail(read_blocks):
    X, sensors = read_blocks("intel")
    path = design_path(X, [2, 4, 8, 16, 64, np.inf], groups=sensors)
    curves = failure_curves(
        X,
        path.allocations,
        [0, 2, 10, 20, 30],
        groups=sensors,
        max_subsets=1300,
        random_state=0,
    )
    assert (np.diff(curves.mean_information.argmax(axis=0)) < 0).all()
    assert not curves.rank_loss[:-1].any()
    assert curves.rank_loss[-1, -1] > 0
