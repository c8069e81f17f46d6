"""Check a fitted estimator against the loss that the user has declared for it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit

from .._objective import (
    LogLoss,
    Loss,
    LpLoss,
    MultinomialLoss,
    Objective,
    TweedieLoss,
    probabilities,
)
from .._rows import Chunk
from .._types import TINY, Matrix
from ._linear_fit import linear_fit
from ._traversal import pipeline_steps

# Predictions must agree to this share of their terms, which allows for float32.
_AGREEMENT = 1e-4


def check_declared_loss(
    estimator: Any, copy_rows: Callable[[], Any], loss: Loss, name: str
) -> None:
    """Refuse an estimator whose predictions are not the loss's inverse link.

    ``copy_rows`` returns the rows that it was fitted on, anew each time.
    """
    last = pipeline_steps(estimator)[1]
    kind, advice = type(last).__name__, 'Write loss="auto", or declare its own loss.'
    if not (hasattr(last, "coef_") and hasattr(last, "intercept_")):
        raise ValueError(
            f'loss="{name}" needs a linear model with coef_ and intercept_, alone or '
            f"at the end of a Pipeline, and {kind} has none. {advice}"
        )
    fit = linear_fit(estimator, Objective(loss))
    method, link, inverse_link = _prediction_of(last, fit.objective.loss)
    if not hasattr(last, method):
        raise ValueError(f'loss="{name}" needs {kind} to have a {method}. {advice}')
    found = np.asarray(getattr(estimator, method)(copy_rows()), dtype=np.float64)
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
    """Return the method to ask, and what it must do to the linear prediction."""
    if isinstance(loss, TweedieLoss):
        return "predict", "exp({})", np.exp
    if isinstance(loss, LpLoss):
        return "predict", "{}", np.asarray
    if isinstance(loss, MultinomialLoss) and hasattr(last, "predict_proba"):
        return "predict_proba", "the softmax of {}", probabilities
    if isinstance(loss, LogLoss) and hasattr(last, "predict_proba"):
        return "predict_proba", "the logistic function of {}", _logistic_shares
    return "decision_function", "{}", np.asarray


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
