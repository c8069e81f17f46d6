"""What the estimators share that fit another one on a sample."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.utils import Tags, get_tags

from ._base import PairedRegressorMixin
from ._input import (
    Data,
    UnpreparedError,
    check_features,
    check_loss,
    check_p,
    map_features,
)
from ._linear_model import LpRegressor, linear_prediction
from ._losses import LpLoss
from ._types import Values
from ._wrapping import check_takes_weights, final_step, natural_p


class SampleMetaEstimator(MetaEstimatorMixin, PairedRegressorMixin, BaseEstimator):
    """A regressor that predicts by `estimator_`, a clone of `estimator`."""

    estimator: Any
    p: float | None
    fit_intercept: bool
    estimator_: Any

    def _template(self, groups: Any = None) -> tuple[Any, LpLoss]:
        """Return the estimator to fit, and the loss to sample for."""
        if self.estimator is None:
            template = LpRegressor(fit_intercept=self.fit_intercept)
        else:
            check_takes_weights(self.estimator)
            template = clone(self.estimator)
        final = final_step(template)
        has_list = np.ndim(getattr(final, "quantile", 0.5))
        if has_list and not isinstance(final, LpRegressor):
            raise ValueError(
                f"{type(self).__name__} samples for one quantile, got a list. Wrap "
                "one estimator per quantile, or fit QuantileRegressor on all rows."
            )
        p = natural_p(final) if self.p is None else self.p
        if not isinstance(final, LpRegressor):
            return template, LpLoss(check_p(p, allow_inf=True))
        final.set_params(p=p)
        return template, LpLoss(
            *check_loss(p, final.quantile, final.group_loss, groups)
        )

    def _predict(self, X: Any) -> tuple[Data, Values]:
        with self._advice_on_steps():
            data = check_features(self, X)
        return data, prediction(self.estimator_, data)

    @contextmanager
    def _advice_on_steps(self) -> Iterator[None]:
        try:
            yield
        except UnpreparedError as error:
            if self.estimator is not None:
                name = type(self).__name__
                error.args = (
                    f"{error} Such a step must come before {name}, not inside its "
                    "estimator, since the rows are weighed first: "
                    f"make_pipeline(step, {name}(...)).",
                )
            raise

    @property
    def coef_(self) -> Any:
        return self.estimator_.coef_

    @property
    def intercept_(self) -> Any:
        return self.estimator_.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = (
            not isinstance(self.estimator, BaseEstimator)
            or get_tags(self.estimator).input_tags.sparse
        )
        return tags


def prediction(estimator: Any, data: Data) -> Values:
    """Predict for rows that have been checked."""
    if type(estimator) is LpRegressor:  # Spares a copy and a second check of X.
        return linear_prediction(estimator, data)
    return map_features(estimator.predict, data)
