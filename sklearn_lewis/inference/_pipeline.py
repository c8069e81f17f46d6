"""The features that the last step of a fitted Pipeline was trained on.

They are usually what ``transform`` gives. A step that cross-fits, as ``TargetEncoder``
does, hands on other values from ``fit_transform``, and the errors belong to those.
"""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from .._input import check_residuals
from .._objective import LpLoss, lp_norm, residual_norms
from .._rows import borrowed_threads
from .._types import NEGLIGIBLE_GAP, Vector
from .._wrapping import parts_of

# If the model's losses on two sets of features are this near, so are its errors.
_SIMILAR_LOSS = 0.01


def feature_names(runs: list[Pipeline]) -> Any:
    """Return the names of what the steps put out, or None if one gives none."""
    names = None
    for run in runs:
        try:
            names = run.get_feature_names_out(names)
        except AttributeError:
            names = None
    return names


def transformed_features(runs: list[Pipeline], X: Any) -> Any:
    """Return what the fitted steps make of new rows."""
    for run in runs:
        X = run.transform(_copy(X))
    return X


def replayed_features(runs: list[Pipeline], X: Any, y: Any) -> Any:
    """Return what clones of the steps hand on while they are fitted."""
    for run in runs:
        X = clone(run).fit_transform(_copy(X), y)
    return X


def training_features(
    runs: list[Pipeline], last: Any, losses: list[LpLoss], X: Any, y: Any, weights: Any
) -> Any:
    """Return the rows as an exact lp fit saw them in its fit, or refuse to guess."""
    transformed = transformed_features(runs, X)
    if not (suspects := cross_fitting_parts(runs)):
        return transformed

    def norms(model: Any, features: Any) -> Vector:
        predictions = model.predict(features).reshape(-1, len(losses)).T
        tables = (check_residuals(y, own, weights, None) for own in predictions)
        with borrowed_threads():
            found = map(residual_norms, tables, losses)
            return np.array([lp_norm(own, losses[0].p) for own in found])

    def is_best_fit(features: Any) -> bool:
        best = norms(clone(last).fit(features, y, weights), features)
        allowed = 1 + NEGLIGIBLE_GAP + last.dual_gap_
        return bool(np.all(norms(last, features) <= allowed * best))

    if is_best_fit(transformed):
        return transformed
    replayed = replayed_features(runs, X, y)
    if np.shape(replayed) == np.shape(transformed):
        pair = norms(last, replayed), norms(last, transformed)
        if np.allclose(*pair, rtol=_SIMILAR_LOSS, atol=0) or is_best_fit(replayed):
            return replayed
    raise ValueError(
        "The last step was not fitted on what the Pipeline makes of these rows and "
        f"weights. {type(suspects[0]).__name__} may give other features in "
        "fit_transform than in transform, and a second fit_transform did not repeat "
        "them. Seed its folds and refit, or keep the output of fit_transform and pass "
        "that as X, with the last step as the model."
    )


def refit_slack(runs: list[Pipeline]) -> float:
    """Return the excess that a fit may have on its `training_features`."""
    return _SIMILAR_LOSS if cross_fitting_parts(runs) else 0.0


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
