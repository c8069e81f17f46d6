"""
A whole grid search from one sample
===================================

A logistic regression learns which flights arrive a quarter of an hour late, and five
folds choose its penalty. `LewisSearchCV` draws the same curve as ``GridSearchCV`` on
all rows, in a small part of the time.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.preprocessing import scale

from sklearn_lewis import LewisClassifier, LewisSearchCV
from sklearn_lewis.datasets import load_flights

flights, delay = load_flights(return_X_y=True)
names = ["dep_delay", "air_time", "distance", "hour", "month", "carrier", "origin"]
X = scale(pd.get_dummies(flights[names], drop_first=True).to_numpy(float))
y = delay.to_numpy() > 15

# %%
# The two searches differ only in the wrapper, which the name in the grid goes through.
values = np.logspace(-3, 0.5, 8)
logistic = LogisticRegression(solver="newton-cholesky")
wrapped = LewisClassifier(logistic, random_state=0)
options = {"scoring": "neg_log_loss", "cv": KFold(5, shuffle=True, random_state=0)}
searches = {
    "o-": GridSearchCV(logistic, {"C": values}, **options),
    "x--": LewisSearchCV(wrapped, {"estimator__C": values}, **options),
}

_, ax = plt.subplots(layout="constrained")
for style, search in searches.items():
    start = time.perf_counter()
    results = search.fit(X, y).cv_results_
    label = f"{type(search).__name__}, {time.perf_counter() - start:.1f} s"
    losses, spreads = -results["mean_test_score"], results["std_test_score"]
    ax.semilogx(values, losses, style, label=label)
    ax.fill_between(values, losses - spreads, losses + spreads, alpha=0.15)
    print(f"{label}: C={values[search.best_index_]:.2g}, {-search.best_score_:.6f}")
ax.set(xlabel="C", ylabel="Log loss of the test rows, with the spread of the folds")
ax.set_title("8 values of C and 5 folds of the 327,346 flights")
ax.legend()
plt.show()
