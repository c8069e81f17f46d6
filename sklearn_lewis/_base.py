"""What the estimators share: `score` and their tags, and a linear `predict`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._input import Data, check_scored, coef_names
from ._types import Matrix, Values


class PairedRegressorMixin(RegressorMixin):
    """A regressor that keeps the columns of a Dask frame and its predictions paired."""

    predict: Callable[..., Any]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination, R squared.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.
        y : array-like of shape (n_rows,)
            The true targets.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row.

        Returns
        -------
        float
            At best 1. For a search over ``p``, see :ref:`which-p`.
        """
        predictions, y, weights = check_scored(self.predict(X), y, sample_weight)
        return float(r2_score(y, predictions, sample_weight=weights))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class CoefNamesMixin:
    @property
    def coef_names_(self) -> np.ndarray:
        return coef_names(self)


class LinearRegressorMixin(CoefNamesMixin, PairedRegressorMixin):
    """A `PairedRegressorMixin` that predicts from its own coefficients."""

    _predict: Callable[[Any], tuple[Data, Values]]  # Checks X, and predicts.

    def predict(self, X: Any) -> Any:
        """Predict the target.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            The predictions. A lazy Dask array for Dask input.
        """
        check_is_fitted(self)
        data, predictions = self._predict(X)
        return data.partitioned(predictions)


def accuracy(predictions: Any, y: Any, sample_weight: Any) -> float:
    """Return the accuracy of predicted labels, which like ``y`` may be lazy."""
    found, y, weights = check_scored(predictions, y, sample_weight, has_classes=True)
    return float(accuracy_score(y, found, sample_weight=weights))


def stacked_coefficients(model: Any, data: Data) -> Matrix:
    """Return `coef_` and `intercept_` with one row per column of ``[X, 1]``.

    They may have been set by hand, and then no fit has recorded the number of columns.
    """
    slopes = np.asarray(model.coef_, dtype=np.float64).T
    if len(slopes) != data.X.shape[1]:
        raise ValueError(
            f"X has {data.X.shape[1]} features, but coef_ has {len(slopes)}."
        )
    intercepts = np.broadcast_to(model.intercept_, (1, *slopes.shape[1:]))
    return np.concatenate([slopes, intercepts])
