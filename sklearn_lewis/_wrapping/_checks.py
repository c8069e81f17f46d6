"""Refuse an estimator that cannot be fitted on a weighted sample, or warn of it."""

from collections.abc import Iterator
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MaxAbsScaler,
    MinMaxScaler,
    RobustScaler,
    StandardScaler,
)
from sklearn.utils import Tags, get_tags

from .._input import DummyRule
from .._objective import LpLoss
from .._warnings import warn
from ._large_weights import warn_of_lost_weights
from ._losses import known_loss
from ._routing import passes_arguments_on, takes_weights
from ._traversal import (
    children,
    dummy_rule,
    final_step,
    holds_frozen,
    is_frozen,
    parts_of,
    predicts,
    tuning_parts,
)

_SCALERS = MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler


def check_regressor(estimator: Any) -> None:
    """Refuse anything but a regressor that will get the weights."""
    if isinstance(estimator, type) or not predicts(estimator):
        raise TypeError(
            "estimator must be a regressor, such as LpRegressor(p=1), "
            f"got estimator={estimator!r}."
        )
    _check_takes_weights(estimator)
    _check_takes_one_target(final_step(estimator))
    if _estimator_type(estimator) == "classifier":
        warn(
            f"{type(final_step(estimator)).__name__} is a classifier, but here it is "
            "sampled for and scored as a regressor, with no predict_proba and no care "
            "for rare classes. Write LewisClassifier(estimator) instead."
        )


def check_classifier(estimator: Any) -> None:
    """Refuse anything but a classifier that will get the weights."""
    is_estimator = not isinstance(estimator, type) and predicts(estimator)
    if not is_estimator or _estimator_type(estimator) not in ("classifier", None):
        is_regressor = is_estimator and _estimator_type(estimator) == "regressor"
        advice = " For a regressor, use LewisRegressor." * is_regressor
        raise (ValueError if is_estimator else TypeError)(
            "estimator must be a classifier, such as LogisticRegression(), "
            f"got estimator={estimator!r}.{advice}"
        )
    _check_takes_weights(estimator)


def refuse_tuning(estimator: Any, rows: str) -> None:
    """Refuse an estimator that tunes itself. ``rows`` names the out-of-core input."""
    if parts := tuning_parts(estimator):
        raise ValueError(
            f"{type(parts[0]).__name__} tunes itself, so it needs all rows, and {rows} "
            "is not brought into memory. Wrap an estimator with fixed parameters, and "
            "search around the wrapper."
        )


def warn_of_target_transformers(template: Any, wrapper: str) -> None:
    """Warn if a transformer of ``y`` was fitted on a sample, without its weights."""
    for part in parts_of(template):
        if isinstance(part, TransformedTargetRegressor) and _learns_from_y(part):
            warn_of_lost_weights(
                f"The transformer {type(part.transformer).__name__} of the target",
                f"Write TransformedTargetRegressor({wrapper}(regressor), ...).",
            )


def _learns_from_y(outer: Any) -> bool:
    """Say whether the fit depends on which targets the transformer has seen."""
    step, inner = outer.transformer, outer.regressor
    if step is None or is_frozen(step) or isinstance(step, FunctionTransformer):
        return False
    # An lp fit with an intercept is equivariant to shifting and scaling y, except for
    # least squares with an L1 penalty.
    is_equivariant = inner is None or (
        isinstance(known_loss(inner), LpLoss)
        and getattr(inner, "fit_intercept", False)
        and not hasattr(inner, "l1_ratio")
    )
    return not (is_equivariant and type(step) in _SCALERS)


def _check_takes_one_target(regressor: Any) -> None:
    if _tags(regressor).target_tags.single_output is False:
        raise ValueError(
            f"{type(regressor).__name__} needs several targets, and a Lewis sample is "
            "drawn for one. Wrap an estimator of one target, such as Lasso."
        )


def check_takes_columns(estimator: Any, n_features: int) -> None:
    """Refuse several columns for an estimator of one, like ``IsotonicRegression``."""
    if n_features > 1 and not _tags(estimator).input_tags.two_d_array:
        raise ValueError(
            f"{type(estimator).__name__} takes one feature, and X has {n_features:,}. "
            "Give it one column."
        )


def check_takes_categories(estimator: Any, found: DummyRule, header: Any) -> None:
    """Refuse category columns for an estimator that would not make dummies of them."""
    if found.levels and dummy_rule(estimator) is None:
        name, first = type(final_step(estimator)).__name__, min(found.levels)
        column = header[first] if header else first
        raise ValueError(
            f"Column {column!r} of X is a category, and a wrapper "
            f"hands none to {name}. Put an encoder before it in a Pipeline, such as "
            "sklearn.preprocessing.OneHotEncoder in a ColumnTransformer. If it holds "
            "numbers that are meant as such, convert it to floats."
        )


def _tags(estimator: Any) -> Tags:
    """Return its tags, or the defaults if it has none or cannot work them out."""
    try:
        return get_tags(
            estimator if isinstance(estimator, BaseEstimator) else BaseEstimator()
        )
    except AttributeError:  # Raised by a meta-estimator whose estimator is None.
        return get_tags(BaseEstimator())


def _estimator_type(estimator: Any) -> str | None:
    if isinstance(estimator, BaseEstimator):
        return _tags(estimator).estimator_type
    return getattr(estimator, "_estimator_type", None)


def _check_takes_weights(estimator: Any) -> None:
    """Refuse an estimator that would be fitted without the weights."""
    if isinstance(getattr(estimator, "cv", None), Iterator):  # It cannot be cloned.
        raise ValueError(
            f"The cv of {type(estimator).__name__} is a generator, which can be read "
            "only once. Pass list(cv), or the splitter itself."
        )
    if takes_weights(estimator) or is_frozen(estimator):
        return
    members = list(filter(predicts, children(estimator)))
    if isinstance(estimator, Pipeline):
        members = [estimator[-1]]
    is_wrapper = members or holds_frozen(estimator)
    is_wrapper = is_wrapper or isinstance(estimator, TransformedTargetRegressor)
    if not (is_wrapper and passes_arguments_on(estimator)):
        raise ValueError(
            f"{type(estimator).__name__}.fit takes no sample_weight, and a Lewis "
            "sample without its weights is biased toward extreme rows. Use an "
            "estimator that takes sample_weight."
        )
    for member in members:
        _check_takes_weights(member)
