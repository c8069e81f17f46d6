"""
From counts with an exposure to intervals
=========================================

How often do flights arrive over an hour late? Each row counts such flights among those
of one carrier, airport, day and hour, so the number of flights is its *exposure*. We
search for the penalty of a Poisson model, and then put intervals on its effects.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sklearn_lewis import LewisRegressor, LewisSearchCV
from sklearn_lewis.datasets import load_flights
from sklearn_lewis.inference import coef_table

flights = load_flights().frame
flights["is_late"] = flights["arr_delay"] > 60
keys = ["carrier", "origin", "month", "hour"]
cells = flights.groupby([*keys, "day"])["is_late"].agg(["sum", "size"]).reset_index()
X, rate, exposure = cells[keys], cells["sum"] / cells["size"], cells["size"]

# Each category loses a common level, against which the others are measured.
encoder = OneHotEncoder(drop=["UA", "EWR", 1, 8])
poisson = PoissonRegressor(solver="newton-cholesky", tol=1e-8)
wrapper = LewisRegressor(poisson, max_excess_loss=1e-8, random_state=0)
grid = {"estimator__alpha": np.logspace(-7, -2, 6)}
search = LewisSearchCV(wrapper, grid, cv=KFold(5, shuffle=True, random_state=0))
tuned = make_pipeline(encoder, search)
tuned.fit(X, rate, lewissearchcv__sample_weight=exposure)
print(f"{len(cells):,} rows, and the search chose {search.best_params_}")

# %%
# A penalty pulls the effects toward 0, which helps predictions and spoils intervals.
# The table says so where the pull is more than a quarter of a standard error. One day's
# weather delays all its flights, so the days are clusters.
given = {"sample_weight": exposure, "clusters": 100 * cells["month"] + cells["day"]}
with warnings.catch_warnings(record=True, action="always") as caught:
    penalised = coef_table(tuned, X, rate, **given).to_frame()
print(*(warning.message for warning in caught))

# %%
# **The intervals below belong to a second fit, with no penalty.** The crosses are the
# effects of the tuned model, which is the one to predict with.
plain = make_pipeline(encoder, clone(wrapper).set_params(estimator__alpha=0))
plain.fit(X, rate, lewisregressor__sample_weight=exposure)
effects = coef_table(plain, X, rate, **given).to_frame().filter(like="carrier", axis=0)
ratios = np.exp(effects.sort_values("coef")[["coef", "lower", "upper"]])
carriers = ratios.index.str.removeprefix("carrier_")

_, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.hlines(carriers, ratios["lower"], ratios["upper"])
ax.plot(ratios["coef"], carriers, "o", label="No penalty, with its 95% interval")
ax.plot(np.exp(penalised["coef"][ratios.index]), carriers, "x", label="Tuned penalty")
ax.axvline(1, color="grey", linewidth=0.8)
ax.set(xlabel="Rate of long delays, over that of UA", ylabel="Carrier")
ax.legend(loc="lower right")
plt.show()
