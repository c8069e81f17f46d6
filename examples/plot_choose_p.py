"""
Choose p by grid search
=======================

One fixed scorer says what an error costs you, and the search finds the ``p`` that suits
it. Here two costs are tried on the raw flights frame, and each picks its own ``p``.
"""

import matplotlib.pyplot as plt
from sklearn.metrics import make_scorer
from sklearn.model_selection import KFold

from sklearn_lewis import LewisRegressor, LewisSearchCV
from sklearn_lewis.datasets import load_flights
from sklearn_lewis.metrics import lp_loss

flights, y = load_flights(return_X_y=True)
X = flights[["dep_delay", "air_time", "distance", "hour", "month"]]
X = X.join(flights[["carrier", "origin"]].astype("category"))
ps = [1, 1.5, 2, 3, 4, 6, 8]
scorers = {
    "Mean absolute error": make_scorer(lp_loss, p=1, greater_is_better=False),
    "Fourth-power loss": make_scorer(lp_loss, p=4, greater_is_better=False),
}
search = LewisSearchCV(
    LewisRegressor(random_state=0),
    {"p": ps},
    scoring=scorers,
    refit=False,
    cv=KFold(3, shuffle=True, random_state=0),
)
search.fit(X, y)

_, ax = plt.subplots(layout="constrained")
for name in scorers:
    losses = -search.cv_results_[f"mean_test_{name}"]
    ax.plot(ps, 100 * (losses / losses.min() - 1), "o-", label=name)
    print(f"{name}: least at p = {ps[losses.argmin()]}, {losses.min():.2f} minutes")
ax.set(xlabel="p of the fit", ylabel="Held-out loss above the least (%)")
ax.legend()
plt.show()
