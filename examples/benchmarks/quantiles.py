"""Tails, penalties, many quantiles and standard errors, beside R's quantreg."""

from functools import partial

import numpy as np
from sklearn.metrics import mean_pinball_loss

from sklearn_lewis import LpRegressor, QuantileRegressor
from sklearn_lewis.datasets import load_flights
from sklearn_lewis.inference import coef_table

from . import peers
from .common import Table, diamonds, seconds, side_by_side, times
from .flights import CATEGORIES_BY_WIDTH, design_matrix, sparse_matrix

TAILS = [0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999]
Problems = dict[str, tuple[np.ndarray, np.ndarray]]


def details() -> list[Table]:
    flights = load_flights().frame
    problems = {"Flights": design_matrix(flights), "Diamonds": diamonds()}
    wide = sparse_matrix(flights, CATEGORIES_BY_WIDTH[504])
    tables = [_tails(problems), _many(problems), _error_times(problems, wide)]
    if peers.r_version("quantreg"):
        tables += [_penalty(problems), _error_sizes(problems)]
    return [*tables, _coverage()]


def _tails(problems: Problems) -> Table:
    table = Table(
        "Tails",
        "Each cell has the rounds of `LpRegressor(p=1)` at that quantile. In brackets "
        "is its time as a multiple of the median fit's, from 7 runs in turn.",
        ["Table", *map(str, TAILS)],
    )
    for name, data in problems.items():
        jobs = {q: partial(LpRegressor(1, quantile=q).fit, *data) for q in TAILS}
        elapsed, fits = side_by_side(jobs, 7)
        cells = (
            f"{fits[q].n_iter_} ({times(elapsed[q] / elapsed[0.5])})" for q in TAILS
        )
        table.add(name, *cells)
    return table


def _many(problems: Problems) -> Table:
    table = Table(
        "19 quantiles",
        "The quantiles from 0.05 to 0.95 are fitted with `alpha=0`, once as a list "
        "and once one by one. Times are medians of 5 runs.",
        ["Table", "As a list", "One by one", "Ratio", "Largest `dual_gap_`"],
    )
    quantiles = np.arange(1, 20) / 20
    make = partial(QuantileRegressor, alpha=0)
    for name, data in problems.items():
        jobs = {
            "list": partial(make(quantile=quantiles).fit, *data),
            "each": lambda data=data: [make(quantile=q).fit(*data) for q in quantiles],
        }
        elapsed, fits = side_by_side(jobs)
        share, gap = elapsed["list"] / elapsed["each"], fits["list"].dual_gap_.max()
        table.add(name, *map(seconds, elapsed.values()), f"{share:.2f}", f"{gap:.0e}")
    return table


def _penalty(problems: Problems) -> Table:
    table = Table(
        "A penalised median",
        "`QuantileRegressor` runs in turn with R's `rq.fit.lasso`, which is timed "
        "inside R. Times are medians of 3 runs.",
        [
            "Table",
            "`alpha`",
            "Ours",
            "R",
            "Speed-up",
            "Zero coefficients",
            "R's excess",
        ],
    )
    for name, (X, y) in problems.items():
        for alpha in 1e-4, 1e-2:
            penalties = f"c(rep({2 * alpha * len(y)},{X.shape[1]}),0)"
            code = f"rq.fit.lasso(x,y,lambda={penalties})$coefficients"
            model, runs = QuantileRegressor(alpha=alpha), []
            for _ in range(3):
                ours = side_by_side({"fit": partial(model.fit, X, y)}, 1)[0]["fit"]
                theirs, coef = peers.in_r(X, y, code)
                runs.append((ours, theirs))
            values = [
                mean_pinball_loss(y, X @ slopes + shift) + alpha * np.abs(slopes).sum()
                for slopes, shift in [
                    (model.coef_, model.intercept_),
                    (coef[:-1], coef[-1]),
                ]
            ]
            ours, theirs = np.median(runs, axis=0)
            cells = seconds(ours), seconds(theirs), times(theirs / ours)
            above = f"{values[1] / values[0] - 1:.0e}"
            table.add(name, f"{alpha:g}", *cells, np.sum(model.coef_ == 0), above)
    return table


