"""An estimator's own score, with sample weights, however deep it is computed."""

import inspect
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import get_scorer

from .._base import LinearRegressorMixin
from .._types import Vector
from ._traversal import is_search, pipeline_steps


def plain_metric(estimator: Any) -> str | None:
    """Return "r2" or "accuracy", if that is what an estimator's ``score`` gives."""
    last = pipeline_steps(estimator)[1]
    score = getattr(type(last), "score", None)
    if score is ClassifierMixin.score:
        return "accuracy"
    if score is RegressorMixin.score or isinstance(last, LinearRegressorMixin):
        return "r2"
    if not _leaves_score_to_inner(last) or getattr(last, "scoring", None) is not None:
        return None
    # Only RANSAC allows estimator=None, which means least squares.
    return "r2" if last.estimator is None else plain_metric(last.estimator)


def own_score(fitted: Any, X: Any, y: Any, weights: Vector | None) -> float:
    """Call ``score``. Some estimators take weights there only by metadata routing."""
    with config_context(enable_metadata_routing=False):
        if weights is None:
            return float(fitted.score(X, y))
        steps, last = pipeline_steps(fitted)
        for step in steps:
            X = step.transform(X)
        if not _leaves_score_to_inner(last):
            return float(last.score(X, y, sample_weight=weights))
        if not is_search(last):
            X = last.transform(X) if hasattr(last, "support_") else X
            return own_score(getattr(last, "estimator_", last.estimator), X, y, weights)
        if last.scoring is None:
            return own_score(last.best_estimator_, X, y, weights)
        scorer = (
            last.scorer_[last.refit] if isinstance(last.scorer_, dict) else last.scorer_
        )
        found = scorer(last.best_estimator_, X, y, sample_weight=weights)
        return float(found[last.refit] if isinstance(found, dict) else found)


def _leaves_score_to_inner(estimator: Any) -> bool:
    """Say whether ``score`` calls an inner estimator's, as in a search or ``RFE``."""
    if not (hasattr(estimator, "estimator") and hasattr(estimator, "score")):
        return False
    return "sample_weight" not in inspect.signature(estimator.score).parameters


def weighted_scoring(scoring: Any) -> Any:
    """Return the same scorers, asking for weights if their metrics take them."""
    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, dict):
        return {name: weighted_scoring(one) for name, one in scoring.items()}
    scorer = get_scorer(scoring)
    if hasattr(scorer, "set_score_request") and metric_takes_weights(scorer):
        scorer.set_score_request(sample_weight=True)
    return scorer


def metric_takes_weights(scorer: Any) -> bool:
    def is_listed(one: Any) -> bool:
        return "sample_weight" in one.get_metadata_routing().score.requests

    if is_listed(scorer) or is_listed(get_scorer("r2")):
        return is_listed(scorer)
    # Older versions of scikit-learn list nothing, so only a trial can tell.
    X, y = [[0.0], [1.0]], np.array([1.0, 2.0])
    try:
        scorer(LogisticRegression().fit(X, y), X, y, sample_weight=np.ones(2))
    except Exception as error:  # A metric may well refuse so small a table.
        return not isinstance(error, TypeError)
    return True
