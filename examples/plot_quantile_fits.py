"""
Quantile and robust fits
========================

At ``p=1`` a row counts only by the side of the fit that it lies on. That gives
quantiles, and a fit that wrong targets cannot drag away.
"""

# %%
# A range for the arrival
# -----------------------
# How much later than usual can a flight arrive, by its hour of departure? Three exact
# quantile curves on all 327,346 flights enclose 80% of them.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _flights import read_flights
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from sklearn_lewis import LpRegressor

flights = read_flights()
X = (flights["hour"] + flights["minute"] / 60).to_frame("hour")
y = flights["arr_delay"]
grid = pd.DataFrame({"hour": np.linspace(5, 24, 100)})

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(X[::100], y[::100], ".", color="0.8", markersize=3)
for quantile in (0.9, 0.5, 0.1):
    model = make_pipeline(SplineTransformer(), LpRegressor(p=1, quantile=quantile))
    below = np.mean(y < model.fit(X, y).predict(X))
    left.plot(grid, model.predict(grid), label=f"Quantile {quantile}")
    print(f"quantile {quantile}: {below:.2%} of the flights are below the curve")
left.set(xlabel="Planned departure", ylabel="Arrival delay (minutes)", ylim=(-60, 140))
left.legend()

# Records in the wrong unit: 1% of the air times are turned into seconds. Least squares
# follows them, and the median does not.
X, y = flights[["distance"]], flights["air_time"]
is_wrong = np.random.default_rng(0).random(len(y)) < 0.01
grid = pd.DataFrame({"distance": [80, 2600]})
right.plot(X[::100], y[::100], ".", color="0.8", markersize=3)
for name, model in {
    "Least squares": LinearRegression(),
    "p = 1": LpRegressor(1),
}.items():
    model.fit(X, np.where(is_wrong, 60 * y, y))
    right.plot(grid, model.predict(grid), label=name)
    print(f"{name}: {60 / model.coef_[0]:.0f} miles an hour")
right.set(xlabel="Distance (miles)", ylabel="Air time (minutes)", xlim=(0, 2700))
right.set(ylim=(0, 600), title="With 1% of the times in seconds")
right.legend()
plt.show()
