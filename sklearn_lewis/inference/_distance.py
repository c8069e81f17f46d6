"""Say if a model is not the unpenalised fit of all rows, and why it is not."""

from typing import Any

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from .._objective import Loss, Penalty, SmoothLoss
from .._rows import Chunk
from .._types import TERM_NOISE, Matrix, Vector
from ._information import Responses
from ._model import NestedModel
from ._observations import Observations
from ._pipeline import cross_fitting_parts
from ._unpenalised import BestFit, linear_prediction

_MOST_DISTANCE = 0.25  # In standard errors.

# An excess loss of 0.005 over the number of rows is about a tenth of a standard error.
_SMALL_EXCESS = 0.005

_SOLVER_ROUNDINGS = 10  # The error of an exact solver's predictions, in TERM_NOISE.

_OTHER_ROWS = "X, y and sample_weight are not those of its fit"


def distance_warning(
    model: NestedModel,
    rows: Observations,
    loss: Loss,
    coef: Vector,
    best: BestFit,
    identified: tuple[Responses, np.ndarray],
    errors: Vector,
) -> str | None:
    """Compare the model's ``coef`` with the best, wherever there is an error."""
    assert best.scores is not None
    (responses, is_known), terms = identified, rows.terms
    information = best.scores.information
    coordinates, errors = information.regressors.coordinates, errors[is_known]
    # An exact fit has errors of mere rounding, and differs from another by as much.
    sizes = Chunk(rows.table.X[:1000], True).sizes().times(np.abs(best.coef))
    noise = _SOLVER_ROUNDINGS * TERM_NOISE * sizes.max()
    rounding = noise * np.sqrt(responses.sizes * np.abs(information.weights).sum())

    def distances(moves: Matrix) -> Matrix:
        return np.nan_to_num(np.maximum(np.abs(moves) - rounding, 0) / errors, posinf=0)

    far = distances(terms.reported(coef - best.coef)[is_known])
    if far.max() <= _MOST_DISTANCE:
        return None
    if isinstance(loss, SmoothLoss):
        parts = _parts_of_gradient(model, rows, loss, coef)
        gradients = coordinates.gradient(
            terms.without_references(np.array([*parts.values()]))
        )
        causes = _largest(
            list(parts), distances(gradients @ responses.vectors).max(axis=1)
        )
    elif rows.penalty.l1:
        causes = [_blame_the_penalty(model.last, rows.penalty)]
    elif rows.in_sample is not None and not rows.in_sample.all():
        causes = [_blame_the_sample(rows.table.n_rows), f"Or else {_OTHER_ROWS}."]
    else:
        causes = [f"It is not the best fit of these rows, so {_OTHER_ROWS}."]
    if suspects := cross_fitting_parts(model.steps):
        name = type(suspects[0]).__name__
        causes.append(f"Or {name} gave other features in the fit: seed its folds.")
    name = terms.names[np.flatnonzero(is_known)[far.argmax()]]
    return (
        "The table is that of the unpenalised fit of all rows. The model's own "
        f"coefficient of {name!r} is {far.max():.2g} standard errors from it. "
    ) + " ".join(causes)


def _parts_of_gradient(
    model: NestedModel, rows: Observations, loss: Loss, coef: Vector
) -> dict[str, Vector]:
    """Split the gradient of all rows' loss into three parts, by what is to blame.

    The penalty balances one part, and the model's solver has left another. The third is
    what the sample has missed.
    """
    table, penalty = rows.table, rows.penalty
    assert table.y is not None
    by_row, chunk = (
        loss.gradient(table.y, linear_prediction(table, coef)),
        Chunk(table.X, True),
    )
    of_sample = of_all = chunk.weighted_sum(table.row_weights() * by_row)
    if rows.in_sample is not None:
        of_sample = chunk.weighted_sum(rows.in_sample * by_row)

    l1, l2 = penalty.strengths(len(coef))
    of_penalty = np.where(coef == 0, np.clip(-of_sample, -l1, l1), l1 * np.sign(coef))
    of_penalty += l2 * coef
    is_slope = np.arange(len(coef)) < table.X.shape[1]
    # What is not known of a penalty is whatever balanced the sample.
    is_free_to_pull = is_slope & (
        not penalty.is_known or penalty.is_positive & (coef == 0)
    )
    of_penalty = np.where(is_free_to_pull, -of_sample, of_penalty)
    return {
        _blame_the_penalty(model.last, penalty): of_penalty,
        _blame_the_solver(model.last): of_sample + of_penalty,
        _blame_the_sample(table.n_rows): of_all - of_sample,
    }


def _largest(causes: list[str], sizes: Vector) -> list[str]:
    least = min(max(sizes), max(_MOST_DISTANCE, max(sizes) / 10))
    ranked = sorted(zip(sizes, causes, strict=True), reverse=True)
    first, *others = (cause for size, cause in ranked if size >= least)
    return [first, *(cause.replace("The likely", "Another") for cause in others)]


def _blame_the_sample(n_rows: int) -> str:
    excess = 10 ** np.floor(np.log10(_SMALL_EXCESS / n_rows))
    return (
        f"The likely cause is the sample: set max_excess_loss={excess:.0e} in the "
        "wrapper, or fit all rows."
    )


def _blame_the_penalty(last: Any, penalty: Penalty) -> str:
    cure = "C=numpy.inf" if hasattr(last, "C") else "alpha=0"
    if penalty.is_positive and not (penalty.l1 or penalty.l2):
        return "The likely cause is the bound on the signs: fit with positive=False."
    if not penalty.is_known:
        return (
            f"The likely cause is a penalty of {type(last).__name__}, a bound or tol."
        )
    return f"The likely cause is the penalty: fit with {cure} to match the table."


def _blame_the_solver(last: Any) -> str:
    name = "gradient_tol" if hasattr(last, "gradient_tol") else "tol"
    offset = " If it had an offset, pass that too." * has_fit_parameter(last, "offset")
    if not hasattr(last, name) or getattr(last, "excess_loss_", 1) < 1e-8:
        return f"The likely cause is that {_OTHER_ROWS}.{offset}"
    longer = ", raise its max_iter," * hasattr(last, "max_iter")
    return (
        f"The likely cause is that {type(last).__name__} stopped early: lower its "
        f"{name}{longer} or scale the features. Or else {_OTHER_ROWS}.{offset}"
    )
