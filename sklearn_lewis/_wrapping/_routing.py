"""Get sample weights to every part of a wrapped estimator that takes them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import is_classifier
from sklearn.dummy import DummyRegressor
from sklearn.feature_selection import RFECV
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from .._linear_model import LpRegressor
from .._types import Vector
from ._folds import has_group_splitter
from ._parts import (
    inner_regressor,
    is_search,
    parts_of,
    passes_arguments_on,
    predicts,
    takes_weights,
)


def _steps(estimator: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield what plain arguments of ``fit`` reach, each with the prefix they need."""
    if isinstance(estimator, Pipeline):
        for name, step in estimator.steps:
            yield from _steps(step, f"{prefix}{name}__")
    elif (inner := inner_regressor(estimator)) is not None:
        yield from _steps(inner, prefix)
    elif hasattr(estimator, "fit"):
        yield prefix, estimator


def _needs_routing(estimator: Any) -> bool:
    """Say whether metadata must reach a scorer, a splitter or a nested transformer."""
    has_folds = any(map(is_search, parts_of(estimator))) or has_group_splitter(
        estimator
    )
    return has_folds or any(
        not takes_weights(step) and any(map(takes_weights, parts_of(step)))
        for _, step in _steps(estimator)
    )


def _has_routing(estimator: Any) -> bool:
    try:
        for part in filter(takes_weights, parts_of(estimator)):
            part.get_metadata_routing()
    except (AttributeError, NotImplementedError):
        return False
    return True


def _metric_takes_weights(scorer: Any) -> bool:
    if "sample_weight" in scorer.get_metadata_routing().score.requests:
        return True
    # Older versions of scikit-learn list nothing, so only a trial can tell.
    X, y = [[0.0], [1.0]], np.array([1.0, 2.0])
    try:
        scorer(DummyRegressor().fit(X, y), X, y, sample_weight=np.ones(2))
    except Exception as error:  # A metric may well refuse so small a table.
        return not isinstance(error, TypeError)
    return True


def _weighted_scoring(scoring: Any) -> Any:
    """Return the same scorers, asking for weights if their metrics take them."""
    if isinstance(scoring, list | tuple | set):
        scoring = {name: name for name in scoring}
    if isinstance(scoring, dict):
        return {name: _weighted_scoring(one) for name, one in scoring.items()}
    scorer = get_scorer(scoring)
    if hasattr(scorer, "set_score_request") and _metric_takes_weights(scorer):
        scorer.set_score_request(sample_weight=True)
    return scorer


def _request_weights(estimator: Any, has_groups: bool) -> None:
    for part in parts_of(estimator):
        has_weights = has_fit_parameter(part, "sample_weight")
        if has_weights and hasattr(part, "set_fit_request"):
            part.set_fit_request(sample_weight=True)
        if hasattr(part, "set_score_request"):
            part.set_score_request(sample_weight=True)
        if has_groups and isinstance(part, LpRegressor):
            part.set_fit_request(groups=True)
        if isinstance(part, RFECV) and part.scoring is None:  # It would make its own.
            part.scoring = "accuracy" if is_classifier(part.estimator) else "r2"
        if hasattr(part, "cv") and getattr(part, "scoring", None) is not None:
            part.scoring = _weighted_scoring(part.scoring)


def _skips_a_step(estimator: Any) -> bool:
    """Say whether a Pipeline would not route to a selector, as in scikit-learn 1.6."""
    steps = estimator[:-1] if isinstance(estimator, Pipeline) else []
    return any(
        router.consumes("fit", ["sample_weight"])
        > router.consumes("fit_transform", ["sample_weight"])
        for router in map(get_routing_for_object, steps)
    )


def fit_weighted(
    estimator: Any, X: Any, y: Any, weights: Vector, groups: Any, method: str = "fit"
) -> Any:
    """Fit a clone that we own, whatever the caller's setting of metadata routing."""
    extra = {} if groups is None else {"groups": groups}
    needs_routing, fit = _needs_routing(estimator), getattr(estimator, method)
    with config_context(enable_metadata_routing=True):
        if needs_routing and _has_routing(estimator):
            _request_weights(estimator, bool(extra))
            if not _skips_a_step(estimator):
                return fit(X, y, sample_weight=weights.copy(), **extra)
    if needs_routing and isinstance(estimator, Pipeline):  # Each step in its own way.
        *earlier, last = (step for _, step in estimator.steps if hasattr(step, "fit"))
        for step in earlier:
            X = fit_weighted(step, X, y, weights, None, "fit_transform")
        return fit_weighted(last, X, y, weights, groups, method)
    steps = list(_steps(estimator))
    arguments = {steps[-1][0] + name: value for name, value in extra.items()}
    for prefix, step in steps:
        if takes_weights(step) or (predicts(step) and passes_arguments_on(step)):
            arguments[prefix + "sample_weight"] = weights.copy()
    with config_context(enable_metadata_routing=False):
        return fit(X, y, **arguments)
