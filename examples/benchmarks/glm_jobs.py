"""Regressors and classifiers on real tables, and their objectives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sklearn
from scipy.special import logsumexp
from sklearn import clone
from sklearn.linear_model import (
    GammaRegressor,
    HuberRegressor,
    Lasso,
    LogisticRegression,
    PoissonRegressor,
    TweedieRegressor,
)
from sklearn.metrics import mean_tweedie_deviance
from sklearn.preprocessing import scale
from sklearn.svm import LinearSVC
from sklearn.utils.class_weight import compute_sample_weight

from sklearn_lewis import LewisClassifier, LewisRegressor, LpRegressor
from sklearn_lewis.metrics import lp_loss

from .flights import design_matrix

ALPHA = 1e-4  # Of every GLM. The classifiers keep their default C of 1.
_HAS_L1_RATIO_ALONE = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 8)
L1 = {"l1_ratio": 1.0} if _HAS_L1_RATIO_ALONE else {"penalty": "l1"}


@dataclass(frozen=True)
class Targets:
    """The features of a table, and a target of each kind."""

    X: Any
    two: np.ndarray
    rare: np.ndarray
    five: np.ndarray
    count: np.ndarray  # At least 0, and often 0.
    exposure: np.ndarray
    amount: np.ndarray  # Above 0.


def regression_objective(fitted: Any, X: Any, y: np.ndarray) -> float:
    """Return that of an lp, Lasso, Huber or ridge regression."""
    prediction, coef = fitted.predict(X), fitted.coef_
    r = y - prediction
    if isinstance(fitted, LpRegressor):
        return lp_loss(y, prediction, p=fitted.p, quantile=fitted.quantile)
    if isinstance(fitted, Lasso):
        return np.mean(r**2) / 2 + fitted.alpha * np.abs(coef).sum()
    if isinstance(fitted, HuberRegressor):
        size = np.abs(r) / fitted.scale_
        inner = np.minimum(size, fitted.epsilon)
        loss = fitted.scale_ * np.sum(1 + inner * (2 * size - inner))
        return loss + fitted.alpha * coef @ coef
    return r @ r + fitted.alpha * coef @ coef


@dataclass(frozen=True)
class Job:
    estimator: Any
    X: Any
    y: np.ndarray
    weights: np.ndarray | None = None

    def fit_all_rows(self) -> Any:
        return clone(self.estimator).fit(self.X, self.y, sample_weight=self.weights)

    def fit_sampled(self, **options: Any) -> Any:
        kind = LewisClassifier if hasattr(self.estimator, "C") else LewisRegressor
        model = kind(self.estimator, **options)
        return model.fit(self.X, self.y, self.weights)

    def objective(self, fitted: Any) -> float:
        """Return what the estimator's documentation says that it minimises."""
        if hasattr(self.estimator, "C"):
            return self._classifier_objective(fitted)
        if isinstance(fitted, LpRegressor | Lasso | HuberRegressor):
            return regression_objective(fitted, self.X, self.y)
        power = 2 if isinstance(fitted, GammaRegressor) else getattr(fitted, "power", 1)
        mean, weights = fitted.predict(self.X), self.weights
        deviance = mean_tweedie_deviance(
            self.y, mean, sample_weight=weights, power=power
        )
        return (deviance + ALPHA * fitted.coef_ @ fitted.coef_) / 2

    def _classifier_objective(self, fitted: Any) -> float:
        estimator, scores = self.estimator, fitted.decision_function(self.X)
        codes = np.searchsorted(fitted.classes_, self.y)
        if scores.ndim == 2:
            losses = logsumexp(scores, axis=1) - scores[np.arange(len(codes)), codes]
        elif isinstance(estimator, LinearSVC):
            losses = np.maximum(1 - (2 * codes - 1) * scores, 0) ** 2
        else:
            losses = np.logaddexp(0, (1 - 2 * codes) * scores)
        coef = fitted.coef_.ravel()
        if getattr(estimator, "solver", "liblinear") == "liblinear":
            coef = np.append(coef, fitted.intercept_)
        is_l1 = L1.items() <= estimator.get_params().items()
        penalty = np.abs(coef).sum() if is_l1 else coef @ coef / 2
        weights = compute_sample_weight(estimator.class_weight, self.y)
        return weights @ losses + penalty / estimator.C


