"""
Fit 327,346 flights from a sample of 10,000
===========================================

Predict how late a flight arrives, under three losses: the absolute error (``p=1``),
and two that mind the worst errors more (``p=4`` and ``p=16``). A Lewis sample of 3%
of the rows, with its top-ups, all but matches the exact fit at each. A uniform sample
falls further behind the larger ``p`` is.
"""

# %%
# Three fits for each loss
# ------------------------
# Each loss is measured on all the flights, in minutes.
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from _flights import design_matrix, read_flights

from sklearn_lewis import LewisRegressor, LpRegressor
from sklearn_lewis.diagnostics import WeightsDisplay
from sklearn_lewis.metrics import lp_loss

flights = read_flights()
X, y = design_matrix(flights)
uniform = np.random.default_rng(0).choice(len(X), 10_000, replace=False)
sampled = {p: LewisRegressor(p=p, n_samples=10_000, random_state=0) for p in (1, 4, 16)}

print(f"{'p':>2}  {'rows':16}{'seconds':>7}{'loss':>11}{'above the best':>16}")
for p, lewis in sampled.items():
    fits = {
        "all (exact)": (LpRegressor(p), X, y),
        "Lewis sample": (lewis, X, y),
        "uniform sample": (LpRegressor(p), X[uniform], y[uniform]),
    }
    losses = []
    for name, (model, *data) in fits.items():
        start = time.perf_counter()
        model.fit(*data)
        elapsed = time.perf_counter() - start
        losses.append(lp_loss(y, model.predict(X), p=p))
        excess = losses[-1] / losses[0] - 1
        print(f"{p:2}  {name:16}{elapsed:7.2f}{losses[-1]:11.4f}{excess:16.4%}")

# %%
# Which flights matter
# --------------------
# The weights pick out the flights that nothing else can stand in for: those of small
# carriers, very late departures, and arrivals far later than the departure explains.
model = sampled[4]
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
