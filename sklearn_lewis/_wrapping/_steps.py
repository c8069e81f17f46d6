"""Fit the earlier steps of a wrapped Pipeline, so that only the last sees a sample."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import sklearn
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from .._input import (
    Data,
    DummyRule,
    check_data,
    copy_for_estimator,
    rows_in_memory,
    with_features,
)
from .._rows import is_dask, map_lazy_blocks
from .._types import Vector
from .._warnings import warn
from ._routing import fit_weighted, takes_weights
from ._traversal import pipeline_steps

_MOST_DASK_ROWS = 1_000_000  # The most rows of a Dask collection to fit the steps on.

# A step that takes no weights is fitted on a resample of a stream's weighted sample.
# Its size is the larger of a fixed number and a multiple of the sample's size.
_MOST_DRAWN_ROWS, _DRAWS_PER_KEPT_ROW = 200_000, 4


class _LastInput(BaseEstimator):
    """Takes the place of a Pipeline's last step, and keeps what that would be given."""

    _last: Any = None  # The step whose requests for metadata it repeats.

    def fit(self, X: Any, y: Any, **params: Any) -> Self:
        self.given_ = X, y, params
        return self

    def get_metadata_routing(self) -> Any:
        return get_routing_for_object(self._last)


def fit_to_last(
    pipeline: Any, fit: Callable[[], Any], *, routes_alike: bool = True
) -> tuple[Any, Any, dict[str, Any]]:
    """Run a Pipeline's fit without its last step, and return that step's arguments.

    With ``routes_alike``, they include the metadata that the last step requests.
    """
    last = pipeline_steps(pipeline)[1]
    pipeline.steps = with_last_step(pipeline, stand_in := _LastInput()).steps
    stand_in._last = last if routes_alike else None
    fit()
    pipeline.steps = with_last_step(pipeline, last).steps
    return stand_in.given_


def with_last_step(pipeline: Any, last: Any) -> Any:
    """Return a Pipeline that shares the earlier steps. With none, return ``last``."""
    if not isinstance(pipeline, Pipeline):
        return last
    shared = copy.copy(pipeline)
    *earlier, (name, inner) = pipeline.steps
    shared.steps = [*earlier, (name, with_last_step(inner, last))]
    return shared


def fit_steps(
    pipeline: Any, raw: Data, dummies: DummyRule, rng: np.random.Generator
) -> Data:
    """Fit all steps but the last, in place, and return their output, checked."""
    if is_dask(raw.X):
        refuse_resampling(pipeline, "a Dask collection")
        return with_features(raw, _lazy_features(pipeline, raw, rng), dummies)
    X, y = last_input(pipeline, raw)
    if y is None:
        return with_features(raw, X, dummies)
    # A step has resampled the rows.
    has_classes = raw.classes is not None
    given = X, y, raw.sample_weight, raw.groups()
    return check_data(*given, has_classes=has_classes, dummies=dummies)


def refuse_resampling(pipeline: Any, given: str) -> None:
    """Refuse a step that changes the rows, as imbalanced-learn's samplers do."""
    if not isinstance(pipeline, Pipeline):
        return
    for _, step in pipeline.steps[:-1]:
        if hasattr(step, "fit_resample"):
            raise ValueError(
                f"{type(step).__name__} changes the rows that the model sees, which "
                f"{given} does not allow. Leave that step out, and use sample_weight."
            )
    refuse_resampling(pipeline.steps[-1][1], given)


def last_input(pipeline: Any, raw: Data) -> tuple[Any, Any]:
    """Fit the steps in memory. Return their X, and their y or None if unchanged."""
    X, y = copy_for_estimator(raw.container), raw.targets()
    fit = partial(fit_weighted, pipeline, X, y, raw.sample_weight, raw.groups())
    features, targets, _ = fit_to_last(pipeline, fit, routes_alike=False)
    return features, None if targets is y else targets


def _lazy_features(pipeline: Any, raw: Data, rng: np.random.Generator) -> Any:
    """Fit the steps on all rows or a uniform sample. Return their output, as Dask."""
    if raw.n_rows <= _MOST_DASK_ROWS:
        # Keep the output of fit_transform, which for TargetEncoder is not transform's.
        features, _ = last_input(pipeline, rows_in_memory(raw, np.arange(raw.n_rows)))
        ends = np.cumsum(raw.X.chunks[0])
        rows = map(np.arange, ends - raw.X.chunks[0], ends)
        return map_lazy_blocks(
            raw.X, blocks=[copy_for_estimator(features, own) for own in rows]
        )
    warn(
        f"The steps before the last one are fitted on a uniform sample of "
        f"{_MOST_DASK_ROWS:,} of the {raw.n_rows:,} rows. To fit one otherwise, do so "
        "first, and put it in a FrozenEstimator."
    )
    positions = np.sort(rng.choice(raw.n_rows, _MOST_DASK_ROWS, replace=False))
    last_input(pipeline, rows_in_memory(raw, positions))
    transform = partial(_transform, pipeline_steps(pipeline)[0], sklearn.get_config())
    return map_lazy_blocks(raw.X, transform)


def _transform(steps: list[Any], config: dict[str, Any], block: Any) -> Any:
    X = copy_for_estimator(block)
    with sklearn.config_context(**config):  # Each thread and worker has its own.
        for step in steps:
            X = step.transform(X)
    return X


def fit_steps_on_sample(
    pipeline: Any, X: Any, y: Vector, weights: Vector, n_rows: int
) -> Any:
    """Fit the steps on a weighted sample out of ``n_rows``, and return their output."""
    n_drawn = min(n_rows, max(_MOST_DRAWN_ROWS, _DRAWS_PER_KEPT_ROW * len(y)))
    # Systematic resampling: each row gets its share of the draws, rounded up or down.
    shares = np.cumsum(weights) / weights.sum()
    drawn = np.searchsorted(shares, (np.arange(n_drawn) + 0.5) / n_drawn)
    drawn = np.random.default_rng(0).permutation(drawn)  # A step may use only the head.
    for step in pipeline_steps(pipeline)[0]:
        if takes_weights(step) or len(y) == n_rows:
            X = fit_weighted(step, X, y.copy(), weights, None, "fit_transform")
        else:
            step.fit(copy_for_estimator(X, drawn), y[drawn])
            X = step.transform(X)
    return X
