"""Find the linear model inside Pipelines, searches and wrappers, and its loss."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._meta_estimator import SampleMetaEstimator
from .._objective import (
    SQUARED_ERROR,
    LogLoss,
    LpLoss,
    NegativeBinomialLoss,
    TweedieLoss,
)
from .._rows import as_array
from .._types import Matrix
from .._wrapping import (
    CLASSIFICATION_LOSSES,
    REGRESSION_LOSSES,
    adapter_of,
    family_of,
    is_search,
    refuse_resampling,
)

_SERVED = (
    "coef_table takes the linear models of sklearn_lewis, LinearRegression, "
    "LogisticRegression of two classes, PoissonRegressor, GammaRegressor, "
    "TweedieRegressor and glum's models. Each may be in a wrapper, a fitted search or "
    "a Pipeline. For another linear model, declare its loss in a wrapper."
)


@dataclass(frozen=True)
class NestedModel:
    """A fitted linear model, and what stands around it."""

    steps: list[Pipeline]  # The runs of steps that transform its rows.
    last: Any
    wrapper: Any  # What fitted it on a sample, or None.

    @classmethod
    def of(cls, model: Any) -> "NestedModel":
        steps, wrapper = [], None
        while True:
            if isinstance(model, Pipeline):
                refuse_resampling(model, "coef_table")
                if any(hasattr(step, "transform") for _, step in model.steps[:-1]):
                    steps.append(model[:-1])
                model = model[-1]
            elif isinstance(model, SampleMetaEstimator):
                check_is_fitted(model)
                wrapper, model = model, model.estimator_
            elif is_search(model):
                model = _best_of(model)
            else:
                return cls(steps, model, wrapper)

    @property
    def has_intercept(self) -> bool:
        return bool(getattr(self.last, "fit_intercept", np.any(self.last.intercept_)))

    def coefficients(self) -> Matrix:
        """Return a row for each quantile or else one, with the intercept last."""
        slopes = np.atleast_2d(np.asarray(as_array(self.last.coef_), dtype=np.float64))
        return np.column_stack([slopes, np.ravel(self.last.intercept_)])

    @property
    def quantile(self) -> Any:
        """The quantile of an lp model, an array for a list, and otherwise None."""
        if not hasattr(self.last, "quantile"):
            return None
        quantiles = np.array(
            getattr(self.last, "_quantiles", self.last.quantile), float
        )
        return quantiles.ravel() if np.ndim(self.last.coef_) > 1 else quantiles.item()

    def losses(self) -> list[Any]:
        """Return the loss of each row of `coefficients`, or refuse the model."""
        last, loss = self.last, self._loss()
        name = type(last).__name__
        if not isinstance(loss, TweedieLoss | NegativeBinomialLoss | LogLoss | LpLoss):
            reason = "is not known" if loss is None else "is not that of a GLM"
            raise ValueError(f"The loss of {name} {reason}. {_SERVED}")
        check_is_fitted(last, "coef_")
        if (n_classes := len(getattr(last, "classes_", ()))) > 2:
            raise ValueError(
                f"{name} has {n_classes} classes. Fit one class against another, or "
                f"against the rest. {_SERVED}"
            )
        if len(self.coefficients()) > np.size(self.quantile):
            raise ValueError(f"{name} has several targets. Fit one model for each.")
        if not isinstance(loss, LpLoss):
            return [loss]
        if getattr(last, "_has_groups", False):
            raise ValueError(
                "The model was fitted with groups, whose loss these errors are not "
                "for. Fit without groups, and pass the labels as clusters."
            )
        if loss.p == np.inf:
            raise ValueError(
                "At p=inf a few rows decide the fit, and it is not normal. Use a "
                "finite p."
            )
        quantiles = np.ravel(loss.quantile if self.quantile is None else self.quantile)
        losses = [LpLoss(loss.p, quantile) for quantile in quantiles.tolist()]
        return [SQUARED_ERROR] if losses == [LpLoss(2.0)] else losses

    def _loss(self) -> Any:
        """Return the model's loss, apart from a penalty that it may have tuned."""
        last, named = self.last, REGRESSION_LOSSES | CLASSIFICATION_LOSSES
        adapter = family_of(last) if family_of(last).is_ours else adapter_of(last)
        declared = getattr(self.wrapper, "loss", "auto")
        if adapter.declarable and declared == "auto":
            (declared,) = adapter.declarable
        return adapter.loss(last) or adapter.family_loss(last) or named.get(declared)


def _best_of(search: Any) -> Any:
    if not search.refit:
        raise ValueError("A search with refit=False keeps no model. Set refit=True.")
    check_is_fitted(search, "best_estimator_")
    return search.best_estimator_
