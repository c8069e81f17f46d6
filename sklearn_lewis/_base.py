"""What the estimators and results share: scoring, and being stored."""

from collections import ChainMap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from ._input import Data, check_scored
from ._rows import borrowed_threads, is_dask
from ._sampling import Weighed
from ._types import Indices, Matrix, Values, Vector
from ._warnings import warn


class PairedRegressorMixin(RegressorMixin):
    """A regressor that keeps the columns of a Dask frame and its predictions paired."""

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
            At best 1. It favours ``p=2``.
        """
        predictions, y, weights = check_scored(self.predict(X), y, sample_weight)
        return float(r2_score(y, predictions, sample_weight=weights))


def check_coefficients(coef: Matrix) -> Matrix:
    """Refuse a fit that overflowed."""
    if not np.isfinite(coef).all():
        raise ValueError(
            "The coefficients are beyond the range of a float. Rescale X or y."
        )
    return coef


def sample_attributes(
    weighed: Weighed, positions: Indices, weights: Vector, data: Data
) -> dict[str, Any]:
    """Return the fitted attributes of an estimator that samples by Lewis weights."""
    with borrowed_threads():
        bounds = weighed.sensitivity_bounds()
    return {
        "weights_": data.partitioned(weighed.lewis_weights),
        "sensitivity_bounds_": data.partitioned(bounds),
        "error_bound_": weighed.solution.iterate.error_bound,
        "n_iter_": weighed.solution.n_iter,
        "rank_": weighed.rank,
        "groups_": data.labels,
        "sample_indices_": positions,
        "sample_weight_": weights,
    }


class LazyStateMixin:
    """An estimator that may hold Dask arrays, which a pickle must not."""

    def __getstate__(self) -> dict[str, Any]:
        return storable(self, super().__getstate__())


def storable(owner: object, state: Any) -> dict[str, Any]:
    """Compute the lazy attributes, which refer to the data and to private code.

    Those that can no longer be computed become None, with a warning.
    """
    lazy = [name for name, value in state.items() if is_dask(value)]
    if not lazy:
        return state
    import dask

    try:
        values = dask.compute(*(state[name] for name in lazy))
    except Exception as error:  # A closed cluster or a lost file can raise anything.
        values = (None,) * len(lazy)
        warn(
            f"{type(owner).__name__} is stored without {' and '.join(lazy)}, which are "
            f"lazy and can no longer be computed ({type(error).__name__}). They will "
            "be None, and all else is stored. To keep them, store it while the data "
            "and its cluster are there."
        )
    return state | dict(zip(lazy, values, strict=True))


def store_fit(
    estimator: object,
    *parts: dict[str, Any],
    outdated: Sequence[str] = (),
    **attributes: Any,
) -> None:
    """Set the attributes of a fit all at once, so that a failed fit changes none.

    ``outdated`` names those that an earlier fit may have set, and this one may not.
    """
    for name in ("feature_names_in_", *outdated):
        estimator.__dict__.pop(name, None)
    estimator.__dict__.update(ChainMap(*parts), **attributes)
