"""Get sample weights to every part of a wrapped estimator that takes them."""

import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import config_context, linear_model
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import HuberRegressor, Ridge, SGDRegressor
from sklearn.metrics import get_scorer
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from ._linear_model import LpRegressor
from ._quantile import QuantileRegressor
from ._types import Vector

# Given weights up to this mean are left to a gradient method as they are.
_SAFE_MEAN_WEIGHT = 2.0


def _is_search(estimator: Any) -> bool:
    return all(hasattr(estimator, name) for name in ("estimator", "refit", "cv"))


def _inner(estimator: Any) -> Any:
    """Return the regressor to which this one hands the arguments of ``fit``, if any."""
    if isinstance(estimator, TransformedTargetRegressor):
        return estimator.regressor
    return estimator.estimator if _is_search(estimator) else None


def final_step(estimator: Any) -> Any:
    """Return the regressor that does the predicting."""
    inner = estimator[-1] if isinstance(estimator, Pipeline) else _inner(estimator)
    return estimator if inner is None else final_step(inner)


def natural_p(regressor: Any) -> Any:
    """Return the exponent of the loss that a regressor minimises, or nearly so."""
    if isinstance(regressor, LpRegressor):
        return regressor.p
    robust = QuantileRegressor | linear_model.QuantileRegressor | HuberRegressor
    return 1.0 if isinstance(regressor, robust) else 2.0


def _estimators_in(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple):
        for member in value.values() if isinstance(value, dict) else value:
            yield from _estimators_in(member)
    elif hasattr(value, "fit") and not isinstance(value, type):
        yield value


def _children(estimator: Any) -> list[Any]:
    """Return the estimators among the parameters, the candidates of a search too."""
    has_parameters = hasattr(estimator, "get_params")
    return list(_estimators_in(has_parameters and estimator.get_params(deep=False)))


def _parts(estimator: Any) -> Iterator[Any]:
    """Yield this estimator and every one inside it."""
    yield estimator
    for child in _children(estimator):
        yield from _parts(child)


def _predicts(estimator: Any) -> bool:
    # The class is asked too, since an unfitted stack hides the method.
    final = final_step(estimator)
    return hasattr(final, "predict") or hasattr(type(final), "predict")


def _takes_weights(estimator: Any) -> bool:
    """Say whether the estimator uses weights itself, and does not just pass them on."""
    is_committee = isinstance(estimator, StackingRegressor | VotingRegressor)
    return not is_committee and has_fit_parameter(estimator, "sample_weight")


def _passes_arguments_on(estimator: Any) -> bool:
    return inspect.getfullargspec(inspect.unwrap(estimator.fit)).varkw is not None


def check_takes_weights(estimator: Any) -> None:
    """Refuse an estimator that would be fitted without the weights."""
    if isinstance(estimator, type) or not _predicts(estimator):
        raise TypeError(
            "estimator must be a regressor, such as LpRegressor(p=1), "
            f"got estimator={estimator!r}."
        )
    if _takes_weights(estimator):
        return
    members = list(filter(_predicts, _children(estimator)))
    if isinstance(estimator, Pipeline):
        members = [estimator[-1]]
    is_wrapper = members or isinstance(estimator, TransformedTargetRegressor)
    if not (is_wrapper and _passes_arguments_on(estimator)):
        raise ValueError(
            f"{type(estimator).__name__}.fit takes no sample_weight, and a Lewis "
            "sample without its weights is biased toward extreme rows. Use an "
            "estimator that takes sample_weight."
        )
    for member in members:
        check_takes_weights(member)


def _is_stochastic(estimator: Any) -> bool:
    """Say whether its objective is the mean over rows of the weight times the loss."""
    is_network = isinstance(estimator, MLPRegressor) and estimator.solver != "lbfgs"
    return is_network or isinstance(estimator, SGDRegressor)


def suit_gradient_methods(estimator: Any, weights: Vector, share: float) -> Vector:
    """Return weights that a clone can take, and adjust it so that its objective stays.

    The sample is this ``share`` of all rows. A stochastic method multiplies each step
    by the row's weight, so it needs weights near 1, not near ``1 / share``.
    """
    parts = list(_parts(estimator))
    for part in parts:  # These solvers choose their step without regard to weights.
        is_sag = isinstance(part, Ridge) and part.solver in ("sag", "saga")
        if is_sag and weights.max() > 1:
            part.solver = "auto"
    regressors = [part for part in parts if _predicts(part) and not _children(part)]
    stochastic = list(filter(_is_stochastic, regressors))
    step = share if share * weights.mean() < _SAFE_MEAN_WEIGHT else 1 / weights.mean()
    # Beside a method that needs the weights as they are, the step size gives way.
    factor = step if stochastic and len(stochastic) == len(regressors) else 1.0
    for part in stochastic:
        part.alpha *= factor / share
        if isinstance(part, SGDRegressor):
            part.eta0 *= step / factor
    return weights * factor


def _steps(estimator: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield what plain arguments of ``fit`` reach, each with the prefix they need."""
    if isinstance(estimator, Pipeline):
        for name, step in estimator.steps:
            yield from _steps(step, f"{prefix}{name}__")
    elif (inner := _inner(estimator)) is not None:
        yield from _steps(inner, prefix)
    elif hasattr(estimator, "fit"):
        yield prefix, estimator


def _needs_routing(estimator: Any) -> bool:
    """Say whether weights must reach a scorer, or go into, say, a ColumnTransformer."""
    return any(map(_is_search, _parts(estimator))) or any(
        not _takes_weights(step) and any(map(_takes_weights, _parts(step)))
        for _, step in _steps(estimator)
    )


def _has_routing(estimator: Any) -> bool:
    try:
        for part in filter(_takes_weights, _parts(estimator)):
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
    for part in _parts(estimator):
        if has_fit_parameter(part, "sample_weight") and hasattr(
            part, "set_fit_request"
        ):
            part.set_fit_request(sample_weight=True)
        if hasattr(part, "set_score_request"):
            part.set_score_request(sample_weight=True)
        if has_groups and isinstance(part, LpRegressor):
            part.set_fit_request(groups=True)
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
        if _takes_weights(step) or (_predicts(step) and _passes_arguments_on(step)):
            arguments[prefix + "sample_weight"] = weights.copy()
    with config_context(enable_metadata_routing=False):
        return fit(X, y, **arguments)
