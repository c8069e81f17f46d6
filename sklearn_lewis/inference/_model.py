"""Find the linear model inside Pipelines, searches and wrappers, and its loss."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._linear_model import LpRegressor
from .._meta_estimator import SampleMetaEstimator
from .._objective import LogLoss, Loss, LpLoss, NegativeBinomialLoss, TweedieLoss
from .._quantile import QuantileRegressor
from .._wrapping import (
    CLASSIFICATION_LOSSES,
    REGRESSION_LOSSES,
    dummy_rule,
    family_of,
    is_search,
    known_loss,
)

_SERVED = (
    "coef_table takes LpRegressor and QuantileRegressor of sklearn_lewis, "
    "LinearRegression, LogisticRegression of two classes, PoissonRegressor, "
    "GammaRegressor, TweedieRegressor and glum's GeneralizedLinearRegressor. Each may "
    "be in a wrapper, a fitted search or a Pipeline. For another linear model, declare "
    "a smooth loss in the wrapper."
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
    def is_lp(self) -> bool:
        """Whether it is one of our own exact regressors."""
        return isinstance(self.last, LpRegressor | QuantileRegressor)

    def lp_losses(self) -> list[LpLoss]:
        """Return the loss of each quantile, if standard errors exist for it."""
        model, family = self.last, family_of(self.last)
        check_is_fitted(model)
        loss = family.loss(model)
        assert isinstance(loss, LpLoss)
        if family.penalty and family.penalty(model).l1:
            raise ValueError(
                f"The penalty alpha={model.alpha} biases the coefficients, so their "
                "intervals would not cover. Fit with alpha=0."
            )
        if getattr(model, "_has_groups", False):
            raise ValueError(
                "The model was fitted with groups, whose loss these errors are not "
                "for. Fit without groups, and pass the labels as clusters."
            )
        if loss.p == np.inf:
            raise ValueError(
                "At p=inf a few rows decide the fit, and it is not normal. Use a "
                "finite p."
            )
        return [LpLoss(loss.p, float(own)) for own in np.ravel(loss.quantile)]

    def smooth_loss(self) -> Loss:
        """Return the loss of any other model, if it is that of a GLM."""
        named = REGRESSION_LOSSES | CLASSIFICATION_LOSSES
        name = type(self.last).__name__
        loss = known_loss(self.last) or named.get(getattr(self.wrapper, "loss", ""))
        if loss == LpLoss(2.0):
            loss = TweedieLoss(0.0, "identity")
        if not isinstance(loss, TweedieLoss | NegativeBinomialLoss | LogLoss):
            reason = "is not known" if loss is None else "is not that of a GLM"
            if dummy_rule(self.last):
                reason += " with this family, link or formula"
            raise ValueError(f"The loss of {name} {reason}. {_SERVED}")
        check_is_fitted(self.last, "coef_")
        if (n_classes := len(getattr(self.last, "classes_", ()))) > 2:
            raise ValueError(f"{name} has {n_classes} classes. {_SERVED}")
        if len(np.atleast_2d(self.last.coef_)) > 1:
            raise ValueError(f"{name} has several targets. Fit one model for each.")
        return loss


def _best_of(search: Any) -> Any:
    if not search.refit:
        raise ValueError("A search with refit=False keeps no model. Set refit=True.")
    check_is_fitted(search, "best_estimator_")
    return search.best_estimator_