def flight_targets(flights: pd.DataFrame, X: Any = None) -> Targets:
    """Late by 15 minutes, by 4 hours, five bands, minutes late, and a shifted delay."""
    dense, delay = design_matrix(flights)
    return Targets(
        scale(dense) if X is None else X,
        two=delay > 15,
        rare=delay > 240,
        five=np.digitize(delay, [-15, 0, 15, 60]),
        count=np.maximum(delay, 0),
        exposure=flights["air_time"].to_numpy(float) / 60,
        amount=delay + 90,
    )


def diamond_targets(diamonds: pd.DataFrame) -> Targets:
    """An ideal cut, a fair one, the five cuts, the price above 1,000, and the price."""
    names = ["carat", "depth", "table", "x", "y", "z", "color", "clarity"]
    cut, price = diamonds["cut"].to_numpy(str), diamonds["price"].to_numpy(float)
    return Targets(
        scale(pd.get_dummies(diamonds[names], drop_first=True).to_numpy(float)),
        two=cut == "Ideal",
        rare=cut == "Fair",
        five=cut,
        count=np.maximum(price - 1000, 0) / 1000,
        exposure=diamonds["carat"].to_numpy(float),
        amount=price,
    )


def military_targets(people: pd.DataFrame) -> Targets:
    """Women, women of high rank, five bands of rank, and the rank as a number."""
    names = ["grade", "race", "hisp"]
    is_woman, rank = (
        people["gender"].eq("female").to_numpy(),
        people["rank"].to_numpy(float),
    )
    branches = pd.get_dummies(people["branch"], drop_first=True)
    dummies = pd.get_dummies(people[names], drop_first=True).join(branches)
    return Targets(
        scale(dummies.to_numpy(float)),
        two=is_woman,
        rare=is_woman & (rank > 8),
        five=np.digitize(rank, [3, 5, 6, 7]),
        count=rank - 1,
        exposure=np.ones(len(rank)),
        amount=rank,
    )


def jobs(data: Targets, *, is_tight: bool) -> dict[str, Job]:
    """Return each job, with a tight ``tol`` or with the default."""
    from glum import GeneralizedLinearRegressor

    def tight(**options: Any) -> dict[str, Any]:
        return options if is_tight else {}

    newton = {"solver": "newton-cholesky", **tight(tol=1e-10)}
    logistic, X, rate = LogisticRegression(**newton), data.X, data.count / data.exposure
    glum = GeneralizedLinearRegressor(
        family="poisson", alpha=ALPHA, l1_ratio=0, **tight(gradient_tol=1e-8)
    )
    liblinear = LogisticRegression(
        solver="liblinear", **L1, **tight(tol=1e-7, max_iter=1000)
    )
    saga = LogisticRegression(solver="saga", max_iter=1000, **L1)
    return {
        "Poisson": Job(PoissonRegressor(alpha=ALPHA, **newton), X, rate, data.exposure),
        "Gamma": Job(GammaRegressor(alpha=ALPHA, **newton), X, data.amount),
        "Tweedie": Job(
            TweedieRegressor(power=1.5, alpha=ALPHA, **newton), X, data.count
        ),
        "glum's Poisson": Job(glum, X, rate, data.exposure),
        "Logistic": Job(logistic, X, data.two),
        "Logistic, rare events": Job(logistic, X, data.rare),
        "Logistic, balanced": Job(
            clone(logistic).set_params(class_weight="balanced"), X, data.rare
        ),
        "Logistic, five classes": Job(logistic, X, data.five),
        "Logistic, L1, liblinear": Job(liblinear, X, data.two),
        "Logistic, L1, saga": Job(saga, X, data.two),
        "LinearSVC": Job(LinearSVC(**tight(tol=1e-8)), X, data.two),
        "Huber": Job(HuberRegressor(max_iter=1000), X, data.amount),
        "Lasso": Job(Lasso(0.05, **tight(tol=1e-8, max_iter=100_000)), X, data.amount),
        "Median": Job(LpRegressor(1), X, data.amount),
        "Quantile 0.99": Job(LpRegressor(1, quantile=0.99), X, data.amount),
        "p = 4": Job(LpRegressor(4), X, data.amount),
        "Worst case": Job(LpRegressor(np.inf), X, data.amount),
    }
