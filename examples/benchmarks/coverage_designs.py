"""Random designs in which plain sandwich errors are too small, for tests too."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_lewis import GLMRegressor, LpRegressor
from sklearn_lewis.inference import coef_table

Generator = np.random.Generator


class Design(NamedTuple):
    """Features whose column ``x`` has no effect, and what does move the target."""

    X: pd.DataFrame
    effects: Any = 0.0
    clusters: np.ndarray | None = None
    spread: Any = 1.0  # Of noise that is added to the target.


def _clustered(
    rng: Generator, n_clusters: int, x: np.ndarray, evenness: float
) -> Design:
    sizes = 5 + rng.multinomial(800, rng.dirichlet(np.full(n_clusters, evenness)))
    clusters = np.repeat(np.arange(n_clusters), sizes)
    X = pd.DataFrame({"x": x[clusters], "z": rng.normal(size=len(clusters))})
    return Design(X, X["z"] / 4 + rng.normal(size=n_clusters)[clusters] / 3, clusters)


def few_clusters(rng: Generator) -> Design:
    count = rng.integers(5, 13)
    return _clustered(rng, count, rng.normal(size=count), evenness=50)


def uneven_clusters(rng: Generator) -> Design:
    count = rng.integers(10, 41)
    return _clustered(rng, count, rng.normal(size=count), evenness=0.7)


def few_treated(rng: Generator) -> Design:
    count = rng.integers(20, 61)
    return _clustered(rng, count, 1.0 * (np.arange(count) < rng.integers(2, 6)), 5)


def small_level(rng: Generator) -> Design:
    X = pd.DataFrame({"x": 1.0 * (np.arange(500) < rng.integers(3, 21))})
    return Design(X.assign(z=(z := rng.normal(size=500))), z / 4)


def skewed_feature(rng: Generator) -> Design:
    x = rng.lognormal(0, rng.uniform(1, 2), rng.integers(100, 501))
    return Design(pd.DataFrame({"x": x}), spread=np.sqrt(x))


def short_panel(rng: Generator) -> Design:
    unit = np.repeat(np.arange(50), rng.integers(2, 9))
    effects = rng.normal(size=50)[unit] / 3
    X = pd.DataFrame(
        {"unit": pd.Categorical(unit), "x": effects + rng.normal(size=len(unit))}
    )
    return Design(X, effects, unit if rng.random() < 0.5 else None)


DESIGNS: dict[str, Callable[[Generator], Design]] = {
    "5 to 12 clusters": few_clusters,
    "10 to 40 uneven clusters": uneven_clusters,
    "2 to 5 treated clusters": few_treated,
    "A level of 3 to 20 rows": small_level,
    "A skewed feature": skewed_feature,
    "A panel of 2 to 8 periods": short_panel,
}


def _additive(rng: Generator, linear: np.ndarray, spread: Any) -> np.ndarray:
    return linear + spread * rng.normal(size=len(linear))


# Each model, and how its target is drawn.
FAMILIES: dict[str, tuple[Any, Callable[..., np.ndarray]]] = {
    "Least squares": (LpRegressor(), _additive),
    "Logistic": (GLMRegressor("binomial"), lambda rng, z, _: rng.binomial(1, expit(z))),
    "Poisson": (GLMRegressor("poisson"), lambda rng, z, _: rng.poisson(2 * np.exp(z))),
    "Gamma": (GLMRegressor("gamma"), lambda rng, z, _: rng.gamma(3, np.exp(z))),
    "Median": (LpRegressor(1), _additive),
    "p = 4": (LpRegressor(4), _additive),
}


def covers(design: str, family: str, seed: int, correction: bool = True) -> float:
    """Return 1 if the interval of one simulated table covers, 0 if not, or NaN."""
    rng, (model, draw) = np.random.default_rng(seed), FAMILIES[family]
    X, effects, clusters, spread = DESIGNS[design](rng)
    y = draw(rng, np.zeros(len(X)) + np.asarray(effects), spread)
    options = {"clusters": clusters, "columns": ["x"], "correction": correction}
    with warnings.catch_warnings(action="ignore"):  # Of the errors that are NaN.
        table = coef_table(model.fit(X, y), X, y, **options)
    return np.nan if np.isnan(table.df[0]) else float(table.p_value[0] > 0.05)
