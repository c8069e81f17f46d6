"""
Keep the rare rows of a wide table
==================================

A uniform sample is typical, and so it loses whatever is rare. Here each of 327,346
flights is described by its aircraft, route and date, in 4,625 dummies. A sketch
estimates their ridge Lewis weights, and we keep 10,000 rows.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.preprocessing import OneHotEncoder

from sklearn_lewis import LewisWeightSampler
from sklearn_lewis.datasets import load_flights

flights = load_flights().frame
categories = pd.DataFrame(
    {
        "aircraft": flights["tailnum"],
        "route": flights["origin"] + flights["dest"],
        "date": 100 * flights["month"] + flights["day"],
    }
)
X = OneHotEncoder().fit_transform(categories)

# A level counts as a direction once it has about alpha rows.
sampler = LewisWeightSampler(
    n_samples=10_000, solver="sketch", alpha=1, random_state=0
).fit(X)
print(f"{X.shape[1]:,} columns have an effective dimension of {sampler.rank_:,}")

samples = {
    "Ridge Lewis weights": sampler.sample_indices_,
    "Uniform": np.random.default_rng(0).choice(len(flights), 10_000, replace=False),
}
edges, labels = [0, 3, 10, 30, 100, np.inf], ["1-3", "4-10", "11-30", "31-100", "More"]
_, axes = plt.subplots(1, 2, figsize=(8, 3.6), sharey=True, layout="constrained")
for ax, column in zip(axes, ["aircraft", "route"], strict=True):
    totals = categories[column].value_counts()
    is_kept = pd.DataFrame(
        {
            name: totals.index.isin(categories[column].iloc[rows])
            for name, rows in samples.items()
        }
    )
    print(f"Lost of {len(totals):,} levels of {column}:", (~is_kept).sum().to_dict())
    rarity = pd.cut(totals.to_numpy(), edges, labels=labels)
    is_kept.groupby(rarity, observed=False).mean().plot.bar(ax=ax, rot=0, legend=False)
    ax.set(
        xlabel=f"Flights of one {column}", ylabel="Share of such levels in the sample"
    )
plt.gcf().legend(samples, loc="outside upper center", ncols=2)
plt.show()

# %%
# Such a sample favours unusual rows, so it is not typical of the table. Its sample
# weights undo that in any sum or mean.
is_seldom_seen = flights.groupby("tailnum")["tailnum"].transform("size") < 20
kept, weights = sampler.resample(is_seldom_seen)
print(
    f"Flights by an aircraft that is seen under 20 times: {is_seldom_seen.mean():.1%}"
)
print(f"In the sample: {kept.mean():.1%}")
print(f"In the sample, with its weights: {np.average(kept, weights=weights):.1%}")
