import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.linalg import helmert

from sklearn_lewis.design import select_runs


def log_det(blocks, runs):
    rows = blocks[list(runs)].reshape(-1, blocks.shape[-1])
    return np.linalg.slogdet(rows.T @ rows)[1]


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("replace", [True, False])
@pytest.mark.parametrize(("n_runs", "fixed"), [(3, []), (5, []), (5, [0, 7])])
def test_small_problems_match_brute_force(size, replace, n_runs, fixed):
    blocks = np.random.default_rng(n_runs).normal(size=(9, size, 3))
    runs = select_runs(
        blocks.reshape(-1, 3),
        n_runs,
        groups=np.repeat(list("abcdefghi"), 2) if size == 2 else None,
        replace=replace,
        fixed=fixed,
        random_state=0,
    )
    others = itertools.combinations_with_replacement(range(9), n_runs - len(fixed))
    designs = [sorted([*fixed, *free]) for free in others]
    allowed = [runs for runs in designs if replace or len(set(runs)) == n_runs]
    assert runs.tolist() == max(allowed, key=lambda runs: log_det(blocks, runs))


def test_a_saturated_two_level_design_is_a_hadamard_matrix():
    X = np.array([(1, *signs) for signs in itertools.product([-1, 1], repeat=7)])
    runs = X[select_runs(X, 8, random_state=0)]
    assert_array_equal(runs.T @ runs, 8 * np.eye(8))


@pytest.mark.parametrize("replace", [True, False])
def test_twenty_runs_in_raw_units_reach_the_determinant_of_pydoe3(quadratic, replace):
    raw = quadratic(*(np.linspace(low, 2 * low, 11) for low in (150, 1e5, 0.001)))
    runs = select_runs(raw, 20, replace=replace, random_state=0)
    # From pyDOE3's optimal_design, with method="fedorov" and with "detmax".
    assert log_det(quadratic(*[np.linspace(-1, 1, 11)] * 3), runs) >= 22.258646


@pytest.mark.parametrize("replace", [True, False])
def test_no_exchange_helps_among_many_candidates(replace):
    X = np.random.default_rng(0).normal(size=(6000, 4))
    runs = select_runs(X, 9, replace=replace, fixed=[1, 2], random_state=0)
    free = runs.tolist()
    free.remove(1)
    free.remove(2)
    others = X if replace else np.delete(X, runs, axis=0)
    added = X[runs].T @ X[runs] + others[:, :, None] * others[:, None, :]
    best = max(np.linalg.slogdet(added - np.outer(x, x))[1].max() for x in X[free])
    assert best <= log_det(X, runs) + 1e-8


def test_many_runs_follow_the_optimal_shares():
    X = np.vander(np.linspace(-1, 1, 21), 3)
    counts = np.bincount(select_runs(X, 30_000, fixed=[0] * 900, random_state=0))
    assert_array_equal(counts[[0, 10, 20]], 10_000)


def test_nothing_left_to_choose():
    X = np.vander(np.arange(5), 2)
    assert select_runs(X, 3, fixed=[2, 1, 1]).tolist() == [1, 1, 2]
    assert select_runs(X, 5, replace=False).tolist() == [0, 1, 2, 3, 4]


def test_progress_shows_the_log_determinant(capsys):
    select_runs([[3, 0], [0, 2], [1, 1]], 2, verbose=1, random_state=0)
    assert f"log determinant {np.log(36):.6f}" in capsys.readouterr().out


def test_too_few_runs_are_refused():
    with pytest.raises(ValueError, match=r"n_runs=2 is too few.*at least 3 runs"):
        select_runs(np.eye(3), 2)
    with pytest.raises(ValueError, match="at least 4 runs, the fixed ones included"):
        select_runs(np.eye(3), 3, fixed=[0, 0])
    with pytest.raises(ValueError, match="best runs found have rank 2"):
        select_runs(np.repeat(np.eye(3), 2, axis=0), 2, groups=[0, 0, 1, 1, 2, 2])


@pytest.mark.parametrize(
    ("levels", "n_runs"), [([2] * 15, 16), ([2] + [3] * 7, 18), ([4] * 2 + [2] * 9, 16)]
)
def test_an_orthogonal_array_is_found_in_a_full_factorial(levels, n_runs):
    grid = np.indices(levels).reshape(len(levels), -1)
    contrasts = (helmert(k).T[g] * k**0.5 for k, g in zip(levels, grid, strict=True))
    X = np.hstack([np.ones((grid.shape[1], 1)), *contrasts])
    runs = X[select_runs(X, n_runs, random_state=0)]
    assert np.abs(runs.T @ runs / n_runs - np.eye(X.shape[1])).max() < 1e-12


def test_the_number_of_starts_can_be_set(capsys):
    X = np.vander(np.linspace(0, 1, 11), 3)
    select_runs(X, 7, n_starts=4, verbose=1)
    assert capsys.readouterr().out.count("start") == 4
    with pytest.raises(ValueError, match="n_starts=0"):
        select_runs(X, 7, n_starts=0)


@pytest.mark.parametrize("form", [np.array, pd.DataFrame])
def test_a_table_of_fixed_runs_is_refused_with_the_way_to_pass_them(form):
    X = np.vander(np.arange(11), 3)
    with pytest.raises(TypeError, match=r"not a table of them.*\.index"):
        select_runs(form(X), 6, fixed=form(X[[1, 2]]))
