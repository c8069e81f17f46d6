"""
A grid search, beside scikit-learn's quickest
=============================================

A logistic regression learns which flights arrive a quarter of an hour late. Five folds
choose among eight penalties, which makes 41 fits with the last. `LewisSearchCV` makes
them all, and then ``LogisticRegressionCV`` does, with its quickest solver.
"""

import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold
from sklearn.preprocessing import scale

from sklearn_lewis import GLMClassifier, LewisSearchCV
from sklearn_lewis.datasets import load_flights

flights, delay = load_flights(return_X_y=True)
names = ["dep_delay", "air_time", "distance", "hour", "month", "carrier", "origin"]
X = scale(pd.get_dummies(flights[names], drop_first=True).to_numpy(float))
y = delay.to_numpy() > 15

# %%
# The search
# ----------
# It differs from ``GridSearchCV`` only in its name.
values, folds = np.logspace(-3, 0.5, 8), KFold(5, shuffle=True, random_state=0)
options = {"scoring": "neg_log_loss", "cv": folds}
search = LewisSearchCV(GLMClassifier(), {"C": values}, **options)

start = time.perf_counter()
results = search.fit(X, y).cv_results_
our_time, our_loss = time.perf_counter() - start, log_loss(y, search.predict_proba(X))
print(f"LewisSearchCV made 41 fits of {len(y):,} flights in {our_time:.1f} s.")
print(f"It chose C={search.best_params_['C']:.2g}, with a loss of {our_loss:.6f}.")

# %%
# The same search in scikit-learn
# -------------------------------
peer = LogisticRegressionCV(Cs=values, solver="newton-cholesky", **options)
start = time.perf_counter()
# Its warnings announce new defaults, which do not matter here.
with warnings.catch_warnings(action="ignore", category=FutureWarning):
    peer.fit(X, y)
its_time, its_loss = time.perf_counter() - start, log_loss(y, peer.predict_proba(X))
print(f"LogisticRegressionCV took {its_time:.1f} s, for a loss of {its_loss:.6f}.")
print(f"So the search is {its_time / our_time:.1f} times as fast.")

_, ax = plt.subplots(layout="constrained")
losses, spreads = -results["mean_test_score"], results["std_test_score"]
ax.semilogx(values, losses, "o-")
ax.fill_between(values, losses - spreads, losses + spreads, alpha=0.15)
ax.set(xlabel="C", ylabel="Log loss of the test rows, with the spread of the folds")
ax.set_title("8 penalties and 5 folds of the flights")
plt.savefig("search.png", dpi=100)
print("The scores are drawn in search.png, in the current folder.")
