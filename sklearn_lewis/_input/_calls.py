"""Check the data of one call: a fit, a prediction or a metric."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._objective import Loss, SmoothLoss
from .._rows import is_dask, reduce_values
from .._types import Vector
from ._arrays import (
    Features,
    as_matrix,
    as_raw_rows,
    as_vector,
    as_weights,
    check_length,
)
from ._categories import ONE_HOT, DummyRule
from ._data import Data, feature_fields
from ._frames import is_frame, unwrap
from ._labels import check_labels, read_classes, weighted_classes
from ._partitions import in_memory

NO_WEIGHT = "sample_weight is zero for every row. Give at least one a positive weight."


def check_data(
    X: Any,
    y: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    *,
    needs_y: bool = False,
    needs_weight: bool = True,
    name: str = "X",
    compute: bool = False,
    has_classes: bool = False,
    dummies: DummyRule = ONE_HOT,
    is_raw: bool = False,
    offset: Any = None,
) -> Data:
    """Check the data of a fit. ``compute`` brings Dask input into memory first.

    With ``has_classes``, ``y`` holds a classifier's labels. ``dummies`` expands the
    categories of a frame. With ``is_raw``, the entries of ``X`` may be anything.
    """
    if needs_y and y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None."
        )
    arguments = {
        name: X,
        "y": y,
        "sample_weight": sample_weight,
        "groups": groups,
        "offset": offset,
    }
    data = _read(arguments, compute, has_classes, dummies, is_raw)
    weights = data.sample_weight if needs_weight else None
    if weights is not None and not reduce_values(lambda _, w: int(w.any()), weights):
        raise ValueError(NO_WEIGHT)
    return data


def with_features(raw: Data, X: Any, dummies: DummyRule) -> Data:
    """Return the rows with what a Pipeline's steps made of them, checked as ``X``."""
    found = _read({"X": X}, dummies=dummies)
    check_length("the output of the steps", found.n_rows, raw.n_rows)
    fields = *Features._fields, "names", "categories", "frame"
    return replace(raw, **{field: getattr(found, field) for field in fields})


def _read(
    arguments: dict[str, Any],
    compute: bool = False,
    has_classes: bool = False,
    dummies: DummyRule = ONE_HOT,
    is_raw: bool = False,
) -> Data:
    given = [unwrap(data, name) for name, data in arguments.items()]
    if is_dask(given[0]) and not compute:
        from ._dask import check_dask

        return check_dask(
            *given, has_classes=has_classes, dummies=dummies, is_raw=is_raw
        )
    return _check_in_memory(
        next(iter(arguments)),
        *in_memory(**arguments),
        has_classes=has_classes,
        dummies=dummies,
        is_raw=is_raw,
    )


def _check_in_memory(
    name: str,
    given: Any,
    y: Any = None,
    weights: Any = None,
    groups: Any = None,
    offset: Any = None,
    *,
    has_classes: bool = False,
    dummies: DummyRule = ONE_HOT,
    is_raw: bool = False,
) -> Data:
    if is_raw:
        features = Features(as_raw_rows(given), np.empty(0))
    else:
        features = as_matrix(given, name, dummies=dummies)
    n_rows = features.X.shape[0]
    labels = codes = classes = None
    if has_classes:
        y, class_labels = read_classes(y, warn_column=True)
    elif y is not None:
        y = as_vector(y, "y", warn_column=True)
    if y is not None:
        check_length("y", len(y), n_rows, name)
    if weights is not None:
        is_scalar = isinstance(weights, Real)
        weights = as_weights(np.full(n_rows, weights) if is_scalar else weights)
        check_length("sample_weight", len(weights), n_rows, name)
    if offset is not None:
        offset = as_vector(offset, "offset")
        check_length("offset", len(offset), n_rows, name)
    if groups is not None:
        labels, codes = check_labels(groups, "groups", n_rows, name)
    if has_classes:
        classes = weighted_classes(class_labels, y, weights)
    return Data(
        **feature_fields(features),
        y=y,
        sample_weight=weights,
        codes=codes,
        group_labels=labels,
        frame=given if is_frame(given) else None,
        offset=offset,
        classes=classes,
    )


def check_target_range(loss: Loss | None, data: Data) -> None:
    """Refuse targets that a generalised linear model cannot have."""
    if not isinstance(loss, SmoothLoss) or data.classes is not None:
        return
    if error := loss.range_error(*data.target_range()):
        raise ValueError(error)


def checked_matrix(X: Any, dummies: DummyRule = ONE_HOT) -> Any:
    """Return rows in memory as an array or as CSR."""
    return as_matrix(X, dummies=dummies).X


def check_vector(data: Any, name: str) -> Vector:
    """Return one finite number per row, in memory, from any container."""
    return as_vector(in_memory(**{name: data})[0], name)


