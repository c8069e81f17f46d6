"""
A slow classifier from a sample
===============================

A linear support vector machine learns which flights arrive a quarter of an hour late.
It is fitted on all rows, on a uniform sample, on one Lewis draw, and by the default
`LewisClassifier`, which tops its sample up. The plot shows how far each fit's objective
is above the best, against the time of the whole fit.
"""

import time
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.preprocessing import scale
from sklearn.svm import LinearSVC

from sklearn_lewis import LewisClassifier
from sklearn_lewis.datasets import load_flights

flights, delay = load_flights(return_X_y=True)
names = ["dep_delay", "air_time", "distance", "hour", "month", "carrier", "origin"]
X = scale(pd.get_dummies(flights[names], drop_first=True).to_numpy(float))
y = delay.to_numpy() > 15


def objective(model: LinearSVC | LewisClassifier) -> float:
    """Return what ``LinearSVC`` minimises, over all rows."""
    margins = np.where(y, 1, -1) * model.decision_function(X)
    coef = np.append(model.coef_, model.intercept_)
    return np.sum(np.maximum(1 - margins, 0) ** 2) + coef @ coef / 2


def fit_uniform(size: int, seed: int) -> LinearSVC:
    rows = np.random.default_rng(seed).choice(len(y), size, replace=False)
    return LinearSVC().fit(X[rows], y[rows], np.full(size, len(y) / size))


def fit_lewis(size: int, seed: int, n_top_ups: int | str = "auto") -> LewisClassifier:
    options = {"n_samples": size, "n_top_ups": n_top_ups, "random_state": seed}
    return LewisClassifier(LinearSVC(), **options).fit(X, y)


# %%
# Each sampler runs at three sizes. The best objective comes from a tight tolerance.
sizes = [3000, 10_000, 30_000]
samplers = {
    "Uniform sample": fit_uniform,
    "One Lewis draw": partial(fit_lewis, n_top_ups=0),
    "LewisClassifier": fit_lewis,
}
fits = {"All rows": [partial(LinearSVC().fit, X, y)]}
fits |= {name: [partial(fit, n, 0) for n in sizes] for name, fit in samplers.items()}
least = objective(LinearSVC(tol=1e-8).fit(X, y))

_, ax = plt.subplots(layout="constrained")
for name, runs in fits.items():
    seconds, excesses = [], []
    for run in runs:
        start = time.perf_counter()
        model = run()
        seconds.append(time.perf_counter() - start)
        excesses.append(max(objective(model) / least - 1, 1e-10))
    ax.loglog(seconds, excesses, "o-", label=name)
    middle = len(runs) // 2
    print(f"{name}: {excesses[middle]:.1e} above the best in {seconds[middle]:.2f} s")
ax.set(xlabel="Time of the fit (s)", ylabel="Objective / best objective - 1")
ax.set_title("Samples of 3,000, 10,000 and 30,000 of the 327,346 flights")
ax.legend()
plt.show()
