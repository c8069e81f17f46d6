"""
A whole grid search in less time than one fit
=============================================

A logistic regression with an L1 penalty learns which flights arrive a quarter of an
hour late. Five folds choose among eight penalties, which makes 41 fits with the last.
`LewisSearchCV` makes them all, and scikit-learn then repeats just one as a check.

With ``--full``, ``GridSearchCV`` repeats the whole search, which takes many minutes.
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import sklearn
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.preprocessing import scale

from sklearn_lewis import LewisSearchCV
from sklearn_lewis.datasets import load_flights

flights, delay = load_flights(return_X_y=True)
names = ["dep_delay", "air_time", "distance", "hour", "month", "carrier", "origin"]
X = scale(pd.get_dummies(flights[names], drop_first=True).to_numpy(float))
y = delay.to_numpy() > 15

# scikit-learn 1.8 changed the way to ask for an L1 penalty.
is_recent = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 8)
l1 = {"l1_ratio": 1} if is_recent else {"penalty": "l1"}
logistic = LogisticRegression(solver="liblinear", random_state=0, **l1)

# %%
# The search
# ----------
# It differs from ``GridSearchCV`` only in its name.
values, folds = np.logspace(-2.5, 1, 8), KFold(5, shuffle=True, random_state=0)
options = {"scoring": "neg_log_loss", "cv": folds}
search = LewisSearchCV(logistic, {"C": values}, **options)

start = time.perf_counter()
results = search.fit(X, y).cv_results_
search_time, best = time.perf_counter() - start, values[search.best_index_]
print(f"LewisSearchCV made 41 fits of {len(y):,} flights in {search_time:.1f} s.")
print(f"It chose C={best:.2g}. Now scikit-learn makes one of those fits.", flush=True)

# %%
# One of its fits, on all training rows
# -------------------------------------
train, test = next(folds.split(X))
start = time.perf_counter()
logistic.set_params(C=best).fit(X[train], y[train])
fit_time = time.perf_counter() - start
true_loss = log_loss(y[test], logistic.predict_proba(X[test]))
our_loss = -results["split0_test_score"][search.best_index_]
print(f"That took {fit_time:.1f} s. Its test loss is {true_loss:.6f},", end=" ")
print(f"and the search found {our_loss:.6f}.")
print(f"At that pace, the search is {41 * fit_time / search_time:.0f} times as fast.")

_, ax = plt.subplots(layout="constrained")
losses, spreads = -results["mean_test_score"], results["std_test_score"]
ax.semilogx(values, losses, "o-", label=f"LewisSearchCV, {search_time:.0f} s")
ax.fill_between(values, losses - spreads, losses + spreads, alpha=0.15)

if "--full" in sys.argv:
    start = time.perf_counter()
    results = GridSearchCV(logistic, {"C": values}, **options).fit(X, y).cv_results_
    label = f"GridSearchCV, {time.perf_counter() - start:.0f} s"
    ax.semilogx(values, -results["mean_test_score"], "x--", label=label)
    apart = np.abs(losses + results["mean_test_score"]).max()
    print(f"{label}. Its mean scores are within {apart:.0e} of ours.")

ax.set(xlabel="C", ylabel="Log loss of the test rows, with the spread of the folds")
ax.set_title("8 penalties and 5 folds of the flights")
ax.legend()
plt.savefig("search.png", dpi=100)
print("The scores are drawn in search.png, in the current folder.")
