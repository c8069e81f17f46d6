"""The loss of an estimator: one that we know, or one that the user declares."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sklearn import linear_model
from sklearn.svm import LinearSVC

from .._input import Data, check_choice, check_real
from .._linear_model import LpRegressor
from .._objective import HuberLoss, LogLoss, Loss, LpLoss, SquaredHingeLoss, TweedieLoss
from .._quantile import QuantileRegressor
from ._parts import pipeline_steps

REGRESSION_LOSSES: dict[str, Loss] = {
    "squared_error": LpLoss(2.0),
    "absolute_error": LpLoss(1.0),
    "poisson": TweedieLoss(1.0),
    "gamma": TweedieLoss(2.0),
}
CLASSIFICATION_LOSSES: dict[str, Loss] = {
    "log_loss": LogLoss(),
    "squared_hinge": SquaredHingeLoss(),
}

# These say in their parameter ``loss`` what they minimise, in the same words.
_NAME_THEIR_LOSS = (linear_model.SGDClassifier, linear_model.SGDRegressor, LinearSVC)


def _tweedie_loss(last: Any) -> Loss:
    power = check_real(last.power, "power")
    is_log = last.link == "log" or (last.link == "auto" and power > 0)
    return TweedieLoss(power, "log" if is_log else "identity")


def _logistic_loss(last: Any) -> Loss | None:
    # Up to scikit-learn 1.7, other values of this parameter give other objectives.
    is_plain = getattr(last, "multi_class", "auto") in ("auto", "deprecated")
    return LogLoss() if is_plain else None


def _support_vector_loss(last: Any) -> Loss | None:
    is_plain = (last.loss, last.multi_class) == ("squared_hinge", "ovr")
    return SquaredHingeLoss() if is_plain else None


# By the exact type, since a subclass may minimise something else.
_READERS: dict[type, Callable[[Any], Loss | None]] = {
    LpRegressor: lambda last: LpLoss(float(last.p), last.quantile, last.group_loss),
    QuantileRegressor: lambda last: LpLoss(1.0, last.quantile),
    linear_model.QuantileRegressor: lambda last: LpLoss(1.0, last.quantile),
    linear_model.LinearRegression: lambda _: LpLoss(2.0),
    linear_model.Ridge: lambda _: LpLoss(2.0),
    linear_model.Lasso: lambda _: LpLoss(2.0),
    linear_model.ElasticNet: lambda _: LpLoss(2.0),
    linear_model.HuberRegressor: lambda last: HuberLoss(last.epsilon),
    linear_model.PoissonRegressor: lambda _: TweedieLoss(1.0),
    linear_model.GammaRegressor: lambda _: TweedieLoss(2.0),
    linear_model.TweedieRegressor: _tweedie_loss,
    linear_model.LogisticRegression: _logistic_loss,
    LinearSVC: _support_vector_loss,
}


def known_loss(estimator: Any) -> Loss | None:
    """Return the loss of an estimator or of a Pipeline's last step, if we know it."""
    last = pipeline_steps(estimator)[1]
    reader = _READERS.get(type(last))
    return None if reader is None else reader(last)


def loss_of(estimator: Any, name: Any, choices: dict[str, Loss]) -> Loss | None:
    """Return the known loss for ``"auto"``, or the named one if it may be right."""
    known, last = known_loss(estimator), pipeline_steps(estimator)[1]
    if check_choice(name, "loss", ("auto", *choices)) == "auto":
        return known
    if isinstance(known, LpLoss):
        agrees = replace(known, group_loss="sum") == choices[name]
    elif known is None:
        agrees = type(last) not in _NAME_THEIR_LOSS or last.loss == name
        # These two share their link, so no prediction could tell them apart.
        agrees &= {str(getattr(last, "family", "")), name} != {"poisson", "gamma"}
    else:
        is_least_squares = known == TweedieLoss(0.0, "identity")
        agrees = known == choices[name] or (
            is_least_squares and name == "squared_error"
        )
    if not agrees:
        raise ValueError(
            f'loss="{name}" contradicts the loss that {last!r} minimises. It only '
            'declares what the estimator does, and changes nothing. Write loss="auto", '
            "or wrap an estimator with that loss."
        )
    return known or choices[name]


def check_target_range(loss: Loss | None, data: Data) -> None:
    """Refuse targets that a generalised linear model cannot have."""
    if isinstance(loss, TweedieLoss) and not loss.allows(least := data.least_target()):
        family = {1.0: "Poisson", 2.0: "Gamma"}.get(
            loss.power, f"Tweedie power={loss.power:g}"
        )
        allowed = "at least 0" if loss.power < 2 else "above 0"
        raise ValueError(
            f"y holds {least:g}, which is out of the valid range of the {family} loss: "
            f"every target must be {allowed}. Drop such rows, or choose another loss."
        )
