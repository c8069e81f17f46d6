"""Which loss a wrapped estimator has, known or declared, and the ``p`` that suits."""

import re
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.base import is_classifier

from .._input import check_choice
from .._linear_model import LpRegressor
from .._objective import (
    SQUARED_ERROR,
    ClassLoss,
    LogLoss,
    Loss,
    LpLoss,
    Objective,
    SmoothLoss,
    SquaredHingeLoss,
    TweedieLoss,
)
from .._rows import Chunk
from .._types import TINY, Matrix
from .._warnings import warn
from ._adapters import adapter_of
from ._linear_fit import linear_fit
from ._traversal import children, is_foreign, pipeline_steps, tuning_parts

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

_POWERS = {"squared_error": 0, "poisson": 1, "gamma": 2}  # Of their Tweedie variance.

# What other estimators call their ``loss`` or ``family``, and our name if we have one.
_SYNONYMS = {name: name for name in (*REGRESSION_LOSSES, *CLASSIFICATION_LOSSES)} | {
    "normal": "squared_error",
    "gaussian": "squared_error",
    "squared_epsilon_insensitive": "squared_error",
    "epsilon_insensitive": "absolute_error",
    "binomial": "log_loss",
    **dict.fromkeys(["hinge", "huber", "modified_huber", "perceptron", "tweedie"], ""),
    **dict.fromkeys(["inverse.gaussian", "inversegaussian"], ""),
    **dict.fromkeys(["negative.binomial", "negativebinomial"], ""),
    "generalizedhyperbolicsecant": "",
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


# The relative tolerance for predictions under a declared loss. It allows for float32.
_AGREEMENT = 1e-4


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
        agrees = not _contradicts(last, name)
    else:
        is_least_squares = known == SQUARED_ERROR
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


def _contradicts(last: Any, name: str) -> bool:
    """Say whether the class or the parameters of an estimator name another loss."""
    declarable = adapter_of(last).declarable
    if declarable is not None and name not in declarable:
        return True
    if getattr(last, "multi_class", "") == "crammer_singer":
        return True
    if isinstance(quantile := getattr(last, "quantile", 0.5), Real) and quantile != 0.5:
        return True
    family, words = getattr(last, "family", None), getattr(last, "loss", None)
    power = getattr(family, "power", getattr(last, "power", None))
    if hasattr(last, "link") and isinstance(power, Real):
        return _POWERS.get(name) != power
    if not isinstance(family, str | None):  # Such as glum's PoissonDistribution.
        words = type(family).__name__.lower().removesuffix("distribution")
    elif family is not None:
        words = family.partition("(")[0].strip()
        if words == "tweedie" and (found := re.search(r"\((.+)\)", family)):
            return _POWERS.get(name) != float(found[1])
    if not isinstance(words, str) or words not in _SYNONYMS:
        return False
    has_dead_zone = "epsilon" in words and getattr(last, "epsilon", None)
    return bool(has_dead_zone) or _SYNONYMS[words] != name


def advice_on_loss(template: Any) -> str:
    """Say how to get a known loss in place of this estimator's."""
    last = pipeline_steps(template)[1]
    if children(last) or tuning_parts(last):
        return (
            "Or wrap a plain linear model, and put any search or ensemble around that."
        )
    names = CLASSIFICATION_LOSSES if is_classifier(last) else REGRESSION_LOSSES
    may_be_linear = is_foreign(last) or hasattr(last, "fit_intercept")
    if may_be_linear and not all(_contradicts(last, name) for name in names):
        return "Or, for a linear model, declare its loss with loss=."
    return "Or wrap one of the linear models that the wrapper's docstring lists."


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


def check_declared_loss(
    last: Any, copy_rows: Callable[[], Any], loss: Loss, name: str
) -> None:
    """Refuse an estimator whose predictions are not the loss's inverse link.

    ``copy_rows`` returns the rows that it was fitted on, anew each time.
    """
    kind, advice = type(last).__name__, 'Write loss="auto", or declare its own loss.'
    if not (hasattr(last, "coef_") and hasattr(last, "intercept_")):
        raise ValueError(
            f'loss="{name}" needs a linear model with coef_ and intercept_, alone or '
            f"at the end of a Pipeline, and {kind} has none. {advice}"
        )
    fit = linear_fit(last, Objective(loss))
    method, link, inverse_link = _prediction_of(last, fit.objective.loss)
    if not hasattr(last, method):
        raise ValueError(f'loss="{name}" needs {kind} to have a {method}. {advice}')
    found = np.asarray(getattr(last, method)(copy_rows()), dtype=np.float64)
    rows = Chunk(fit.features(copy_rows()), intercept=True)
    if rows.n_columns != len(fit.coef) or not _agree(
        found, rows, fit.coef, inverse_link
    ):
        raise ValueError(
            f'loss="{name}" does not fit {kind}: its {method} is not '
            f"{link.format('X @ coef_ + intercept_')}. {advice}"
        )


def _prediction_of(
    last: Any, loss: Loss
) -> tuple[str, str, Callable[[Matrix], Matrix]]:
    """Return the method to call, and the inverse link as text and as a function."""
    if not isinstance(loss, ClassLoss):
        is_log = isinstance(loss, SmoothLoss) and loss.link == "log"
        return (
            ("predict", "exp({})", np.exp) if is_log else ("predict", "{}", np.asarray)
        )
    if loss.link == "identity" or not hasattr(last, "predict_proba"):
        return "decision_function", "{}", np.asarray
    if loss.link == "softmax":
        return "predict_proba", "the softmax of {}", loss.mean
    return "predict_proba", "the logistic function of {}", _logistic_shares


def _logistic_shares(prediction: Matrix) -> Matrix:
    if prediction.ndim == 1:
        prediction = np.column_stack([-prediction, prediction])
    return expit(prediction) / expit(prediction).sum(axis=1, keepdims=True)


def _agree(
    found: Matrix, rows: Chunk, coef: Matrix, inverse_link: Callable[[Matrix], Matrix]
) -> bool:
    with np.errstate(all="ignore"):
        prediction = rows.times(coef)
        expected = inverse_link(prediction)
        if expected.shape != found.shape:
            return False
        terms = np.atleast_2d(rows.sizes().times(np.abs(coef)).T).max(axis=0)
        # The link's slope is at most 1, or for the exponential its value.
        slopes = np.abs(expected) if inverse_link is np.exp else np.ones_like(expected)
        allowed = _AGREEMENT * ((slopes.T * terms).T + np.abs(expected) + TINY)
        return bool(np.all((np.abs(found - expected) <= allowed) | (found == expected)))
