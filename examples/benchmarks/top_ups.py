"""Sampled fits of each known loss: their excess, its estimate, and their time."""

import re
from functools import partial
from typing import Any

import numpy as np
from sklearn import clone
from sklearn.linear_model import HuberRegressor, Lasso, Ridge
from sklearn.preprocessing import scale

from sklearn_lewis import LewisRegressor, LpRegressor
from sklearn_lewis.datasets import load_flights

from .common import Table, diamonds, excess, n_good_estimates, side_by_side, times
from .flights import CATEGORIES_BY_WIDTH, design_matrix, sparse_matrix
from .glm_jobs import regression_objective

N_SEEDS = 20
ESTIMATORS = [
    *(LpRegressor(1, quantile=quantile) for quantile in (0.5, 0.9, 0.99, 0.999)),
    *(LpRegressor(p) for p in (1.5, 2, 4, 16, 64, np.inf)),
    Ridge(1000),
    Lasso(0.05, tol=1e-8, max_iter=100_000),
    HuberRegressor(max_iter=1000),
]


def details() -> list[Table]:
    flights = load_flights().frame
    X, y = design_matrix(flights)
    wide = sparse_matrix(flights, CATEGORIES_BY_WIDTH[504])
    tables = [_losses("flights", X, y), _losses("diamonds", *diamonds())]
    return [*tables, _times(scale(X), y, wide)]


def _name(estimator: Any) -> str:
    """Leave out the options that only make a solver finish."""
    return "`" + re.sub(r"(, )?(max_iter|tol)=[^,)]*", "", repr(estimator)) + "`"


def _trials(best: Any, X: Any, y: np.ndarray, n_seeds: int, **options: Any) -> Any:
    """Return the true excesses, their estimates, and the sizes of the samples."""
    least = regression_objective(best, X, y)
    fits = (LewisRegressor(best, random_state=n, **options) for n in range(n_seeds))
    return np.transpose(
        [
            (
                regression_objective(model.fit(X, y).estimator_, X, y) / least - 1,
                model.excess_loss_,
                len(model.sample_indices_),
            )
            for model in fits
        ]
    )


def _losses(name: str, X: np.ndarray, y: np.ndarray) -> Table:
    table = Table(
        f"Each loss on the {name}",
        f"The table has {len(y):,} rows of {X.shape[1]} standardised features, and "
        f"each model is fitted with {N_SEEDS} seeds. The first three figures are for "
        "a sample of 10,000 rows. They are the median excess, the worst, and the "
        "number of good estimates. An estimate is good if `excess_loss_` is within a "
        "factor of 5 of the excess, or both are under 1e-8. The last two are for a "
        "sample that grows from 500 rows until it meets `max_excess_loss=1e-5`.",
        [
            "Estimator",
            "Median",
            "Worst",
            "Good estimates",
            "Worst when grown",
            "Median size when grown",
        ],
    )
    X = scale(X)
    for estimator in ESTIMATORS:
        trials = partial(_trials, clone(estimator).fit(X, y), X, y, N_SEEDS)
        truth, guess, _ = trials(n_samples=10_000)
        n_good = n_good_estimates(guess, truth)
        grown, _, sizes = trials(n_samples=500, max_excess_loss=1e-5)
        default = excess(np.median(truth)), excess(truth.max()), n_good
        growing = excess(grown.max()), f"{np.median(sizes):,.0f}"
        table.add(_name(estimator), *default, *growing)
    return table


def _times(X: np.ndarray, y: np.ndarray, wide: tuple[Any, np.ndarray]) -> Table:
    table = Table(
        "Beside the fit of all rows",
        "The table is the flights. The speed-up is a median of 7 runs in turn, and "
        "the excess is a median of 7 seeds.",
        ["Estimator", "Sample", "Speed-up", "Excess"],
    )
    cases = [
        ("", HuberRegressor(max_iter=1000), (X, y), 10_000, "auto"),
        (", 504 columns", LpRegressor(1), wide, 50_000, "auto"),
        (", 504 columns, 1 top-up", LpRegressor(1), wide, 50_000, 1),
    ]
    for note, estimator, data, size, n_top_ups in cases:
        options = {"n_samples": size, "n_top_ups": n_top_ups}
        models = {"all": estimator, "sampled": LewisRegressor(estimator, **options)}
        jobs = {name: partial(model.fit, *data) for name, model in models.items()}
        whole, sampled = side_by_side(jobs, 7)[0].values()
        found = "As above"
        if data is wide:
            found = excess(np.median(_trials(estimator, *data, 7, **options)[0]))
        table.add(_name(estimator) + note, f"{size:,}", times(whole / sampled), found)
    return table
