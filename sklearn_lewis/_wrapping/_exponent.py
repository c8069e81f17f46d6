"""The exponent to sample for, and whether a given ``p`` agrees with the estimator."""

from typing import Any

from sklearn import linear_model
from sklearn.svm import LinearSVR

from .._linear_model import LpRegressor
from .._quantile import QuantileRegressor
from .._warnings import warn

# The least and the largest p of a loss, by the names that estimators give their losses.
_NAMED = {
    "squared_error": (2.0, 2.0),
    "friedman_mse": (2.0, 2.0),
    "squared_epsilon_insensitive": (2.0, 2.0),
    "absolute_error": (1.0, 1.0),
    "quantile": (1.0, 1.0),
    "epsilon_insensitive": (1.0, 1.0),
    "huber": (1.0, 2.0),
}

_LEAST_SQUARES = (
    linear_model.ARDRegression,
    linear_model.BayesianRidge,
    linear_model.ElasticNet,  # And its subclass Lasso.
    linear_model.ElasticNetCV,
    linear_model.LassoCV,
    linear_model.LinearRegression,
    linear_model.Ridge,
    linear_model.RidgeCV,
)

# These are sampled for their least p by default. Other estimators are for p = 2.
_ROBUST = (
    QuantileRegressor,
    linear_model.QuantileRegressor,
    linear_model.HuberRegressor,
    LinearSVR,
)

# Their losses are no powers, but are quadratic near the fit.
_GENERALISED = (
    linear_model.GammaRegressor,
    linear_model.PoissonRegressor,
    linear_model.TweedieRegressor,
)


def sampling_exponent(regressor: Any, given: float | None, loss_name: Any) -> float:
    """Return the ``p`` to sample for. Warn if a given one will not be fitted."""
    if isinstance(regressor, LpRegressor):
        # An inner p at its default was not chosen, and is there to be replaced.
        if given is not None and regressor.p not in (given, LpRegressor().p):
            warn(
                f"p={given:g} replaces the p={regressor.p} of the wrapped LpRegressor. "
                "Set p in one place: leave out the outer one to fit the inner, and in "
                "a search vary only one of them."
            )
        return regressor.p if given is None else given
    own = _own_exponents(regressor, loss_name)
    if given is None:
        is_robust = isinstance(regressor, _ROBUST) or loss_name == "absolute_error"
        return own[0] if own and is_robust else 2.0
    if own and not own[0] <= given <= own[1]:
        name = type(regressor).__name__
        warn(
            f"p={given:g} only chooses the sample, and does not change what {name} "
            f"minimises. To fit the loss with p={given:g}, leave out the estimator or "
            f"wrap LpRegressor. To fit {name}, leave out p."
        )
    return given


def _own_exponents(regressor: Any, loss_name: Any) -> tuple[float, float] | None:
    """Return the range of ``p`` that suits a regressor's loss, if we can tell."""
    if isinstance(regressor, QuantileRegressor | linear_model.QuantileRegressor):
        return _NAMED["quantile"]
    if isinstance(regressor, linear_model.HuberRegressor):
        return _NAMED["huber"]
    names = (
        loss_name,
        getattr(regressor, "loss", None),
        getattr(regressor, "criterion", None),
    )
    for name in names:
        if isinstance(name, str) and name != "auto":
            return _NAMED.get(name)
    return (
        _NAMED["squared_error"]
        if isinstance(regressor, _LEAST_SQUARES + _GENERALISED)
        else None
    )
