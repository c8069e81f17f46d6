"""Warn if a model is not the unpenalised fit of all rows, and say why it is not."""

from typing import Any

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from .._objective import Loss, Penalty
from .._types import TERM_NOISE, Matrix, Vector
from .._warnings import warn
from ._model import NestedModel
from ._sandwich import Regressors
from ._unpenalised import UnpenalisedFit, weighted

# In standard errors. At this distance a 95% interval still covers 94% of the time.
_MOST_DISTANCE = 0.25

# An excess loss of this over the number of rows is a distance of about a tenth.
_SMALL_EXCESS = 0.005

_OTHER_ROWS = "X, y and sample_weight are not those of its fit"


def distances(coef: Vector, best: Vector, covariance: Matrix) -> Vector:
    """Return how many standard errors each coefficient is off. With none, it is 0."""
    # An exact fit has errors of mere rounding.
    rounding = 1e3 * TERM_NOISE * np.abs(best).max(initial=0)
    errors = np.sqrt(np.abs(covariance.diagonal()))
    return np.nan_to_num(
        np.maximum(np.abs(coef - best) - rounding, 0) / errors, posinf=0
    )


def warn_if_far(far: Vector, names: list[str], causes: list[str]) -> None:
    """Warn of the largest of these `distances`, if that is too large."""
    if is_far(far):
        warn(
            f"The coefficient of {names[far.argmax()]!r} is {far.max():.2g} standard "
            "errors from the unpenalised fit of all rows, so the intervals may not "
            f"cover. {' '.join(causes)}"
        )


def is_far(far: Vector) -> bool:
    return bool(far.max(initial=0) > _MOST_DISTANCE)


def blame_the_sample(n_rows: int) -> str:
    excess = 10 ** np.floor(np.log10(_SMALL_EXCESS / n_rows))
    return (
        f"The likely cause is the sample: set max_excess_loss={excess:.0e} in the "
        "wrapper, or fit all rows."
    )


def causes_of_distance(
    model: NestedModel,
    regressors: Regressors,
    loss: Loss,
    penalty: Penalty,
    coef: Vector,
    best: UnpenalisedFit,
) -> list[str]:
    """Split the gradient of all rows' loss into three parts, and name the large ones.

    The penalty balances one part, and the model's solver has left another. The third is
    what the sample has missed.
    """
    table, width = regressors.table, len(coef)
    assert table.y is not None
    by_row = loss.gradient(table.y, regressors.predict(coef))
    weights = table.row_weights()
    of_all = regressors.weighted_sum(weighted(weights, by_row))
    of_sample, in_sample = of_all, _sample_weights(model.wrapper, weights)
    if in_sample is not None:
        of_sample = regressors.weighted_sum(weighted(in_sample, by_row))

    l1, l2 = (own[:width] for own in penalty.strengths(table.X.shape[1] + 1))
    of_penalty = np.where(coef == 0, np.clip(-of_sample, -l1, l1), l1 * np.sign(coef))
    of_penalty += l2 * coef
    is_slope = np.arange(width) < table.X.shape[1]
    # What is not known of a penalty is whatever balanced the sample.
    is_free_to_pull = is_slope & (
        not penalty.is_known or penalty.is_positive & (coef == 0)
    )
    of_penalty = np.where(is_free_to_pull, -of_sample, of_penalty)

    parts = {
        _blame_the_penalty(model.last, penalty): of_penalty,
        _blame_the_solver(model.last): of_sample + of_penalty,
        blame_the_sample(table.n_rows): of_all - of_sample,
    }
    zeros = np.zeros(width)
    sizes = [
        distances(best.inverse_hessian @ part, zeros, best.covariance).max()
        for part in parts.values()
    ]
    least = min(max(sizes), max(_MOST_DISTANCE, max(sizes) / 10))
    ranked = sorted(zip(sizes, parts, strict=True), reverse=True)
    first, *others = (cause for size, cause in ranked if size >= least)
    return [first, *(cause.replace("The likely", "Another") for cause in others)]


def _sample_weights(wrapper: Any, weights: Vector) -> Vector | None:
    """Return the weight that each row had in the sample, on the scale of ours."""
    positions = getattr(wrapper, "sample_indices_", None)
    if positions is None or positions.max() >= len(weights):
        return None
    own = np.zeros(len(weights))
    own[positions] = wrapper.sample_weight_
    return own * (weights.sum() / own.sum())


def _blame_the_penalty(last: Any, penalty: Penalty) -> str:
    cure = "C=numpy.inf" if hasattr(last, "C") else "alpha=0"
    if penalty.is_positive and not (penalty.l1 or penalty.l2):
        return "The likely cause is the bound on the signs: fit with positive=False."
    if not penalty.is_known:
        return (
            f"The likely cause is a penalty of {type(last).__name__}, or its tol: fit "
            "with no penalty or bounds, and with a lower tol."
        )
    return f"The likely cause is the penalty: fit with {cure}."


def _blame_the_solver(last: Any) -> str:
    name = "gradient_tol" if hasattr(last, "gradient_tol") else "tol"
    if not hasattr(last, name):
        return f"The likely cause is that {_OTHER_ROWS}."
    longer = ", raise its max_iter," * hasattr(last, "max_iter")
    offset = " For an offset, pass the rate as y and the exposure as sample_weight."
    return (
        f"The likely cause is that {type(last).__name__} stopped early: lower its "
        f"{name}{longer} or scale the features. Or else {_OTHER_ROWS}."
    ) + offset * has_fit_parameter(last, "offset")
