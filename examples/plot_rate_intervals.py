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
import pandas as pd
from sklearn.model_selection import KFold

from sklearn_lewis import GLMRegressor, LewisSearchCV
from sklearn_lewis.datasets import load_flights
from sklearn_lewis.inference import coef_table

flights = load_flights().frame
flights["is_late"] = flights["arr_delay"] > 60
keys = ["carrier", "origin", "month", "hour"]
cells = flights.groupby([*keys, "day"])["is_late"].agg(["sum", "size"]).reset_index()
X, exposure = cells[keys].astype("category"), cells["size"]
rate = cells["sum"] / exposure

grid, folds = {"alpha": np.logspace(-7, -2, 6)}, KFold(5, shuffle=True, random_state=0)
search = LewisSearchCV(GLMRegressor("poisson"), grid, cv=folds)
tuned = search.fit(X, rate, sample_weight=exposure).best_estimator_
print(f"{len(cells):,} rows, and the search chose {search.best_params_}")

# %%
# A penalty pulls the effects toward 0, which helps predictions and would spoil
# intervals. So the table is that of the fit with no penalty, and it warns where the
# pull is more than a quarter of a standard error. One day's weather delays all its
# flights, so the days are clusters.
given = {"sample_weight": exposure, "clusters": 100 * cells["month"] + cells["day"]}
with warnings.catch_warnings(record=True, action="always") as caught:
    effects = coef_table(search, X, rate, columns=["carrier"], **given).to_frame()
print(*(warning.message for warning in caught))

# %%
# The table measures each carrier against the most common one. The crosses are the
# effects of the tuned model, which is the one to predict with.
reference = X["carrier"].mode()[0]
penalised = pd.Series(tuned.coef_, tuned.coef_names_)
penalised -= penalised[f"carrier_{reference}"]
ratios = np.exp(effects.sort_values("coef")[["coef", "lower", "upper"]])
carriers = ratios.index.str.removeprefix("carrier_")

_, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.hlines(carriers, ratios["lower"], ratios["upper"])
ax.plot(ratios["coef"], carriers, "o", label="No penalty, with its 95% interval")
ax.plot(np.exp(penalised[ratios.index]), carriers, "x", label="Tuned penalty")
ax.axvline(1, color="grey", linewidth=0.8)
ax.set(xlabel=f"Rate of long delays, over that of {reference}", ylabel="Carrier")
ax.legend(loc="lower right")
plt.show()
