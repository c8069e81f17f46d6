"""Get sample weights and groups to each part of a wrapped estimator that takes them."""

import inspect
from typing import Any

from sklearn import config_context
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from .._types import Vector
from ._adapters import adapter_of
from ._large_weights import warn_of_lost_weights
from ._scores import plain_metric, weighted_scoring
from ._traversal import (
    Part,
    children,
    final_step,
    holds_frozen,
    is_foreign,
    is_frozen,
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
    """Say whether weights must reach a nested transformer, or a search's scorer."""
    if any(map(is_search, parts_of(estimator))):
        return True
    ends = [part.estimator for part in _within_reach(estimator)]
    return any(
        not takes_weights(end) and any(map(takes_weights, parts_of(end)))
        for end in ends
    )


def _split_by_groups(estimator: Any, X: Any, y: Any, groups: Any) -> bool:
    """Replace each splitter that may use the groups by its folds.

    Say whether one remains, in a part that is fitted on only some of the rows.
    """
    splitting = [
        part
        for part in walk(estimator)
        if hasattr(getattr(part.estimator, "cv", None), "get_n_splits")
    ]
    is_left = False
    for part in splitting:
        cv = part.estimator.cv
        asks = bool(get_routing_for_object(cv).consumes("split", ["groups"]))
        if part.gets_all_rows and (asks or is_foreign(cv)):
            part.estimator.cv = list(cv.split(X, y, groups))
        is_left |= asks and not part.gets_all_rows
    return is_left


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
    for part in parts:
        has_weights = has_fit_parameter(part, "sample_weight")
        if has_weights and hasattr(part, "set_fit_request"):
            part.set_fit_request(sample_weight=True)
        if hasattr(part, "set_score_request"):
            part.set_score_request(sample_weight=True)
        if has_groups and adapter_of(part).takes_groups:
            part.set_fit_request(groups=True)
        if is_search(part) and getattr(part, "scoring", "") is None:
            # With scoring=None, an ensemble's ``score`` would not get the weights.
            part.scoring = plain_metric(part.estimator)
        if hasattr(part, "cv") and getattr(part, "scoring", None) is not None:
            part.scoring = weighted_scoring(part.scoring)
    takers = [estimator, *filter(takes_weights, parts)]
    return all(_consumes_weights(part, "fit") for part in takers)


def _skips_a_step(estimator: Any) -> bool:
    """Say whether routing would miss a step's ``fit_transform``, as in version 1.6."""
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
    weights: Vector | None,
    groups: Any,
    method: str = "fit",
    *,
    warns: bool = False,
) -> Any:
    """Fit a clone that we own, whatever the caller's setting of metadata routing.

    With ``warns``, warn of each part that takes weights but cannot be given them.
    """
    if is_frozen(estimator):
        return estimator if method == "fit" else estimator.transform(X)
    is_split_later = groups is not None and _split_by_groups(estimator, X, y, groups)
    takes_groups = groups is not None and adapter_of(final_step(estimator)).takes_groups
    extra = {"groups": groups} if is_split_later or takes_groups else {}
    needs_routing = is_split_later or (
        weights is not None and _needs_routing(estimator)
    )
    fit, given = (
        getattr(estimator, method),
        {} if weights is None else {"sample_weight": weights.copy()},
    )
    with config_context(enable_metadata_routing=True):
        is_routed = needs_routing and _request_weights(estimator, bool(extra))
        if (is_routed and not _skips_a_step(estimator)) or is_split_later:
            return fit(X, y, **given, **extra)
    if needs_routing and isinstance(estimator, Pipeline):  # Fit it step by step.
        *earlier, last = (step for _, step in estimator.steps if hasattr(step, "fit"))
        for step in earlier:
            X = fit_weighted(step, X, y, weights, None, "fit_transform", warns=warns)
        return fit_weighted(last, X, y, weights, groups, method, warns=warns)
    arguments, unreached = {}, list[Any]()
    for part in _within_reach(estimator):
        end = part.estimator
        if not _accepts_weights(end):
            unreached += filter(takes_weights, parts_of(end))
        elif weights is not None:
            arguments[f"{part.prefix}sample_weight"] = weights.copy()
        if extra and end is final_step(estimator):
            arguments[f"{part.prefix}groups"] = groups
    for one in unreached * warns:
        warn_of_lost_weights(
            type(one).__name__, "Put it before the wrapper, or around it."
        )
    with config_context(enable_metadata_routing=False):
        return fit(X, y, **arguments)
