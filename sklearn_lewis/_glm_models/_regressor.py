"""Generalised linear models of counts, amounts and shares."""

from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from .._callbacks import with_callbacks
from .._input import (
    Data,
    check_alpha,
    check_choice,
    check_data,
    check_l1_ratio,
    check_real,
    check_scored,
    check_target_range,
    check_tol,
    dummies_to_fit,
)
from .._objective import (
    SQUARED_ERROR,
    LogLoss,
    NegativeBinomialLoss,
    Penalty,
    SmoothLoss,
    TweedieLoss,
    elastic_net_penalty,
)
from .._rows import map_values
from .._types import Matrix
from .._warnings import warn
from ._base import BaseGLM

_FAMILIES = "normal", "poisson", "gamma", "tweedie", "binomial", "negative_binomial"


class GLMRegressor(RegressorMixin, BaseGLM):
    """A generalised linear model with an elastic net, fitted exactly.

    It minimises the weighted mean of half the deviance, plus
    ``alpha * (l1_ratio * sum(abs(b)) + (1 - l1_ratio) * sum(b ** 2) / 2)`` for the
    slopes ``b``, as glum does. It is deterministic. Dummies stay sparse, and there may
    be any number of them. See :ref:`glms`.

    Parameters
    ----------
    family : {"normal", "poisson", "gamma", "tweedie", "binomial", \
"negative_binomial"}, default="normal"
        The distribution of the target. The link is the identity for ``"normal"``, the
        logit for ``"binomial"``, and the logarithm otherwise. A binomial target is 0, 1
        or a share, whose number of trials is its sample weight.
    power : float, default=1.5
        For ``"tweedie"``, the variance is the mean to this power. No distribution has
        one between 0 and 1.
    theta : float, default=1.0
        For ``"negative_binomial"``, the variance is ``mean + theta * mean ** 2``.
    alpha : float, default=0.0
        The strength of the penalty. The intercept is never penalised.
    l1_ratio : float, default=0.0
        The share of the penalty that is L1. What that removes is exactly 0.
    fit_intercept : bool, default=True
        Whether to fit a constant term.
    tol : float, default=1e-10
        The fit stops once `excess_loss_` is below it.
    max_iter : int, default=100
        The most Newton steps.
    verbose : int, default=0
        Above 0, print the estimated excess after each step.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The slopes. One with no finite best value, as of a level with no event, stops
        where the rest of its gain is below ``tol``.
    intercept_ : float
        The constant term, or 0.0 without ``fit_intercept``.
    n_iter_ : int
        The Newton steps over all rows.
    excess_loss_ : float
        The share of the objective that one more Newton step would gain. It is an
        estimate, and not a bound.
    coef_names_ : ndarray of str
        The name of each entry of `coef_`, with one for each level of a
        :ref:`category <categories>`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names seen in `fit`, if they were all strings.

    See Also
    --------
    GLMClassifier : Logistic regression of class labels.
    sklearn_lewis.inference.coef_table : Standard errors of the coefficients.

    Examples
    --------
    The fit of two groups gives each its mean count for a unit of exposure.

    >>> import numpy as np
    >>> from sklearn_lewis import GLMRegressor
    >>> X, counts, exposure = [[0], [0], [1], [1]], [1, 3, 10, 14], [1, 1, 2, 2]
    >>> model = GLMRegressor("poisson").fit(X, counts, offset=np.log(exposure))
    >>> model.predict([[0], [1]]).round(6)
    array([2., 6.])
    """

    def __init__(
        self,
        family: str = "normal",
        *,
        power: float = 1.5,
        theta: float = 1.0,
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        tol: float = 1e-10,
        max_iter: int = 100,
        verbose: int = 0,
    ) -> None:
        self.family = family
        self.power = power
        self.theta = theta
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    @with_callbacks
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            The features, one row per sample.
        y : array-like of shape (n_rows,)
            The target.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row in the loss. 0 removes the row.
        offset : array-like of shape (n_rows,), default=None
            Added to each linear prediction. For counts it is the logarithm of the
            exposure.

        Returns
        -------
        self
            The fitted estimator.
        """
        loss, penalty = regressor_loss(self), regressor_penalty(self)
        self._check_solver()
        data = check_data(
            X,
            y,
            sample_weight,
            needs_y=True,
            offset=offset,
            dummies=dummies_to_fit(self),
        )
        check_target_range(loss, data)
        return self._fit((X, y, sample_weight), data, loss, penalty)

    def _coefficients(self, coef: Matrix, data: Data) -> dict[str, Any]:
        family = self.family, self.power, self.theta  # Later changes must not count.
        return {
            "coef_": coef[0, :-1].copy(),
            "intercept_": float(coef[0, -1]),
            "_family": family,
            "_had_offset": data.offset is not None,
        }

    def _fitted_loss(self) -> SmoothLoss:
        """Return the fitted loss, or the parameters' if `coef_` was set by hand."""
        return (
            _family_loss(*self._family)
            if hasattr(self, "_family")
            else regressor_loss(self)
        )

    def predict(self, X: Any, *, offset: Any = None) -> Any:
        """Predict the mean of the target.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.
        offset : array-like of shape (n_rows,), default=None
            Added to each linear prediction.

        Returns
        -------
        ndarray of shape (n_rows,)
            The means. A lazy Dask array for Dask input.
        """
        data, linear = self._linear_prediction(X, offset)
        mean = self._fitted_loss().mean
        return data.partitioned(map_values(lambda _, block: mean(block), linear))

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None
    ) -> float:
        """Return D squared, the share of the deviance that the model explains.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.
        y : array-like of shape (n_rows,)
            The true targets.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row.
        offset : array-like of shape (n_rows,), default=None
            Added to each linear prediction.

        Returns
        -------
        float
            At best 1. It is 0 for a model that predicts the mean of ``y`` in every row.
            So what an offset explains counts too, as it does in glum.
        """
        warn_if_offset_is_missing(self, offset, "score")
        data, linear = self._linear_prediction(X, offset)
        linear, y, weights = check_scored(data.partitioned(linear), y, sample_weight)
        scored = check_data(linear[:, None], y, weights)
        check_target_range(loss := self._fitted_loss(), scored)
        return explained_deviance(loss, y, linear, weights)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        is_tweedie = self.family == "tweedie" and isinstance(self.power, Real)
        takes_any = self.family == "normal" or (is_tweedie and self.power <= 0)
        tags.target_tags.positive_only = not takes_any
        return tags


