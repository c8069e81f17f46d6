"""The checked arguments of one call, and the rows that solvers read from them."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._rows import Chunk, Layout, MemoryRows, Rows, is_dask, map_values, reduce_values
from .._types import Indices, Values, Vector
from ._arrays import (
    as_labels,
    as_matrix,
    as_vector,
    as_weights,
    check_length,
    encode_labels,
    is_frame,
)


@dataclass(frozen=True)
class Data:
    """Finite arrays of one length: all in memory, or all Dask with the same chunks."""

    X: Any
    precision: Vector
    y: Values | None = None
    sample_weight: Values | None = None
    codes: Values | None = None  # Each row's position in `labels`.
    labels: np.ndarray | None = None

    @property
    def n_rows(self) -> int:
        return int(self.X.shape[0])

    def with_unit_weights(self) -> "Data":
        """Return the same data with the weights divided by the largest of them."""
        if self.sample_weight is None:
            return self
        top = reduce_values(lambda _, w: w.max(), self.sample_weight, combine=max)
        return (
            self if top == 1 else replace(self, sample_weight=self.sample_weight / top)
        )

    def group_sizes(self, *, positive_only: bool = False) -> Indices:
        """Count each group's rows, or only those of positive weight."""
        assert self.labels is not None
        n_groups = len(self.labels)
        arrays: list[Values] = [self.codes]
        if positive_only and self.sample_weight is not None:
            arrays.append(self.sample_weight)

        def count(start: int, codes: Indices, weights: Any = None) -> Indices:
            counted = codes if weights is None else codes[weights > 0]
            return np.bincount(counted, minlength=n_groups)

        return reduce_values(count, *arrays) if is_dask(self.X) else count(0, *arrays)

    def total_weight(self, group_loss: str) -> float:
        """Add up the weights of the rows, or the mean weights of the groups."""
        weights = self.sample_weight
        if self.labels is None or group_loss == "sum":
            return self.n_rows if weights is None else float(weights.sum())
        if weights is None:
            return len(self.labels)
        return float(
            np.sum(weights / self.group_sizes(positive_only=True).clip(1)[self.codes])
        )

    def rows(
        self,
        p: float = 2.0,
        *,
        intercept: bool = False,
        target: bool = False,
        group_loss: str = "sum",
    ) -> Rows:
        """Return the rows of ``[X, 1, y]``, scaled by ``sample_weight ** (1 / p)``."""
        fields = {
            "X": self.X,
            "y": self.y if target else None,
            "log_scale": self._log_scale(p, group_loss),
            "groups": self.codes,
        }
        added = np.full(intercept + target, self.precision.min())
        layout = Layout(
            self.n_rows,
            np.concatenate([self.precision, added]),
            None if self.codes is None else self.group_sizes(),
            fields["log_scale"] is not None,
        )
        arrays = {name: array for name, array in fields.items() if array is not None}
        if is_dask(self.X):
            from .._rows._dask import DaskRows

            return DaskRows(arrays, intercept, layout)
        return MemoryRows(Chunk(intercept=intercept, **arrays), layout)

    def _log_scale(self, p: float, group_loss: str) -> Values | None:
        def from_weights(start: int, weights: Vector) -> Vector:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.where(weights > 0, np.log(weights) / p, -np.inf)

        log_scale = None
        if self.sample_weight is not None:
            log_scale = map_values(from_weights, self.sample_weight)
        if self.codes is None or group_loss == "sum":
            return log_scale
        per_group = -np.log(np.maximum(self.group_sizes(positive_only=True), 1)) / 2
        per_row = map_values(lambda start, codes: per_group[codes], self.codes)
        return per_row if log_scale is None else log_scale + per_row


def check_data(
    X: Any,
    y: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    *,
    needs_y: bool = False,
    name: str = "X",
    in_memory: bool = False,
) -> Data:
    """Check the data of one call. ``in_memory`` computes Dask input first."""
    if needs_y and y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None."
        )
    if is_dask(X) and not in_memory:
        from ._dask import check_dask

        data = Data(*check_dask(X, y, sample_weight, groups))
    else:
        arguments = [
            argument.compute() if is_dask(argument) else argument
            for argument in (X, y, sample_weight, groups)
        ]
        data = _check_in_memory(name, *arguments)
    weights = data.sample_weight
    if weights is not None and not reduce_values(lambda _, w: int(w.any()), weights):
        raise ValueError(
            "sample_weight is zero for every row. Give at least one a positive weight."
        )
    return data


def _check_in_memory(name: str, X: Any, y: Any, weights: Any, groups: Any) -> Data:
    X, precision = as_matrix(X, name)
    n_rows = X.shape[0]
    labels, codes = None, None
    if y is not None:
        y = as_vector(y, "y", warn_column=True)
        check_length("y", len(y), n_rows, name)
    if weights is not None:
        is_scalar = isinstance(weights, Real)
        weights = as_weights(np.full(n_rows, weights) if is_scalar else weights)
        check_length("sample_weight", len(weights), n_rows, name)
    if groups is not None:
        groups = as_labels(groups)
        check_length("groups", len(groups), n_rows, name)
        labels, codes = encode_labels(groups)
    return Data(X, precision, y, weights, codes, labels)


def check_residuals(y_true: Any, y_pred: Any, sample_weight: Any, groups: Any) -> Data:
    """Check the arguments of a metric. ``X`` is the one column of residuals."""
    y_true, y_pred = as_vector(y_true, "y_true"), as_vector(y_pred, "y_pred")
    check_length("y_pred", len(y_pred), len(y_true), "y_true")
    residuals = (y_true - y_pred)[:, None]
    return check_data(residuals, None, sample_weight, groups, name="y_true")


def _header(X: Any, data: Data | None) -> Any:
    """Return something with the columns of ``X`` that scikit-learn can inspect."""
    if not is_frame(X):
        assert data is not None
        return np.empty((1, data.X.shape[1]))
    if is_dask(X):
        from dask.dataframe.utils import make_meta

        return make_meta(X)
    return X


def record_features(estimator: BaseEstimator, X: Any, data: Data) -> None:
    """Set ``n_features_in_`` and ``feature_names_in_``."""
    validate_data(estimator, _header(X, data), skip_check_array=True)


def check_features(estimator: BaseEstimator, X: Any) -> Data:
    """Check new rows, and that their columns are those of the fit."""
    # Wrong names explain more than the errors in the values that follow from them.
    data = None if is_frame(X) else check_data(X)
    validate_data(estimator, _header(X, data), skip_check_array=True, reset=False)
    return data or check_data(X)
