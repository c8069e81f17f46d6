"""Exact and sampled regression on the flights, against other tools."""

from collections import Counter, defaultdict
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression

from sklearn_lewis import LewisRegressor, LpRegressor
from sklearn_lewis.metrics import lp_loss

from .._flights import design_matrix, read_flights
from . import peers
from .common import DOC, Table, excess, seconds, side_by_side, times

PEERS = ["pyfixest", "statsmodels", "cvxpy"]
LIMIT = 90
N_SEEDS = 15
OURS = "LpRegressor(p=1)"


def run() -> list[Table]:
    X, y = design_matrix(read_flights())
    return [_median(X, y), _against_least_squares(X, y), _general_solvers(X, y)]


def _ours(X: np.ndarray, y: np.ndarray, p: float) -> peers.Result:
    elapsed, models = side_by_side({"fit": partial(LpRegressor(p).fit, X, y)}, 1)
    return elapsed["fit"], models["fit"].predict(X)


def _median(X: np.ndarray, y: np.ndarray) -> Table:
    runs, has_r = defaultdict(list), peers.quantreg_version()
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
        "Median regression",
        "All 327,346 flights, with 22 features and an intercept. Times are medians of "
        "the runs that finished. "
        + (f"R's quantreg {has_r} runs in turn with ours, and is " if has_r else "")
        + ("timed inside R, around `rq.fit` alone. " if has_r else "R was absent. ")
        + "pyfixest and statsmodels also compute their simplest standard errors.",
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
        elif failed.endswith(f"{LIMIT} s"):
            medians[name] = np.inf
        table.add(name, *cells, len(results), failed)
    _draw(medians)
    return table


def _draw(medians: dict[str, float]) -> None:
    names = sorted(medians, key=medians.__getitem__, reverse=True)
    ax = Figure(figsize=(7.5, 2.9), layout="constrained").subplots()
    colors = ["C0" if name == OURS else "0.7" for name in names]
    bars = ax.barh(names, [min(medians[name], LIMIT) for name in names], color=colors)
    labels = [
        seconds(medians[name]) if medians[name] < np.inf else f"over {LIMIT} s"
        for name in names
    ]
    ax.bar_label(bars, labels, padding=4)
    ax.set(xscale="log", xlim=(0.1, 4 * LIMIT), xlabel="Seconds, on a log scale")
    ax.set_title("Median regression on 327,346 flights")
    ax.spines[["top", "right"]].set_visible(False)
    ax.figure.savefig(DOC / "images" / "median_regression.png", dpi=100)


def _against_least_squares(X: np.ndarray, y: np.ndarray) -> Table:
    table = Table(
        "Every p, beside least squares",
        "All flights, with each time also as a multiple of `LinearRegression`'s in "
        "turn; above 1x that wins. The sample is 10,000 rows, top-ups included. Its "
        "excess is `norm / best norm - 1` over all rows. Times are medians of 15 runs, "
        "and the excess is over 31 seeds.",
        [
            "p",
            "`LpRegressor`",
            "`dual_gap_`",
            "`LewisRegressor`",
            "Median excess",
            "Worst",
        ],
    )
    for p in (1, 1.5, 4, 16, 64, np.inf):
        sampled = partial(LewisRegressor, p=p, n_samples=10_000)
        models = {
            "plain": LinearRegression(),
            "exact": LpRegressor(p),
            "sampled": sampled(random_state=0),
        }
        jobs = {name: partial(model.fit, X, y) for name, model in models.items()}
        elapsed, _ = side_by_side(jobs, 15)
        exact, ours = (
            f"{seconds(elapsed[name])} ({times(elapsed[name] / elapsed['plain'])})"
            for name in ("exact", "sampled")
        )
        fits = (sampled(random_state=seed).fit(X, y) for seed in range(31))
        losses = np.array([lp_loss(y, fit.predict(X), p=p) for fit in fits])
        found = losses / lp_loss(y, models["exact"].predict(X), p=p) - 1
        gap, typical, worst = models["exact"].dual_gap_, np.median(found), found.max()
        table.add(p, exact, f"{gap:.0e}", ours, excess(typical), excess(worst))
    return table


def _general_solvers(X: np.ndarray, y: np.ndarray) -> Table:
    rows = np.random.default_rng(0).choice(len(X), 20_000, replace=False)
    X, y = X[rows], y[rows]
    table = Table(
        "General solvers",
        "20,000 flights, one run each, with default tolerances. The excess is the "
        "peer's norm over ours, minus 1.",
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
