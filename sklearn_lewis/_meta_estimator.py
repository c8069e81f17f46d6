"""What the estimators share that fit another one on a sample."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from ._base import PairedRegressorMixin
from ._input import (
    Data,
    check_features,
    check_flag,
    check_loss,
    check_p,
    check_raw_rows,
    check_scored,
    coef_names,
    copy_for_estimator,
    predict_with_options,
)
from ._linear_model import LpRegressor
from ._objective import LpLoss, TweedieLoss
from ._rows import is_dask
from ._wrapping import (
    check_regressor,
    dummy_rule,
    final_step,
    has_steps,
    known_loss,
    own_score,
    plain_metric,
    prediction,
    sampling_exponent,
)


class SampleMetaEstimator(MetaEstimatorMixin, BaseEstimator):
    """An estimator that predicts by `estimator_`, a clone of `estimator`."""

    estimator: Any
    fit_intercept: bool
    estimator_: Any

    def _template(
        self, groups: Any = None, loss_name: Any = "auto"
    ) -> tuple[Any, LpLoss]:
        """Return the clone that each fit copies, and the loss of the Lewis weights.

        That is an lp loss, whatever the estimator minimises.
        """
        raise NotImplementedError

    def _checked_features(self, X: Any) -> Data:
        check_is_fitted(self)
        if has_steps(self.estimator_):
            return check_raw_rows(self, X)
        return check_features(self, X, dummy_rule(self.estimator_))

    def _has_own_score(self) -> bool:
        """Say whether `estimator_` scores by other than R squared or accuracy."""
        check_is_fitted(self)
        return hasattr(self.estimator_, "score") and not plain_metric(self.estimator_)

    def _own_score(self, X: Any, y: Any, weights: Any, *, has_classes: bool) -> float:
        X, y, weights = check_scored(X, y, weights, has_classes=has_classes, name="X")
        rows = copy_for_estimator(self._checked_features(X).container)
        return own_score(self.estimator_, rows, y, weights)

    @property
    def coef_(self) -> Any:
        return self.estimator_.coef_

    @property
    def coef_names_(self) -> np.ndarray:
        return coef_names(self.estimator_, dummy_rule(self.estimator_))

    @property
    def intercept_(self) -> Any:
        return self.estimator_.intercept_


class SampleMetaRegressor(PairedRegressorMixin, SampleMetaEstimator):
    """A `SampleMetaEstimator` around a regressor, by default an `LpRegressor`."""

    p: float | None

    def predict(self, X: Any, **options: Any) -> Any:
        """Predict the target.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.
        **options : dict
            Passed on to the estimator's ``predict``, such as ``return_std``.

        Returns
        -------
        ndarray of shape (n_rows,)
            The predictions, or whatever the options ask for. A lazy Dask array for Dask
            input.
        """
        data = self._checked_features(X)
        if not options:
            return data.partitioned(prediction(self.estimator_, data))
        return predict_with_options(self.estimator_.predict, data, options)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the score of `estimator_`: mostly R squared, and D squared for a GLM.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`. For any score but those two, they are
            brought into memory.
        y : array-like of shape (n_rows,)
            The true targets.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row.

        Returns
        -------
        float
            Higher is better. For a search over ``p``, see :ref:`which-p`.
        """
        if not self._has_own_score():
            return super().score(X, y, sample_weight)
        loss = known_loss(self.estimator_)
        if not (is_dask(X) and isinstance(loss, TweedieLoss)):
            return self._own_score(X, y, sample_weight, has_classes=False)
        means, y, weights = check_scored(self.predict(X), y, sample_weight)
        return float(
            d2_tweedie_score(y, means, sample_weight=weights, power=loss.power)
        )

    def _template(
        self, groups: Any = None, loss_name: Any = "auto"
    ) -> tuple[Any, LpLoss]:
        intercept = check_flag(self.fit_intercept, "fit_intercept")
        if self.estimator is None:
            p = 1.0 if loss_name == "absolute_error" and self.p is None else 2.0
            template = LpRegressor(p, fit_intercept=intercept)
        else:
            check_regressor(self.estimator)
            template = clone(self.estimator)
        final = final_step(template)
        has_list = np.ndim(getattr(final, "quantile", 0.5))
        if has_list and not isinstance(final, LpRegressor):
            raise ValueError(
                f"{type(self).__name__} samples for one quantile, got a list. Wrap "
                "one estimator per quantile, or fit QuantileRegressor on all rows."
            )
        chosen = None if self.p is None else check_p(self.p, allow_inf=True)
        p = sampling_exponent(final, chosen, loss_name)
        if not isinstance(final, LpRegressor):
            return template, LpLoss(p)
        if self.p is not None:
            final.set_params(p=self.p)
        return template, LpLoss(
            *check_loss(final.p, final.quantile, final.group_loss, groups)
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if isinstance(self.estimator, BaseEstimator):
            inner = get_tags(self.estimator)
            tags.input_tags.sparse = inner.input_tags.sparse
            tags.target_tags.positive_only = inner.target_tags.positive_only
        return tags
