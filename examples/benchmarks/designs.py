"""D-optimal designs against CVXPY, one QR, and pyDOE3."""

import itertools
from functools import partial

import numpy as np
from scipy.linalg import helmert
from sklearn.preprocessing import PolynomialFeatures

from sklearn_lewis.design import lewis_design, select_runs

from .common import Table, seconds, side_by_side, times

# The levels of each factor, and runs for which an orthogonal array is known.
ARRAYS = [([2] * 7, 8), ([2] * 11, 12), ([2] * 15, 16), ([3] * 4, 9), ([4] * 5, 16)]
ARRAYS += [([2] + [3] * 7, 18), ([5] * 6, 25), ([3] * 10, 27)]


def details() -> list[Table]:
    return [_beside_cvxpy(), _large_grid(), _orthogonal_arrays()]


def _grid(n_levels: int, n_factors: int) -> np.ndarray:
    levels = np.linspace(-1, 1, n_levels)
    return np.array(list(itertools.product(levels, repeat=n_factors)))


def _quadratic(points: np.ndarray) -> np.ndarray:
    return PolynomialFeatures(2).fit_transform(points)


def _beside_cvxpy() -> Table:
    import cvxpy as cp

    X, codes = np.random.default_rng(0).normal(size=(153, 30)), np.arange(153) // 3
    n_groups, n = codes.max() + 1, X.shape[1]
    grams = np.array([X[codes == i].T @ X[codes == i] for i in range(n_groups)])

    def convex_program() -> np.ndarray:
        shares = cp.Variable(n_groups, nonneg=True)
        matrix = cp.reshape(grams.reshape(n_groups, -1).T @ shares, (n, n), order="C")
        problem = cp.Problem(cp.Maximize(cp.log_det(matrix)), [cp.sum(shares) == 1])
        problem.solve(solver="CLARABEL")
        found = np.maximum(np.asarray(shares.value), 0)
        return found / found.sum()

    table = Table(
        "D-optimal design of blocks",
        f"The candidates are {n_groups} Gaussian blocks of 3 x {n}. Both tools use "
        "their default tolerances, and CVXPY's time includes building the problem. "
        "Times are medians of 3 runs. The last two columns are computed from the "
        "shares with NumPy.",
        ["Method", "Time", "Relative time", "log det", "1 - proven efficiency"],
    )
    jobs = {
        "`lewis_design`": lambda: lewis_design(X, np.inf, groups=codes).allocation,
        "CVXPY with Clarabel": convex_program,
    }
    elapsed, results = side_by_side(jobs, repeats=3)
    for name, shares in results.items():
        information = np.tensordot(shares, grams, axes=1)
        gap = 1 - n / np.tensordot(grams, np.linalg.inv(information)).max()
        table.add(
            name,
            seconds(elapsed[name]),
            times(elapsed[name] / elapsed["`lewis_design`"]),
            f"{np.linalg.slogdet(information)[1]:.6f}",
            f"{gap:.1e}",
        )
    return table


def _large_grid() -> Table:
    X = _quadratic(_grid(5, 8))
    table = Table(
        "D-optimal design on a large grid",
        f"A full quadratic in 8 factors at five levels: {len(X):,} rows and "
        f'{X.shape[1]} columns. The QR is `numpy.linalg.qr(X, mode="r")`, which forms '
        "no Q. Median of 3 runs.",
        ["tol", "Time", "One QR", "In QRs", "1 - proven efficiency", "Rows used"],
    )
    designs = {
        f"{tol:g}": partial(lewis_design, X, np.inf, tol=tol) for tol in (1e-3, 1e-8)
    }
    jobs = {"qr": lambda: np.linalg.qr(X, mode="r"), **designs}
    elapsed, results = side_by_side(jobs, repeats=3)
    for name in designs:
        table.add(
            name,
            seconds(elapsed[name]),
            seconds(elapsed["qr"]),
            times(elapsed[name] / elapsed["qr"]),
            f"{1 - results[name].efficiency_bound:.1e}",
            f"{np.count_nonzero(results[name].allocation):,}",
        )
    return table


def beside_pydoe3() -> Table:
    from pyDOE3.doe_optimal import optimal_design

    points, n_runs = _grid(11, 3), 20

    def ours(replace: bool) -> np.ndarray:
        X = _quadratic(points)
        return points[select_runs(X, n_runs, replace=replace, random_state=0)]

    def theirs(method: str) -> np.ndarray:
        return optimal_design(points, n_runs, degree=2, method=method)[0]

    table = Table(
        "How good is a design of 20 runs?",
        "The model is a full quadratic on an 11 x 11 x 11 grid over [-1, 1]. The time "
        "of `select_runs` is a median of 5 runs. Each method of pyDOE3's "
        '`optimal_design` is run once, and `"sequential"` is its default.',
        ["Method", "Time", "Relative time", "log det", "Distinct runs"],
    )
    elapsed, results = side_by_side(
        {
            "`select_runs`": partial(ours, True),
            "`select_runs`, no repeats": partial(ours, False),
        }
    )
    methods = ("sequential", "fedorov", "detmax")
    jobs = {f'pyDOE3, `"{method}"`': partial(theirs, method) for method in methods}
    their_times, their_results = side_by_side(jobs, repeats=1)
    elapsed |= their_times
    for name, chosen in (results | their_results).items():
        X = _quadratic(chosen)
        table.add(
            name,
            seconds(elapsed[name]),
            times(elapsed[name] / elapsed["`select_runs`"]),
            f"{np.linalg.slogdet(X.T @ X)[1]:.4f}",
            len(np.unique(chosen, axis=0)),
        )
    return table


def _orthogonal_arrays() -> Table:
    table = Table(
        "Orthogonal arrays",
        "`select_runs` chooses runs for the main effects among all combinations of "
        "levels. The figures are its median and its worst D-efficiency over 5 seeds. "
        "In each case an orthogonal array of that size exists, and has 100%.",
        ["Levels", "Runs", "Median", "Worst"],
    )
    for levels, n_runs in ARRAYS:
        grid = zip(levels, np.indices(levels).reshape(len(levels), -1), strict=True)
        contrasts = np.hstack([helmert(k).T[codes] * k**0.5 for k, codes in grid])
        X = np.column_stack([np.ones(len(contrasts)), contrasts])
        designs = (X[select_runs(X, n_runs, random_state=seed)] for seed in range(5))
        shares = [np.linalg.det(D.T @ D / n_runs) ** (1 / X.shape[1]) for D in designs]
        name = " x ".join(f"{k}^{levels.count(k)}" for k in sorted(set(levels)))
        table.add(name, n_runs, f"{np.median(shares):.1%}", f"{min(shares):.1%}")
    return table
