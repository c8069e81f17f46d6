"""The coefficients of a model's unpenalised fit, their covariance, and the warnings."""

from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._glm_models import warn_if_offset_is_missing
from .._objective import Loss, SmoothLoss
from .._rows import borrowed_threads
from .._types import Matrix, Vector
from .._warnings import warn
from ._distance import distance_warning
from ._information import Information, Regressors, Responses
from ._model import NestedModel
from ._observations import GivenRows, Observations
from ._pipeline import possible_features
from ._sandwich import corrected_covariance, plain_covariance, shares_on
from ._unpenalised import BestFit, best_lp_fits, best_smooth_fit, linear_prediction

_MOST_CROWDED = 0.75  # The share of a variance that rows with no density may give.

# Why a coefficient has no error. Each is completed by the names of those that it hits.
_UNIDENTIFIED = (
    "The coefficients of {} are not identified, because their columns depend on each "
    "other or are empty, so their errors are NaN. Drop such columns, as with "
    'OneHotEncoder(drop="first"), or give the model columns of the type "category".'
)
_SEPARATED = (
    "The coefficients of {} have no finite best value, so their errors are NaN. They "
    "separate some rows perfectly, as the dummy of a level with no event does. Merge "
    "such levels with others, and let none be the reference level."
)
_ALONE = (
    "The coefficients of {} rest on a single row or cluster, which leaves no residual "
    "to show their errors, so those are NaN. That is so for a level of one row, and "
    "for one that lies in one cluster. Merge such levels, or leave them out of columns."
)
_FEW_NEAR = (
    "The coefficients of {} rest on too few rows to show the curvature of the loss, as "
    "in a short panel or a small level, so their errors are NaN. Merge such levels, or "
    "use p=2."
)
_NEGATIVE = (
    "The two-way variances of {} are negative, so their errors are NaN. "
    "correction=True gives them errors."
)
_UNCONVERGED = (
    "The unpenalised fit of all rows was not found, so the errors of {} are NaN. With "
    "an identity link, its means may reach 0: use the log link."
)

_TIED = (
    "At quantile {}, y has too many ties near the fit to have a density, so the errors "
    "are NaN. Add uniform noise of one step to y, or use p=2."
)

Faults = dict[str, np.ndarray]  # For each of those texts, the coefficients it hits.


class Estimate(NamedTuple):
    """The coefficients that were asked for, of one fit."""

    coef: Vector
    covariance: Matrix
    df: Vector


def estimates(
    model: NestedModel,
    given: GivenRows,
    columns: Any,
    are_counts: bool,
    correction: bool,
) -> tuple[list[str], list[Estimate]]:
    """Return the coefficients' names, and an estimate per quantile or else just one."""
    losses, of_model = model.losses(), model.coefficients()
    warn_if_offset_is_missing(model.last, given.offset, "table")
    with borrowed_threads():
        rows, *others = (
            Observations.of(model, given._replace(X=X), columns, are_counts)
            for X in possible_features(model.steps, given.X, given.y)
        )
        if others:
            rows = min(rows, *others, key=partial(_misfit, losses[0], of_model[0]))
        if isinstance(losses[0], SmoothLoss):
            fits = [best_smooth_fit(rows, losses[0], model.has_intercept, of_model)]
        else:
            fits = best_lp_fits(rows, losses, model.has_intercept, of_model)
        found, faults, distance = [], _no_faults(rows), None
        for loss, fit, coef in zip(losses, fits, of_model, strict=True):
            estimate, identified = _estimate(
                rows, fit, correction, own := _no_faults(rows)
            )
            found.append(estimate)
            for text, is_hit in own.items():
                faults[text] |= is_hit
            if identified and not distance:
                errors = np.sqrt(estimate.covariance.diagonal())
                distance = distance_warning(
                    model, rows, loss, coef, fit, identified, errors
                )
    for text, is_hit in faults.items():
        if is_hit.any():
            warn(text.format(rows.terms.named(is_hit)))
    pairs = zip(losses, fits, strict=True)
    if tied := [f"{loss.quantile:g}" for loss, fit in pairs if not fit.scores]:
        warn(_TIED.format(", ".join(tied)))
    if distance:
        warn(distance)
    return rows.terms.names, found


def _no_faults(rows: Observations) -> Faults:
    return defaultdict(lambda: np.zeros(len(rows.terms.names), dtype=bool))


def _estimate(
    rows: Observations, fit: BestFit, correction: bool, faults: Faults
) -> tuple[Estimate, tuple[Responses, np.ndarray] | None]:
    """Return the estimate and any `Information.responses`, and fill in ``faults``."""
    wanted, scores = rows.terms.wanted, fit.scores
    covariance, df = np.full((len(wanted),) * 2, np.nan), np.full(len(wanted), np.nan)
    estimate = Estimate(rows.terms.reported(fit.coef), covariance, df)
    faults[_UNCONVERGED][:] = not fit.converged
    if scores is None or not fit.converged:
        return estimate, None
    responses, is_known = scores.information.responses(wanted)
    if not is_known.all():  # Either the columns are to blame, or the curvatures.
        plain = Information(scores.information.regressors, rows.table.row_weights())
        is_hidden = plain.responses(wanted[~is_known])[1]
        cause = _SEPARATED if fit.may_separate else _FEW_NEAR
        faults[cause][~is_known], faults[_UNIDENTIFIED][~is_known] = (
            is_hidden,
            ~is_hidden,
        )
    if not is_known.any():
        return estimate, None
    if correction:
        matrix, corrected = corrected_covariance(scores, responses, rows.clusterings)
        df[is_known], faults[_ALONE][is_known] = corrected.df, corrected.is_alone
    else:
        matrix = plain_covariance(scores, responses, rows.clusterings)
        df[is_known], faults[_NEGATIVE][is_known] = np.inf, matrix.diagonal() < 0
    if scores.is_crowded is not None and scores.is_crowded.any():
        shares = shares_on(scores, responses, scores.is_crowded)
        faults[_FEW_NEAR][is_known] = shares > _MOST_CROWDED
    covariance[np.ix_(is_known, is_known)] = fit.unit**2 * matrix
    has_none = np.any(list(faults.values()), axis=0)
    covariance[has_none] = covariance[:, has_none] = df[has_none] = np.nan
    return estimate, (responses, is_known)


def _misfit(loss: Loss, coef: Vector, rows: Observations) -> float:
    """Measure the gradient of a model, which is least on the features that it saw."""
    table, weights = rows.table, rows.table.row_weights()
    assert table.y is not None
    regressors = Regressors.of(table, True, 1)
    by_row = weights * loss.gradient(table.y, linear_prediction(table, coef))
    gradient = by_row @ regressors.matrix
    return float(
        gradient @ Information(regressors, weights).solve(gradient[:, None])[:, 0]
    )
