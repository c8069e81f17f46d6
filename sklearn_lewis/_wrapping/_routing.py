"""Get sample weights to every part of a wrapped estimator that takes them."""

import inspect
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

from .._types import Vector
from ._adapters import adapter_of
from ._folds import has_group_splitter
from ._traversal import (
    Part,
    children,
    is_search,
    only_delegates,
    parts_of,
    predicts,
    walk,
)


def takes_weights(estimator: Any) -> bool:
    """Say whether the estimator uses weights itself, and does not just pass them on."""
    is_committee = adapter_of(estimator).is_committee and bool(children(estimator))
    return not is_committee and has_fit_parameter(estimator, "sample_weight")


def passes_arguments_on(estimator: Any) -> bool:
    return inspect.getfullargspec(inspect.unwrap(estimator.fit)).varkw is not None


def _within_reach(estimator: Any) -> list[Part]:
    """Return the parts at which the arguments of ``fit`` end, without routing."""
    reached = (part for part in walk(estimator) if part.prefix is not None)
    return [part for part in reached if not only_delegates(part.estimator)]


def _needs_routing(estimator: Any) -> bool:
    """Say whether metadata must reach a scorer, a splitter or a nested transformer."""
    if any(map(is_search, parts_of(estimator))) or has_group_splitter(estimator):
        return True
    ends = (part.estimator for part in _within_reach(estimator))
    return any(
        not takes_weights(end) and any(map(takes_weights, parts_of(end)))
        for end in ends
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
        if has_groups and adapter_of(part).takes_groups:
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
        *earlier, last = children(estimator)
        for step in earlier:
            X = fit_weighted(step, X, y, weights, None, "fit_transform")
        return fit_weighted(last, X, y, weights, groups, method)
    ends = [(part.prefix, part.estimator) for part in _within_reach(estimator)]
    arguments = {f"{ends[-1][0]}{name}": value for name, value in extra.items()}
    for prefix, end in ends:
        if takes_weights(end) or (predicts(end) and passes_arguments_on(end)):
            arguments[f"{prefix}sample_weight"] = weights.copy()
    with config_context(enable_metadata_routing=False):
        return fit(X, y, **arguments)
