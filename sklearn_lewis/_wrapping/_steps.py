"""Say what the earlier steps of a Pipeline lose by being fitted on a sample."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn import preprocessing
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline

from .._sampling import StepError
from ._parts import children

# These learn nothing from the values of the rows.
_FIXED = (
    preprocessing.Binarizer,
    preprocessing.FunctionTransformer,
    preprocessing.Normalizer,
    preprocessing.PolynomialFeatures,
)

# These shift and scale each column by a statistic that ignores the sample's weights.
_UNWEIGHTED_SCALERS = (
    preprocessing.MaxAbsScaler,
    preprocessing.MinMaxScaler,
    preprocessing.RobustScaler,
)


def step_error(steps: Sequence[Any], has_intercept: bool) -> StepError:
    """Return the worst error of these steps, which run one after the other."""
    worst = StepError.NONE
    for step in steps:
        own = _own_error(step, has_intercept)
        if worst != StepError.NONE and not _keeps_span(step):
            # Its features depend on how an earlier step scaled the columns.
            return StepError.UNKNOWN
        worst = max(worst, own)
    return worst


def _own_error(step: Any, has_intercept: bool) -> StepError:
    if step is None or isinstance(step, str) or type(step) in _FIXED:
        return StepError.NONE
    if isinstance(step, Pipeline):
        return step_error([part for _, part in step.steps], has_intercept)
    if isinstance(step, ColumnTransformer | FeatureUnion):
        errors = (_own_error(part, has_intercept) for part in children(step))
        return max(errors, default=StepError.NONE)
    if type(step) in (preprocessing.OneHotEncoder, preprocessing.OrdinalEncoder):
        return StepError.NONE if _has_all_levels(step) else StepError.UNKNOWN
    if _shifts(step) and not has_intercept:
        return StepError.UNKNOWN
    if type(step) is preprocessing.StandardScaler:
        return StepError.NOISY_SCALES
    is_scaler = type(step) in _UNWEIGHTED_SCALERS and not getattr(step, "clip", False)
    return StepError.BIASED_SCALES if is_scaler else StepError.UNKNOWN


def _shifts(step: Any) -> bool:
    is_centred = getattr(step, "with_mean", False) or getattr(
        step, "with_centering", False
    )
    return is_centred or isinstance(step, preprocessing.MinMaxScaler)


def _has_all_levels(encoder: Any) -> bool:
    """Say whether a level that the sample lacks would be known, or else be an error."""
    is_given = not isinstance(encoder.categories, str)
    merges_rare = encoder.min_frequency or encoder.max_categories
    return (is_given or encoder.handle_unknown == "error") and not merges_rare


def _keeps_span(step: Any) -> bool:
    """Say whether its output spans the same when its input is shifted or scaled."""
    if isinstance(step, preprocessing.PolynomialFeatures):
        return np.ndim(step.degree) == 0
    is_scaler = isinstance(step, (preprocessing.StandardScaler, *_UNWEIGHTED_SCALERS))
    return is_scaler or step is None or isinstance(step, str)
