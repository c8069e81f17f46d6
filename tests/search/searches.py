"""Tables for the tests of the search, and ``GridSearchCV`` on all rows beside it."""

import contextlib
import io
import re
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold

from sklearn_lewis import LewisClassifier, LewisRegressor, LewisSearchCV

FOLDS = KFold(4, shuffle=True, random_state=0)

rng = np.random.default_rng(0)
X = rng.standard_t(6, size=(16_000, 4))
SIGNAL = X @ [1, -1, 0.5, 0]
Y = SIGNAL + rng.standard_t(5, size=len(X))
TWO = np.where(SIGNAL + rng.logistic(size=len(X)) > 1, "yes", "no")
THREE = np.digitize(Y, [-1, 1])
COUNTS = rng.poisson(np.exp(0.2 * SIGNAL.clip(-5, 5)))
WEIGHTS = rng.exponential(size=len(X)) * (rng.random(len(X)) > 0.05)


def newton(**options):
    return LogisticRegression(**{"solver": "newton-cholesky", "tol": 1e-9} | options)


def dummies(levels):
    rows = np.arange(len(levels))
    return sparse.csr_array((np.ones(len(rows)), (rows, levels)))


def search_of(estimator, grid, wrapper=None, **options):
    kind = LewisClassifier if is_classifier(estimator) else LewisRegressor
    wrapped = kind(estimator, **{"random_state": 0} | (wrapper or {}))
    named = {f"estimator__{name}": values for name, values in grid.items()}
    return LewisSearchCV(wrapped, named, **{"cv": FOLDS} | options)


def count_solved(search, *data, how="", **params):
    """Fit a search, and return how many of its fits our own solvers have made so."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        search.set_params(verbose=1).fit(*data, **params)
    return sum(map(int, re.findall(rf"(\d+) fits solved {how}", printed.getvalue())))


def fold_scores(search, key="test_score"):
    columns = [search.cv_results_[f"split{n}_{key}"] for n in range(search.n_splits_)]
    return np.column_stack(columns)


class Comparison(NamedTuple):
    ours: LewisSearchCV
    plain: GridSearchCV
    n_solved: int

    def check(self, rtol=2e-5):
        found, true = fold_scores(self.ours), fold_scores(self.plain)
        np.testing.assert_allclose(found, true, rtol=rtol)
        return self


def compare(estimator, grid, X, y, scoring, cv=FOLDS, wrapper=None, **params):
    """Search the estimator as it is, or with these options of a wrapper around it."""
    options = {"scoring": scoring, "cv": cv, "error_score": "raise"}
    ours = LewisSearchCV(estimator, grid, **options)
    if wrapper is not None:
        ours = search_of(estimator, grid, wrapper, **options)
    n_solved = count_solved(ours, X, y, **params)
    plain = GridSearchCV(estimator, grid, **options).fit(X, y, **params)
    return Comparison(ours, plain, n_solved)
