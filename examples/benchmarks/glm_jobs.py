"""Generalised linear models and classifiers on real tables, and their objectives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sklearn
from scipy.special import logsumexp
from sklearn import clone
from sklearn.linear_model import (
    GammaRegressor,
    LogisticRegression,
    PoissonRegressor,
    TweedieRegressor,
)
from sklearn.metrics import mean_tweedie_deviance
from sklearn.preprocessing import scale
from sklearn.svm import LinearSVC
from sklearn.utils.class_weight import compute_sample_weight

from sklearn_lewis import LewisClassifier, LewisRegressor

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


@dataclass(frozen=True)
class Job:
    estimator: Any
    X: Any
    y: np.ndarray
    weights: np.ndarray | None = None
    loss: str = "auto"

    def fit_all_rows(self) -> Any:
        return clone(self.estimator).fit(self.X, self.y, sample_weight=self.weights)

    def fit_sampled(self, **options: Any) -> Any:
        kind = LewisClassifier if hasattr(self.estimator, "C") else LewisRegressor
        model = kind(self.estimator, loss=self.loss, **options)
        return model.fit(self.X, self.y, self.weights)

    def objective(self, fitted: Any) -> float:
        """Return what the estimator's documentation says that it minimises."""
        if hasattr(self.estimator, "C"):
            return self._classifier_objective(fitted)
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
        "Poisson with exposure": Job(
            PoissonRegressor(alpha=ALPHA, **newton), X, rate, data.exposure
        ),
        "Gamma": Job(GammaRegressor(alpha=ALPHA, **newton), X, data.amount),
        "Tweedie, power 1.5": Job(
            TweedieRegressor(power=1.5, alpha=ALPHA, **newton), X, data.count
        ),
        "glum's Poisson": Job(glum, X, rate, data.exposure, loss="poisson"),
        "Logistic": Job(logistic, X, data.two),
        "Logistic, rare events": Job(logistic, X, data.rare),
        "Logistic, balanced": Job(
            clone(logistic).set_params(class_weight="balanced"), X, data.rare
        ),
        "Logistic, five classes": Job(logistic, X, data.five),
        "Logistic, L1, liblinear": Job(liblinear, X, data.two),
        "Logistic, L1, saga": Job(saga, X, data.two),
        "LinearSVC": Job(LinearSVC(**tight(tol=1e-8)), X, data.two),
    }
