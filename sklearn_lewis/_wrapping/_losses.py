"""Which loss a wrapped estimator has, known or declared, and the ``p`` that suits."""

from dataclasses import replace
from typing import Any

from .._input import Data, check_choice
from .._linear_model import LpRegressor
from .._objective import LogLoss, Loss, LpLoss, SquaredHingeLoss, TweedieLoss
from .._warnings import warn
from ._adapters import adapter_of
from ._traversal import pipeline_steps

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

# The least and the largest p of a loss, by the names that estimators give their losses.
_EXPONENTS = {
    "squared_error": (2.0, 2.0),
    "friedman_mse": (2.0, 2.0),
    "squared_epsilon_insensitive": (2.0, 2.0),
    "absolute_error": (1.0, 1.0),
    "quantile": (1.0, 1.0),
    "epsilon_insensitive": (1.0, 1.0),
    "huber": (1.0, 2.0),
}


def known_loss(estimator: Any) -> Loss | None:
    """Return the loss of an estimator or of a Pipeline's last step, if we know it."""
    last = pipeline_steps(estimator)[1]
    return adapter_of(last).loss(last)


def loss_of(estimator: Any, name: Any, choices: dict[str, Loss]) -> Loss | None:
    """Return the known loss for ``"auto"``, or the named one if it may be right."""
    known, last = known_loss(estimator), pipeline_steps(estimator)[1]
    if check_choice(name, "loss", ("auto", *choices)) == "auto":
        return known
    if isinstance(known, LpLoss):
        agrees = replace(known, group_loss="sum") == choices[name]
    elif known is None:
        agrees = not adapter_of(last).names_its_loss or last.loss == name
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


def sampling_exponent(regressor: Any, chosen: float | None, loss_name: Any) -> float:
    """Return the ``p`` to sample for. Warn if a chosen one will not be fitted."""
    if isinstance(regressor, LpRegressor):
        # An inner p at its default was not chosen, and is there to be replaced.
        if chosen is not None and regressor.p not in (chosen, LpRegressor().p):
            warn(
                f"p={chosen:g} replaces the p={regressor.p} of the wrapped "
                "LpRegressor. Set p in one place: leave out the outer one to fit the "
                "inner, and in a search vary only one of them."
            )
        return regressor.p if chosen is None else chosen
    own = _own_exponents(regressor, loss_name)
    if chosen is None:
        is_robust = adapter_of(regressor).is_robust or loss_name == "absolute_error"
        return own[0] if own and is_robust else 2.0
    if own and not own[0] <= chosen <= own[1]:
        name = type(regressor).__name__
        warn(
            f"p={chosen:g} only chooses the sample, and does not change what {name} "
            f"minimises. To fit the loss with p={chosen:g}, leave out the estimator or "
            f"wrap LpRegressor. To fit {name}, leave out p."
        )
    return chosen


def _own_exponents(regressor: Any, loss_name: Any) -> tuple[float, float] | None:
    """Return the range of ``p`` that suits a regressor's loss, if we can tell."""
    own_names = (getattr(regressor, name, None) for name in ("loss", "criterion"))
    for name in loss_name, *own_names:
        if isinstance(name, str) and name != "auto":
            return _EXPONENTS.get(name)
    return adapter_of(regressor).exponents
