"""On random GLMs and classifiers, a fit is near the best, or its estimate says so.

Set LEWIS_DRAWS for more draws.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse
from scipy.special import logsumexp
from sklearn import clone
from sklearn.linear_model import LogisticRegression, TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance
from sklearn.svm import LinearSVC

from sklearn_lewis import LewisClassifier, LewisRegressor
from tests.seeds import few_then_slow


@dataclass
class Job:
    estimator: object
    tight: dict  # The parameters that give the best fit.
    X: object
    y: np.ndarray
    weights: np.ndarray

    def objective(self, fitted):
        """Return what scikit-learn's manual says that the estimator minimises."""
        own, coef, weights = self.estimator, fitted.coef_, self.weights
        if isinstance(own, TweedieRegressor):
            means, is_kept = fitted.predict(self.X), weights > 0
            if own.power and means[is_kept].min() <= 0:
                return np.inf
            deviance = mean_tweedie_deviance(
                self.y[is_kept],
                means[is_kept],
                sample_weight=weights[is_kept],
                power=own.power,
            )
            return (deviance + own.alpha * coef @ coef) / 2
        scores = fitted.decision_function(self.X).reshape(len(self.y), -1)
        is_own = self.y[:, None] == fitted.classes_[-scores.shape[1] :]
        margins = np.where(is_own, scores, -scores)
        if isinstance(own, LinearSVC):
            losses = (np.maximum(1 - margins, 0) ** 2).sum(axis=1)
            coef = np.append(coef, fitted.intercept_)
        elif scores.shape[1] == 1:
            losses = np.logaddexp(0, -margins[:, 0])
        else:
            losses = logsumexp(scores, axis=1) - (scores * is_own).sum(axis=1)
        return own.C * weights @ losses + np.sum(coef**2) / 2


def features(rng, n_rows, n_numbers, n_levels):
    """Return numbers and dummies of levels down to a few rows, and each row's level."""
    numbers = rng.standard_t(rng.choice([4, 30]), (n_rows, n_numbers))
    chances = np.append(1, 10.0 ** rng.uniform(-3.7, -1, n_levels))
    level = rng.choice(n_levels + 1, n_rows, p=chances / chances.sum())
    return np.column_stack([numbers, np.eye(n_levels + 1)[level, 1:]]), level


def glm_job(rng, n_rows):
    X, level = features(rng, n_rows, rng.integers(1, 5), rng.choice([0, 4, 12]))
    power, link = rng.choice([0, 1, 1, 1.5, 2]), rng.choice(["log", "log", "identity"])
    effects = np.append(0, rng.choice([0, 1, -3, -6] if power < 2 else [0, 1, -2], 12))
    signal = np.tanh(X[:, 0]) + effects[level] + rng.choice([0, -3])
    mean = (
        np.exp(signal)
        if link == "log"
        else np.exp(signal.max()) * (1.02 + np.tanh(X[:, 0]))
    )
    y = rng.poisson(mean) * (1.0 if power == 1 else rng.exponential(size=n_rows))
    y = {0: mean + rng.normal(size=n_rows), 2: mean * rng.gamma(2, 0.5, n_rows)}.get(
        power, y
    )
    alpha, solver = (
        10.0 ** rng.uniform(-7, -1),
        rng.choice(["lbfgs", "newton-cholesky"]),
    )
    estimator = TweedieRegressor(power=power, link=link, alpha=alpha, solver=solver)
    return estimator, {"solver": "newton-cholesky", "tol": 1e-11}, X, y


def classifier_job(rng, n_rows, n_classes):
    is_large = n_classes > 10
    n_levels = 0 if is_large else rng.choice([0, 4, 12])
    X, level = features(rng, n_rows, 2 if is_large else rng.integers(1, 6), n_levels)
    slopes = rng.normal(size=(X.shape[1], n_classes)) * rng.choice([0.3, 1, 2])
    odds = X @ slopes + rng.normal(size=n_classes) * rng.choice([0.3, 2])
    odds[:, 0] += np.append(0, rng.choice([0, -7], 12))[level]
    y = (odds + rng.gumbel(size=odds.shape)).argmax(axis=1)
    y[:n_classes] = np.arange(n_classes)
    C = 10.0 ** rng.uniform(-2, 0 if is_large else 2)
    if not is_large and rng.random() < 0.25:
        return LinearSVC(C=C), {"tol": 1e-9}, X, y
    solver = "lbfgs" if is_large else rng.choice(["lbfgs", "newton-cholesky"])
    tight = {"solver": "newton-cg" if is_large else "newton-cholesky", "tol": 1e-8}
    return LogisticRegression(C=C, solver=solver), tight, X, y


def draw(seed):
    """Return a job, its wrapper, and the groups to fit with."""
    rng = np.random.default_rng(seed)
    n_classes = rng.choice(
        [0, 2, 3, 8, 40, 200], p=[0.45, 0.3, 0.12, 0.08, 0.035, 0.015]
    )
    n_rows = int(rng.choice([20_000, 60_000]))
    if n_classes:
        estimator, tight, X, y = classifier_job(rng, n_rows, n_classes)
    else:
        estimator, tight, X, y = glm_job(rng, n_rows)
    weights = np.ones(n_rows)
    if rng.random() < 0.4:
        weights[200:] = rng.lognormal(size=n_rows - 200) * (
            rng.random(n_rows - 200) > 0.05
        )
    groups = rng.integers(n_rows // 4, size=n_rows) if rng.random() < 0.25 else None
    X = sparse.csr_matrix(X) if rng.random() < 0.2 else X
    options = [{}, {}, {}, {"n_samples": 0.15}, {"max_excess_loss": 1e-5}][
        rng.integers(5)
    ]
    kind = LewisClassifier if n_classes else LewisRegressor
    return (
        Job(estimator, tight, X, y, weights),
        kind(estimator, random_state=seed, **options),
        groups,
    )


@pytest.mark.parametrize("seed", few_then_slow(16))
def test_no_fit_is_far_above_its_estimate_without_a_warning(seed, record_property):
    job, model, groups = draw(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(job.X, job.y, job.weights, groups=groups)
    has_warned = any(issubclass(one.category, UserWarning) for one in caught)
    # A sample of all rows is the estimator's own fit, to its own tolerance.
    is_whole = len(model.sample_indices_) == np.count_nonzero(job.weights)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        best = clone(job.estimator).set_params(**({} if is_whole else job.tight))
        best.fit(job.X, job.y, sample_weight=job.weights)
        excess = job.objective(model.estimator_) / job.objective(best) - 1
    record_property(
        "outcome", f"{excess}, {model.excess_loss_}, {has_warned}, {is_whole}"
    )
    assert has_warned or not excess > max(1e-4, 10 * model.excess_loss_)
