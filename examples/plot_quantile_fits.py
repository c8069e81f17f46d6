"""
Prediction intervals and robust fits
====================================

At ``p=1`` a row counts only by the side of the fit that it lies on. That gives
quantiles, and a fit that wrong targets cannot drag away.
"""

# %%
# A range for the arrival
# -----------------------
# How late can a flight arrive, by its hour of departure? Three exact quantile curves on
# all 327,346 flights enclose 80% of them.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from sklearn_lewis import LpRegressor, QuantileRegressor
from sklearn_lewis.datasets import load_flights
from sklearn_lewis.inference import QuantileProcessDisplay

flights = load_flights().frame
X = (flights["hour"] + flights["minute"] / 60).to_frame("hour")
y = flights["arr_delay"]
quantiles = QuantileRegressor(quantile=[0.1, 0.5, 0.9], alpha=0)
model = make_pipeline(SplineTransformer(), quantiles).fit(X, y)
low, _, high = model.predict(X).T
print(f"{np.mean((low <= y) & (y <= high)):.1%} of the flights are inside.")

grid = pd.DataFrame({"hour": np.linspace(5, 24, 100)})
low, median, high = model.predict(grid).T
_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.plot(X[::100], y[::100], ".", color="0.8", markersize=3)
ax.plot(grid, median, label="Median")
ax.fill_between(grid["hour"], low, high, alpha=0.3, zorder=2, label="0.1 to 0.9")
ax.set(xlabel="Planned departure", ylabel="Arrival delay (minutes)", ylim=(-60, 140))
ax.legend()
plt.show()

# %%
# Coefficients across quantiles
# -----------------------------
# A later hour hardly moves the early arrivals, and costs the late ones many minutes.
# The bands allow for the flights of one day being late together.
X = X.assign(distance=flights["distance"] / 1000)
model = QuantileRegressor(quantile=np.arange(1, 20) / 20, alpha=0).fit(X, y)
days = 100 * flights["month"] + flights["day"]
QuantileProcessDisplay.from_estimator(model, X, y, clusters=days)
plt.show()

# %%
# Records in the wrong unit
# -------------------------
# 1% of the air times are turned into seconds. Least squares follows them, and the
# median does not.
_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
X, y = flights[["distance"]], flights["air_time"]
is_wrong = np.random.default_rng(0).random(len(y)) < 0.01
grid = pd.DataFrame({"distance": [80, 2600]})
ax.plot(X[::100], y[::100], ".", color="0.8", markersize=3)
models = {"Least squares": LinearRegression(), "p = 1": LpRegressor(p=1)}
for name, model in models.items():
    model.fit(X, np.where(is_wrong, 60 * y, y))
    ax.plot(grid, model.predict(grid), label=name)
    print(f"{name}: {60 / model.coef_[0]:.0f} miles an hour")
ax.set(xlabel="Distance (miles)", ylabel="Air time (minutes)", xlim=(0, 2700))
ax.set(ylim=(0, 600), title="With 1% of the times in seconds")
ax.legend()
plt.show()
