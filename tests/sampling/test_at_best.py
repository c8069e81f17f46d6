"""A wrapper of a smooth objective solves it, and then fits its estimator once."""

import dask.array as da
import numpy as np
import pytest
from glum import GeneralizedLinearRegressor
from scipy import sparse
from sklearn import clone
from sklearn.linear_model import (
    ElasticNet,
    GammaRegressor,
    LogisticRegression,
    PoissonRegressor,
)

from sklearn_lewis import GLMClassifier, GLMRegressor, LewisClassifier, LewisRegressor
from tests.glm.objectives import Objective
from tests.tables import dummies, skewed_codes

RNG, N_ROWS = np.random.default_rng(0), 60_000
CODES = skewed_codes(RNG, N_ROWS, 12)
# These scales leave a quasi-Newton method from no start far from the best fit.
X = np.c_[RNG.normal(size=(N_ROWS, 3)) * [1, 30, 0.1], dummies(CODES).toarray()]
ETA = X[:, :3] @ [0.5, 0.01, -4] + np.sin(CODES)
COUNTS, WEIGHTS = RNG.poisson(np.exp(ETA)), RNG.gamma(2, size=N_ROWS)

# An estimator, one of ours with the same objective, and a target.
JOBS = {
    "two classes": (LogisticRegression(), GLMClassifier(), COUNTS > 0),
    "rare events": (LogisticRegression(), GLMClassifier(), COUNTS > 14),
    "four classes": (
        LogisticRegression(C=0.1),
        GLMClassifier(C=0.1),
        COUNTS.clip(max=3),
    ),
    "poisson": (
        PoissonRegressor(alpha=1e-4),
        GLMRegressor("poisson", alpha=1e-4),
        COUNTS,
    ),
    "gamma": (
        GammaRegressor(alpha=1e-3),
        GLMRegressor("gamma", alpha=1e-3),
        COUNTS + 0.5,
    ),
    "elastic net": (ElasticNet(0.01), GLMRegressor(alpha=0.01, l1_ratio=0.5), COUNTS),
    "glum": (
        GeneralizedLinearRegressor(family="negative.binomial", alpha=1e-3, l1_ratio=1),
        GLMRegressor("negative_binomial", alpha=1e-3, l1_ratio=1),
        COUNTS,
    ),
}


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, da.from_array])
@pytest.mark.parametrize(("estimator", "exact", "y"), JOBS.values(), ids=JOBS)
def test_a_solver_that_starts_warm_ends_at_the_best_fit(
    estimator, exact, y, form, capsys
):
    kind = LewisClassifier if hasattr(estimator, "C") else LewisRegressor
    model = kind(estimator, random_state=0, verbose=1).fit(form(X), y, WEIGHTS)
    assert capsys.readouterr().out.count("] fit ") == 1
    assert len(model.sample_indices_) < N_ROWS / 4
    assert model.estimator_.get_params() == estimator.get_params()
    objective = Objective(exact, X, y, WEIGHTS)
    least = objective.polished(clone(exact).fit(X, y, WEIGHTS))
    assert objective(model) / least - 1 < 1e-8 and model.excess_loss_ <= 1e-8


def test_the_excess_of_a_solver_that_stops_short_is_measured():
    estimator, y = LogisticRegression(solver="liblinear", tol=1e-3), COUNTS > 0
    model = LewisClassifier(estimator, n_samples=5000, random_state=0).fit(X, y)
    best = clone(estimator).set_params(tol=1e-12).fit(X, y)
    objective = Objective(GLMClassifier(), X, y)
    found, least = (
        objective(own) + own.intercept_[0] ** 2 / 2 for own in (model, best)
    )
    assert model.excess_loss_ == pytest.approx(found / least - 1, rel=1e-2)
    assert model.excess_loss_ > 1e-7


@pytest.mark.parametrize("C", [0, -1, "strong"])
def test_a_bad_parameter_gets_the_error_of_the_estimator(C):
    with pytest.raises(ValueError, match="'C' parameter of LogisticRegression"):
        LewisClassifier(LogisticRegression(C=C)).fit(X, COUNTS > 0)
