"""
Fit 327,346 flights from a sample of 10,000
===========================================

Predict how late a flight arrives. First a slow estimator, ``HuberRegressor``, gets its
fit of all rows from 3% of them. Then three ways to sample are compared, under the
absolute error (``p=1``) and two losses that mind large errors more (``p=4`` and 16).
"""

# %%
# A slow estimator, wrapped
# -------------------------
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.linear_model import HuberRegressor
from sklearn.preprocessing import scale

from sklearn_lewis import LewisRegressor, LpRegressor
from sklearn_lewis.datasets import load_flights
from sklearn_lewis.diagnostics import WeightsDisplay
from sklearn_lewis.metrics import lp_loss

flights = load_flights().frame
names = ["dep_delay", "air_time", "distance", "hour", "month", "carrier", "origin"]
X = pd.get_dummies(flights[names], drop_first=True).to_numpy(float)
y = flights["arr_delay"].to_numpy()
SIZE, N_SEEDS = 10_000, 9

huber, scaled = HuberRegressor(max_iter=1000), scale(X)
wrapped = LewisRegressor(huber, n_samples=SIZE, random_state=0)
for name, model in ("on all rows", huber), ("on a sample", wrapped):
    start = time.perf_counter()
    model.fit(scaled, y)
    print(f"HuberRegressor {name}: {time.perf_counter() - start:.2f} s")
apart = np.abs(wrapped.predict(scaled) - huber.predict(scaled)).mean()
print(f"Their predictions differ by {apart:.3f} minutes on average.")
print(f"The sampled fit is an estimated {wrapped.excess_loss_:.0e} above the best.\n")

# %%
# Three samplers, nine seeds each
# -------------------------------
# Each loss is measured on all the flights, in minutes. One seed can be lucky, so the
# table has the median over the seeds, and the worst. A uniform sample falls further
# behind the larger ``p`` is. At ``p=1`` a single Lewis draw is little better, and the
# top-ups make the difference. ``LpRegressor`` is already quick, so here a sample saves
# little time.


def exact(p: float, seed: int) -> LpRegressor:
    return LpRegressor(p).fit(X, y)


def uniform(p: float, seed: int) -> LpRegressor:
    rows = np.random.default_rng(seed).choice(len(X), SIZE, replace=False)
    return LpRegressor(p).fit(X[rows], y[rows])


def one_draw(p: float, seed: int) -> LewisRegressor:
    return LewisRegressor(p=p, n_samples=SIZE, n_top_ups=0, random_state=seed).fit(X, y)


def topped_up(p: float, seed: int) -> LewisRegressor:
    return LewisRegressor(p=p, n_samples=SIZE, random_state=seed).fit(X, y)


fits = {
    "all (exact)": exact,
    "uniform sample": uniform,
    "one Lewis draw": one_draw,
    "Lewis, topped up": topped_up,
}
print(" p  rows              seconds       loss  above the best  worst seed")
for p in 1, 4, 16:
    for name, fit in fits.items():
        seconds, losses = [], []
        for seed in range(1 if fit is exact else N_SEEDS):
            start = time.perf_counter()
            model = fit(p, seed)
            seconds.append(time.perf_counter() - start)
            losses.append(lp_loss(y, model.predict(X), p=p))
        loss = np.median(losses)
        if fit is exact:
            best = loss
        print(
            f"{p:2}  {name:18}{np.median(seconds):7.2f}{loss:11.4f}"
            f"{loss / best - 1:16.4%}{max(losses) / best - 1:12.4%}"
        )

# %%
# Which flights matter
# --------------------
# The weights pick out the flights that nothing else can stand in for: those of small
# carriers, very late departures, and arrivals far later than the departure explains.
model = topped_up(p=4, seed=0)
flights["weight"] = model.weights_
shown = ["carrier", "origin", "dest", "dep_delay", "arr_delay", "weight"]
print("\nThe heaviest flights at p = 4:")
print(flights.nlargest(5, "weight")[shown].to_string(index=False))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
lost = flights["arr_delay"] - flights["dep_delay"]
left.plot(flights["dep_delay"], lost, ".", color="0.8", markersize=2)
heavy = np.argsort(model.weights_)[-1000:]
points = left.scatter(
    flights["dep_delay"].iloc[heavy],
    lost.iloc[heavy],
    c=model.weights_[heavy],
    s=14,
    norm="log",
    zorder=2,
)
figure.colorbar(points, label="Lewis weight")
left.set(xlabel="Departure delay (minutes)", ylabel="Minutes lost on the way")
left.set_title("All flights, and the 1,000 heaviest at p = 4")
WeightsDisplay.from_estimator(model, ax=right)
right.set_title("The sample keeps every heavy flight")

picture = Path("flight_weights.png")
figure.savefig(picture, dpi=100)
print(f"\nSaved the picture as {picture}, in the current folder.")