def warn_if_offset_is_missing(model: Any, offset: Any, result: str) -> None:
    if offset is None and getattr(model, "_had_offset", False):
        routing = (
            " LewisSearchCV does so itself, and scikit-learn's tools need "
            "set_score_request(offset=True)."
        )
        warn(
            f"GLMRegressor was fitted with an offset, and this {result} gets none, so "
            "it is that of another model. Pass offset." + routing * (result == "score")
        )


def regressor_loss(model: GLMRegressor) -> SmoothLoss:
    """Check the parameters of the family, and return half its deviance."""
    return _family_loss(model.family, model.power, model.theta)


def _family_loss(family: Any, power: Any, theta: Any) -> SmoothLoss:
    power, theta = check_real(power, "power"), check_tol(theta, "theta")
    if 0 < power < 1 or not np.isfinite(power):
        raise ValueError(
            f"power must be finite, and no distribution has one between 0 and 1, got "
            f"power={power:g}. For amounts with exact zeros, take one from 1 to 2."
        )
    losses = (
        SQUARED_ERROR,
        *map(TweedieLoss, (1.0, 2.0, power)),
        LogLoss(),
        NegativeBinomialLoss(theta),
    )
    return losses[_FAMILIES.index(check_choice(family, "family", _FAMILIES))]


def regressor_penalty(model: GLMRegressor) -> Penalty:
    return elastic_net_penalty(check_alpha(model.alpha), check_l1_ratio(model.l1_ratio))


def explained_deviance(
    loss: SmoothLoss, y: Matrix, linear: Matrix, weights: Any
) -> float:
    """Return D squared. If ``y`` is constant, only an exact prediction gets 1."""
    with np.errstate(all="ignore"):
        mean = np.average(y, weights=weights, keepdims=True)
        constant = np.full(len(y), loss.linked(mean).clip(-1e300, 1e300))
        left, whole = (
            np.average(loss.value(y, own), weights=weights)
            for own in (linear, constant)
        )
    return float(1 - left / whole) if np.ptp(y) else float(not left > 1e-9)
