"""Exact and sampled regression on the flights, against other tools."""

from collections import Counter, defaultdict
from functools import partial

import numpy as np
from sklearn.linear_model import LinearRegression

from sklearn_lewis import LewisRegressor, LpRegressor
from sklearn_lewis.datasets import load_flights
from sklearn_lewis.metrics import lp_loss

from . import peers
from .common import Table, diamonds, seconds, side_by_side, times
from .flights import design_matrix

LIMIT = 90
N_SEEDS = 15
OURS = "LpRegressor(p=1)"


def details() -> list[Table]:
    X, y = design_matrix(load_flights().frame)
    tables = [_general_solvers(X, y)]
    return [*tables, _middle_sizes(X, y)] if peers.r_version("quantreg") else tables


def _ours(X: np.ndarray, y: np.ndarray, p: float) -> peers.Result:
    elapsed, models = side_by_side({"fit": partial(LpRegressor(p).fit, X, y)}, 1)
    return elapsed["fit"], models["fit"].predict(X)


def median() -> Table:
    X, y = design_matrix(load_flights().frame)
    runs, has_r = defaultdict(list), peers.r_version("quantreg")
    for seed in range(N_SEEDS):
        runs[OURS].append(_ours(X, y, 1))
        for method in ("pfn", "fn")[: 1 + (seed % 5 == 0)] if has_r else ():
            runs[f"R quantreg, {method}"].append(peers.quantreg(X, y, method, seed))
    for name, peer in {
        "pyfixest quantreg, pfn": peers.pyfixest,
        "statsmodels QuantReg": peers.statsmodels,
        "CVXPY with Clarabel": peers.cvxpy,
        "scikit-learn QuantileRegressor": peers.scikit_learn,
    }.items():
        runs[name].append(peers.within(LIMIT, peer, X, y, 1))

    table = Table(
        "How fast is exact median regression?",
        "Each tool fits the flights. Times are medians of the runs that finished. R is "
        "timed inside R, around `rq.fit` alone. pyfixest and statsmodels also compute "
        "their simplest standard errors.",
        [
            "Tool",
            "Time",
            "Relative time",
            "Sum of absolute residuals",
            "Runs",
            "Failures",
        ],
    )
    medians: dict[str, float] = {}
    for name, results in runs.items():
        failures = Counter(result for result in results if isinstance(result, str))
        failed = "; ".join(f"{count}: {text}" for text, count in failures.items())
        done = [result for result in results if not isinstance(result, str)]
        cells = ["", "", ""]
        if done:
            medians[name] = float(np.median([elapsed for elapsed, _ in done]))
            loss = max(np.abs(y - prediction).sum() for _, prediction in done)
            ratio = times(medians[name] / medians[OURS])
            cells = [seconds(medians[name]), ratio, f"{loss:.4f}"]
        table.add(name, *cells, len(results), failed)
    return table


def beside_least_squares() -> Table:
    problems = {"Flights": design_matrix(load_flights().frame), "Diamonds": diamonds()}
    ps = [1, 1.5, 4, 16, 64, np.inf]
    table = Table(
        "What does another p cost?",
        "Each time is a multiple of that of `LinearRegression`, as a median of "
        f"{N_SEEDS} runs. Both of our estimators have their defaults.",
        ["Table", "Estimator", *(f"p = {p}" for p in ps)],
    )
    for name, data in problems.items():
        ratios = []
        for p in ps:
            sampled = LewisRegressor(p=p, random_state=0)
            models = LinearRegression(), LpRegressor(p), sampled
            jobs = {repr(model): partial(model.fit, *data) for model in models}
            plain, *ours = side_by_side(jobs, N_SEEDS)[0].values()
            ratios.append([times(elapsed / plain) for elapsed in ours])
        for model, cells in zip(models[1:], np.transpose(ratios), strict=True):
            table.add(name, f"`{type(model).__name__}`", *cells)
    return table


def _middle_sizes(X: np.ndarray, y: np.ndarray) -> Table:
    table = Table(
        "Tables of middle size",
        "`LpRegressor` fits the median of some flights on their five numeric "
        "features, in turn with the faster of R's methods `br` and `fn`. Times are "
        "medians of 9 runs.",
        ["Rows", "`LpRegressor`", "R", "Speed-up"],
    )
    for size in 10_000, 30_000:
        rows = np.random.default_rng(0).choice(len(X), size, replace=False)
        data, runs = (X[rows, :5], y[rows]), []
        for _ in range(9):
            in_r = (peers.quantreg(*data, method, 0)[0] for method in ("br", "fn"))
            runs.append([_ours(*data, 1)[0], *in_r])
        ours, *theirs = np.median(runs, axis=0)
        best = min(theirs)
        table.add(f"{size:,}", seconds(ours), seconds(best), times(best / ours))
    return table


def _general_solvers(X: np.ndarray, y: np.ndarray) -> Table:
    rows = np.random.default_rng(0).choice(len(X), 20_000, replace=False)
    X, y = X[rows], y[rows]
    table = Table(
        "General solvers",
        "Each tool fits 20,000 flights once, with its default tolerance. The excess "
        "is that of the peer's fit over ours.",
        ["p", "`LpRegressor`", "Peer", "Its time", "Its excess"],
    )
    cases = [(1, "QuantileRegressor", peers.scikit_learn)]
    cases += [(p, "CVXPY with Clarabel", peers.cvxpy) for p in (1, 1.5, 4, np.inf)]
    for p, name, peer in cases:
        elapsed, prediction = _ours(X, y, p)
        result = peers.within(LIMIT, peer, X, y, p)
        cells = [result, ""]
        if not isinstance(result, str):
            above = lp_loss(y, result[1], p=p) / lp_loss(y, prediction, p=p) - 1
            cells = [seconds(result[0]), f"{above:.0e}"]
        table.add(p, seconds(elapsed), name, *cells)
    return table
