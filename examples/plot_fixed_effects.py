"""
Fixed effects from a raw frame
==============================

Which destinations, days and aircraft make a flight late, once its departure delay is
known? Each of their 4,500 levels gets a coefficient, and the median is fitted exactly
on all 327,346 flights.
"""

# %%
# The fit
# -------
# Every level is kept beside the intercept. ``rank_`` shows that they are dependent, and
# the effects of each category are then centred.
import time

import matplotlib.pyplot as plt
import pandas as pd

from sklearn_lewis import LpRegressor
from sklearn_lewis.datasets import load_flights

flights = load_flights().frame
flights["date"] = pd.to_datetime(flights[["year", "month", "day"]]).dt.strftime("%F")
X = flights[["dep_delay", "distance"]]
X = X.join(flights[["dest", "date", "tailnum"]].astype("category"))

start = time.perf_counter()
median = LpRegressor(p=1).fit(X, flights["arr_delay"])
print(f"Fitted in {time.perf_counter() - start:.1f} s.")
print(f"{len(median.coef_):,} coefficients and an intercept, of rank {median.rank_:,}.")
print(f"The loss is proven to be within {median.dual_gap_:.0e} of the least.")

# %%
# The effect of each day
# ----------------------
# Only the differences between the levels of a category have a meaning.
effects = pd.Series(median.coef_, median.coef_names_).filter(like="date_")
effects.index = pd.to_datetime(effects.index.str.removeprefix("date_"))
effects -= effects.median()
print(effects.nlargest(3).round(1).to_string())

_, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
ax.plot(effects)
ax.set(ylabel="Minutes, beside the median day", title="Time lost after departure")
plt.show()
