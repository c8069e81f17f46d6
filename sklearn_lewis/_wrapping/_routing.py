"""Get sample weights to every part of a wrapped estimator that takes them."""

import inspect
from typing import Any

from sklearn import config_context
from sklearn.base import is_classifier
from sklearn.feature_selection import RFECV
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from .._types import Vector
from ._adapters import adapter_of
from ._folds import has_group_splitter
from ._large_weights import SKLEARN_VERSION, warn_of_lost_weights
from ._scores import plain_metric, weighted_scoring
from ._traversal import (
    Part,
    children,
    final_step,
    holds_frozen,
    is_frozen,
    is_search,
    only_delegates,
    parts_of,
    pipeline_steps,
    predicts,
    walk,
)


def takes_weights(estimator: Any) -> bool:
    """Say whether the estimator uses weights itself, and does not just pass them on."""
    is_committee = adapter_of(estimator).is_committee and bool(children(estimator))
    return not is_committee and has_fit_parameter(estimator, "sample_weight")


def passes_arguments_on(estimator: Any) -> bool:
    return inspect.getfullargspec(inspect.unwrap(estimator.fit)).varkw is not None


def _accepts_weights(estimator: Any) -> bool:
    """Say whether to hand it the weights, with metadata routing off."""
    if takes_weights(estimator):
        return True
    learns_nothing = holds_frozen(estimator) and not children(estimator)
    if learns_nothing and not adapter_of(estimator).is_committee:
        return False
    return predicts(estimator) and passes_arguments_on(estimator)


def _within_reach(estimator: Any) -> list[Part]:
    """Return the parts at which the arguments of ``fit`` end, without routing."""
    reached = (part for part in walk(estimator) if part.prefix is not None)
    return [part for part in reached if not only_delegates(part.estimator)]


def _needs_routing(estimator: Any) -> bool:
    """Say whether metadata must reach a scorer, a splitter or a nested transformer."""
    if any(map(is_search, parts_of(estimator))) or has_group_splitter(estimator):
        return True
    ends = [part.estimator for part in _within_reach(estimator)]
    if any(holds_frozen(end) and hasattr(end, "scoring") for end in ends):
        return True
    return any(
        not takes_weights(end) and any(map(takes_weights, parts_of(end)))
        for end in ends
    )


def _consumes_weights(estimator: Any, method: str) -> bool:
    return bool(get_routing_for_object(estimator).consumes(method, ["sample_weight"]))


def _request_weights(estimator: Any, has_groups: bool) -> bool:
    """Make each part ask for the weights. Say whether routing will serve them all."""
    parts = parts_of(estimator)
    try:
        for part in filter(takes_weights, parts):
            part.get_metadata_routing()
    except (AttributeError, NotImplementedError):
        return False
    for part in reversed(parts):  # A scorer depends on what the parts inside ask for.
        has_weights = has_fit_parameter(part, "sample_weight")
        if has_weights and hasattr(part, "set_fit_request"):
            part.set_fit_request(sample_weight=True)
        if hasattr(part, "set_score_request"):
            part.set_score_request(sample_weight=True)
        if has_groups and adapter_of(part).takes_groups:
            part.set_fit_request(groups=True)
        if hasattr(part, "cv") and hasattr(part, "scoring"):
            _request_for_scorer(part)
    takers = [estimator, *filter(takes_weights, parts)]
    return all(_consumes_weights(part, "fit") for part in takers)


def _request_for_scorer(part: Any) -> None:
    """Name the default score where that would go without weights.

    Ensembles route nothing to their ``score``, and RFECV makes a scorer of its own.
    """
    inner = getattr(part, "estimator", None) if part.scoring is None else None
    if inner is not None and isinstance(part, RFECV):
        usual = "accuracy" if is_classifier(inner) else "r2"
        part.scoring = plain_metric(inner) or usual
    elif inner is not None:
        last = pipeline_steps(inner)[1]
        if children(last) or not _consumes_weights(inner, "score"):
            part.scoring = plain_metric(inner)
    if part.scoring is not None:
        part.scoring = weighted_scoring(part.scoring)


def _skips_a_step(estimator: Any) -> bool:
    """Say whether a Pipeline would not route to a selector, as in scikit-learn 1.6."""
    steps = estimator[:-1] if isinstance(estimator, Pipeline) else []
    return any(
        router.consumes("fit", ["sample_weight"])
        > router.consumes("fit_transform", ["sample_weight"])
        for router in map(get_routing_for_object, steps)
    )


def fit_weighted(
    estimator: Any,
    X: Any,
    y: Any,
    weights: Vector,
    groups: Any,
    method: str = "fit",
    *,
    warns: bool = False,
) -> Any:
    """Fit a clone that we own, whatever the caller's setting of metadata routing.

    With ``warns``, a part that takes weights and cannot be given them is named.
    """
    if is_frozen(estimator):
        return estimator if method == "fit" else estimator.transform(X)
    extra = {} if groups is None else {"groups": groups}
    needs_routing, fit = _needs_routing(estimator), getattr(estimator, method)
    with config_context(enable_metadata_routing=True):
        is_routed = needs_routing and _request_weights(estimator, bool(extra))
        if is_routed and not _skips_a_step(estimator):
            return fit(X, y, sample_weight=weights.copy(), **extra)
    if needs_routing and isinstance(estimator, Pipeline):  # Each step in its own way.
        *earlier, last = (step for _, step in estimator.steps if hasattr(step, "fit"))
        for step in earlier:
            X = fit_weighted(step, X, y, weights, None, "fit_transform", warns=warns)
        return fit_weighted(last, X, y, weights, groups, method, warns=warns)
    arguments, unreached = {}, []
    for part in _within_reach(estimator):
        end = part.estimator
        if _accepts_weights(end):
            arguments[f"{part.prefix}sample_weight"] = weights.copy()
        else:
            unreached += [
                type(own).__name__ for own in filter(takes_weights, parts_of(end))
            ]
        if end is final_step(estimator):
            arguments |= {
                f"{part.prefix}{name}": value for name, value in extra.items()
            }
    # From version 1.7, a search hands weights without a prefix on to its scorer.
    if "sample_weight" not in arguments or SKLEARN_VERSION < (1, 7):
        searches = filter(is_search, parts_of(estimator))
        unreached += [f"The scorer of {type(own).__name__}" for own in searches]
    for name in unreached * warns:
        warn_of_lost_weights(name, "Put it before the wrapper, or around it.")
    with config_context(enable_metadata_routing=False):
        return fit(X, y, **arguments)