def check_residuals(y_true: Any, y_pred: Any, sample_weight: Any, groups: Any) -> Data:
    """Check the arguments of a metric. ``X`` is the one column of residuals."""
    y_true, y_pred, sample_weight, groups = in_memory(
        y_true=y_true, y_pred=y_pred, sample_weight=sample_weight, groups=groups
    )
    y_true, y_pred = as_vector(y_true, "y_true"), as_vector(y_pred, "y_pred")
    check_length("y_pred", len(y_pred), len(y_true), "y_true")
    residuals = (y_true - y_pred)[:, None]
    return check_data(residuals, None, sample_weight, groups, name="y_true")


def check_scored(
    predictions: Any,
    y: Any,
    sample_weight: Any,
    *,
    has_classes: bool = False,
    name: str = "predict(X)",
) -> list[Any]:
    """Return the predictions, or else ``X``, in memory with ``y`` and its weights."""
    given = {name: predictions, "y": y, "sample_weight": sample_weight}
    predictions, y, weights = in_memory(**given)
    weights = None if weights is None else as_vector(weights, "sample_weight")
    return [predictions, y if has_classes else as_vector(y, "y"), weights]


def _header(X: Any, data: Any) -> Any:
    """Return something with the columns of ``X`` that scikit-learn can inspect."""
    X = unwrap(X, "X")
    if not is_frame(X):
        assert data is not None
        if is_dask(X) and getattr(data, "header", None):  # Its blocks are frames.
            import pandas as pd

            return pd.DataFrame(columns=data.header)
        return np.empty((1, data.X.shape[1]))
    if is_dask(X):
        from dask.dataframe.utils import make_meta

        return make_meta(X)
    return X


def describe_features(X: Any, data: Any) -> dict[str, Any]:
    """Return ``n_features_in_``, any ``feature_names_in_``, and our own levels."""
    if len(data.X.shape) != 2:  # Such as texts, for a Pipeline's first step.
        return {}
    if type(X) is np.ndarray:
        return {"n_features_in_": data.X.shape[1]}
    validate_data(blank := BaseEstimator(), _header(X, data), skip_check_array=True)
    has_levels = data.dummies.levels and not data.dummies.follows_types
    return vars(blank) | ({"_levels": dict(data.dummies.levels)} if has_levels else {})


def fitted_dummies(estimator: Any) -> DummyRule:
    """Return the dummy rule of one of our fitted estimators, which may be empty."""
    return DummyRule(levels=getattr(estimator, "_levels", {}))


def give_levels(estimator: Any, rule: DummyRule) -> None:
    """Have the next fit of one of our estimators make these dummies of its sample."""
    estimator.__dict__["_next_dummies"] = rule


def dummies_to_fit(estimator: Any) -> DummyRule:
    return estimator.__dict__.pop("_next_dummies", ONE_HOT)


def coef_names(estimator: Any, dummies: DummyRule | None = None) -> np.ndarray:
    """Name the coefficients of a fitted estimator, which may make dummies itself."""
    width = np.shape(estimator.coef_)[-1]
    if dummies and dummies.follows_types:  # glum names them itself.
        return np.array(estimator.feature_names_, dtype=object)
    dummies = fitted_dummies(estimator)
    numbered = [f"x{index}" for index in range(width - dummies.n_added)]
    columns = getattr(estimator, "feature_names_in_", numbered)
    return np.array(dummies.coef_names(columns), dtype=object)


def check_columns(estimator: BaseEstimator, X: Any) -> None:
    """Check that the columns are those of the fit, without reading any row."""
    X = unwrap(X, "X")
    if not is_frame(X):
        shape = (
            X.shape if hasattr(X, "shape") else np.shape(np.asarray(X, dtype=object))
        )
        if len(shape) != 2:  # The check of the values explains that.
            return
        X = np.empty((1, shape[1]))
    header = _header(X, None) if is_frame(X) else X
    validate_data(estimator, header, skip_check_array=True, reset=False)


def check_raw_rows(estimator: BaseEstimator, X: Any) -> Data:
    """Check new rows for a Pipeline's first step, but not their entries."""
    check_columns(estimator, X)
    return _read({"X": X}, is_raw=True)


def check_features(
    estimator: BaseEstimator,
    X: Any,
    dummies: DummyRule | None = None,
    offset: Any = None,
) -> Data:
    """Check new rows, and that their columns are those of the fit.

    ``dummies`` are those of an estimator that is not ours.
    """
    given = {"X": X, "y": None, "sample_weight": None, "groups": None, "offset": offset}
    dummies = dummies or fitted_dummies(estimator)
    # Wrong names explain more than the errors in the values that follow from them.
    data = None if is_frame(unwrap(X, "X")) else _read(given, dummies=dummies)
    validate_data(estimator, _header(X, data), skip_check_array=True, reset=False)
    return data or _read(given, dummies=dummies)
