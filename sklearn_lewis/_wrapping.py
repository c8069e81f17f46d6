"""Get sample weights to every part of a wrapped estimator that takes them."""

from collections.abc import Iterator
from typing import Any

from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import HuberRegressor, QuantileRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from ._linear_model import LpRegressor


def final_step(estimator: Any) -> Any:
    """Return the regressor that does the predicting."""
    if isinstance(estimator, Pipeline):
        return final_step(estimator.steps[-1][1])
    if (
        isinstance(estimator, TransformedTargetRegressor)
        and estimator.regressor is not None
    ):
        return final_step(estimator.regressor)
    return estimator


def natural_p(regressor: Any) -> Any:
    """Return the exponent of the loss that a regressor minimises, or nearly so."""
    if isinstance(regressor, LpRegressor):
        return regressor.p
    return 1.0 if isinstance(regressor, QuantileRegressor | HuberRegressor) else 2.0


def _takes_weights(estimator: Any) -> bool:
    return hasattr(estimator, "fit") and has_fit_parameter(estimator, "sample_weight")


def _parts(estimator: Any) -> Iterator[Any]:
    """Yield every estimator inside this one."""
    if hasattr(estimator, "get_params"):
        for value in estimator.get_params(deep=True).values():
            if hasattr(value, "fit") and not isinstance(value, type):
                yield value


def check_takes_weights(estimator: Any) -> None:
    """Refuse an estimator that would be fitted without the weights."""
    if isinstance(estimator, type) or not hasattr(estimator, "predict"):
        raise TypeError(
            "estimator must be a regressor, such as LpRegressor(p=1), "
            f"got estimator={estimator!r}."
        )
    regressor = final_step(estimator)
    if not (
        _takes_weights(regressor) or isinstance(regressor, TransformedTargetRegressor)
    ):
        raise ValueError(
            f"{type(regressor).__name__}.fit takes no sample_weight, and a Lewis "
            "sample without its weights is biased toward extreme rows. Use an "
            "estimator that takes sample_weight."
        )


def _prefixes(estimator: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the steps of nested Pipelines, each with the prefix of its arguments."""
    if isinstance(estimator, Pipeline):
        for name, step in estimator.steps:
            yield from _prefixes(step, f"{prefix}{name}__")
    elif isinstance(estimator, TransformedTargetRegressor):  # It passes arguments on.
        if estimator.regressor is None:
            yield prefix, None
        else:
            yield from _prefixes(estimator.regressor, prefix)
    elif hasattr(estimator, "fit"):
        yield prefix, estimator


def fit_weighted(estimator: Any, X: Any, y: Any, weights: Any, groups: Any) -> None:
    """Fit a clone that we own, whatever the caller's setting of metadata routing."""
    steps = list(_prefixes(estimator))
    is_reachable = [step is None or _takes_weights(step) for _, step in steps]
    needs_routing = any(
        not reachable and any(map(_takes_weights, _parts(step)))
        for (_, step), reachable in zip(steps, is_reachable, strict=True)
    )
    extra = {} if groups is None else {"groups": groups}
    with config_context(enable_metadata_routing=needs_routing):
        if needs_routing:  # Only routing reaches into, say, a ColumnTransformer.
            for part in filter(_takes_weights, _parts(estimator)):
                part.set_fit_request(sample_weight=True)
            if extra:
                final_step(estimator).set_fit_request(groups=True)
            estimator.fit(X, y, sample_weight=weights, **extra)
            return
        arguments = {steps[-1][0] + name: value for name, value in extra.items()}
        for (prefix, _), reachable in zip(steps, is_reachable, strict=True):
            if reachable:
                arguments[prefix + "sample_weight"] = weights
        estimator.fit(X, y, **arguments)
