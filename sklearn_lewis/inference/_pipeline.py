"""The features that the last step of a fitted Pipeline was trained on.

They are usually what ``transform`` gives. A step that cross-fits, as ``TargetEncoder``
does, hands on other values from ``fit_transform``, and the errors belong to those.
"""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from .._wrapping import parts_of


def feature_names(runs: list[Pipeline]) -> Any:
    """Return the names of what the steps put out, or None if one gives none."""
    names = None
    for run in runs:
        try:
            names = run.get_feature_names_out(names)
        except AttributeError:
            names = None
    return names


def possible_features(runs: list[Pipeline], X: Any, y: Any) -> list[Any]:
    """Return what the steps make of the rows, and what clones hand on in a fit."""
    transformed = replayed = X
    for run in runs:
        transformed = run.transform(_copy(transformed))
    if not cross_fitting_parts(runs):
        return [transformed]
    for run in runs:
        replayed = clone(run).fit_transform(_copy(replayed), y)
    return [transformed] + [replayed] * (np.shape(replayed) == np.shape(transformed))


def cross_fitting_parts(runs: list[Pipeline]) -> list[Any]:
    """Return the steps whose ``fit_transform`` may differ from their ``transform``."""
    return [part for run in runs for part in parts_of(run) if _may_cross_fit(part)]


def _copy(X: Any) -> Any:
    """Protect the caller's rows from a step that works in place."""
    return X.copy() if hasattr(X, "copy") else X


def _may_cross_fit(step: Any) -> bool:
    """Say whether a step has a ``fit_transform`` of its own that may look at ``y``."""
    owners = (kind for kind in type(step).__mro__ if "fit_transform" in vars(kind))
    owner = next(owners, TransformerMixin)
    if not owner.__module__.startswith("sklearn."):
        return True
    if owner is TransformerMixin or not isinstance(step, BaseEstimator):
        return False
    return bool(get_tags(step).target_tags.required) and not isinstance(step, Pipeline)