def _error_times(problems: Problems, wide: tuple) -> Table:
    table = Table(
        "The time of standard errors",
        "Each cell has the time of `coef_table`, as a median of 7 runs in turn with "
        "the fit. In brackets is that time as a multiple of the fit's.",
        ["Table", "p = 1", "1.5", "4"],
    )
    for name, (X, y) in (problems | {"Flights, 504 columns": wide}).items():
        cells = []
        for model in map(LpRegressor, (1, 1.5, 4)):
            jobs = {
                "fit": partial(model.fit, X, y),
                "own": partial(coef_table, model, X, y),
            }
            fit, own = side_by_side(jobs, 7)[0].values()
            cells.append(f"{seconds(own)} ({times(own / fit)})")
        table.add(name, *cells)
    return table


def _error_sizes(problems: Problems) -> Table:
    table = Table(
        "Standard errors beside R's",
        "The figures sum up, over all coefficients, the ratio of our standard error "
        'to that of R\'s `se = "nid"`. Uniform noise of one unit is added to the '
        "targets, to break their ties. R's errors assume that the quantile is linear "
        "in the features, which is far from true of the diamonds. So the last column "
        "has the ratio to a bootstrap of 100 weighted fits, which does not assume it.",
        ["Table", "Quantile", "Least", "Median", "Largest", "Within 25%", "Bootstrap"],
    )
    for name, (X, y) in problems.items():
        y = y + np.random.default_rng(0).random(len(y))
        for q in 0.5, 0.9:
            code = f"summary(rq(y~x-1,tau={q},method='fn'),se='nid')$coefficients[,2]"
            ours = coef_table(LpRegressor(1, quantile=q).fit(X, y), X, y).standard_error
            ratios = ours / np.roll(peers.in_r(X, y, code)[1], 1)
            cells = (f"{ratio:.2f}" for ratio in np.quantile(ratios, [0, 0.5, 1]))
            near = f"{np.sum(np.abs(ratios - 1) <= 0.25)} of {len(ratios)}"
            ratios = ours / _bootstrap(X, y, q)
            table.add(
                name, q, *cells, near, f"{ratios.min():.2f} to {ratios.max():.2f}"
            )
    return table


def _bootstrap(X: np.ndarray, y: np.ndarray, quantile: float) -> np.ndarray:
    rng, model = np.random.default_rng(0), LpRegressor(1, quantile=quantile)
    fits = (model.fit(X, y, rng.exponential(size=len(y))) for _ in range(100))
    return np.std([[fit.intercept_, *fit.coef_] for fit in fits], axis=0, ddof=1)


def _coverage() -> Table:
    table = Table(
        "Coverage",
        "The figures are the share of 95% intervals that hold the true value, in "
        "1,000 simulations of 2,000 rows. Each range goes from the least to the most "
        "often covered of 3 coefficients. The noise grows with one feature. With "
        "clusters, each 10 rows share the other feature and a part of the noise.",
        ["Errors", "p = 1", "1.5", "4"],
    )

    def covers(p: float, clusters: np.ndarray | None, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        X = rng.uniform(-1, 1, (2000, 2))
        y = rng.normal(size=2000) * (0.5 + 1.5 * np.abs(X[:, 0]))
        if clusters is not None:
            X[:, 1] = rng.uniform(-1, 1, 200)[clusters]
            y += rng.normal(size=200)[clusters]
        found = coef_table(LpRegressor(p).fit(X, y), X, y, clusters=clusters)
        return (found.lower < 0) & (found.upper > 0)

    for name, clusters in {"Robust": None, "Clustered": np.arange(2000) // 10}.items():
        runs = (
            [covers(p, clusters, seed) for seed in range(1000)] for p in (1, 1.5, 4)
        )
        shares = np.mean(list(runs), axis=1)
        table.add(name, *(f"{own.min():.1%} to {own.max():.1%}" for own in shares))
    return table
