"""The unpenalised fit of all rows, and the derivatives of each row's loss there.

Some coefficients of a GLM may have no finite best value, as that of a level with no
event. The predictions of some rows then run off toward their targets, and those rows
are *separated*. The fit is that of the others, where such coefficients are not
identified.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._glm import fit_smooth, predict, weighted
from .._linalg import MOST_DENSE_COLUMNS
from .._objective import LpLoss, Objective, Penalty, SmoothLoss, lp_norm
from .._quantile import fit_quantiles
from .._regression import EXACT_TOL, Guess, fit_exactly
from .._rows import Chunk, Table
from .._types import NEGLIGIBLE_GAP, RESIDUAL_NOISE, TERM_NOISE, Matrix, Vector
from ._density import crowded_rows, smoothed_curvatures, sticks_to_steps
from ._information import Information, Regressors
from ._observations import Observations
from ._sandwich import Scores

_MAX_ITER = 300  # Rows that a skewed column separates run off a few at a time.

# A row is separated if one more Newton step moves its prediction by over _LEAST_RUN (a
# separated one moves by at least 1/2, and any other not at all), or if its curvature
# has fallen to _LEAST_CURVATURE times the mean.
_LEAST_RUN, _LEAST_CURVATURE = 0.25, 1e-9

_SMALL_GAIN = 1e-9  # As a share of the objective.

_NEAR = 1e-5  # The largest residual, relative to the largest y, that may be rounding.


class BestFit(NamedTuple):
    coef: Vector  # Of [X, 1], with an intercept of 0 if there is none.
    scores: Scores | None  # None if ties leave an lp loss no curvature.
    converged: bool = True
    unit: float = 1.0  # Of the residuals in the scores.
    may_separate: bool = False


def linear_prediction(table: Table, coef: Vector) -> Vector:
    return predict(table.X, coef[None], table.offset)[0]


def best_smooth_fit(
    rows: Observations, loss: SmoothLoss, intercept: bool, of_model: Matrix
) -> BestFit:
    """Start from the model's coefficients, and leave out the rows that run off."""
    table, weights = rows.table, rows.table.row_weights()
    assert table.y is not None
    solve = partial(
        fit_smooth,
        loss=loss,
        penalty=Penalty(),
        intercept=intercept,
        max_iter=_MAX_ITER,
    )
    fit, way_out = solve(table, start=of_model), loss.way_out(table.y)
    regressors = _regressors(rows, fit.precision, intercept, len(rows.terms.wanted))
    coef, is_counted = fit.coef[0], np.full(table.n_rows, not fit.is_separated)
    n_fitted = table.n_rows
    while True:
        prediction = linear_prediction(table, coef)
        # Like statsmodels, take the second derivative itself, and not its mean.
        curvatures = loss.second_derivative(table.y, prediction)
        least = _LEAST_CURVATURE * np.average(np.abs(curvatures), weights=weights)
        is_counted &= (way_out == 0) | (curvatures > least)
        by_row = np.stack([loss.gradient(table.y, prediction), curvatures])
        gradients, curvatures = weighted(weights * is_counted, by_row)
        information, gain = Information(regressors, curvatures), 0.0
        if way_out.any():
            gradient = gradients @ regressors.matrix
            step = -information.solve(gradient[:, None], tol=1e-3)[:, 0]
            is_running = is_counted & (
                way_out * (regressors.matrix @ step) > _LEAST_RUN
            )
            if is_running.any():
                is_counted &= ~is_running
                continue
            gain = -gradient @ step
        if is_counted.sum() == n_fitted or not gain > _SMALL_GAIN * fit.objective:
            scores = Scores(gradients, information, rows.counts, is_counted)
            return BestFit(coef, scores, fit.converged, may_separate=True)
        # The rows that have been left out hid this gain from the solver.
        fit = solve(
            replace(table, sample_weight=weights * is_counted, offset=prediction)
        )
        coef, n_fitted = coef + fit.coef[0], is_counted.sum()


def best_lp_fits(
    rows: Observations, losses: Sequence[LpLoss], intercept: bool, of_model: Matrix
) -> list[BestFit]:
    """Return a fit for each quantile. Of several best fits, take the model's own."""
    table = rows.table
    if table.offset is not None:
        table = replace(table, y=table.y - table.offset, offset=None)
    fits = []
    for loss, own in zip(losses, of_model, strict=True):
        guess = Guess(own[: None if intercept else -1], may_be_the_fit=True)
        if loss.p == 1:
            fits += fit_quantiles(table, [Objective(loss)], intercept, guess=guess)
        else:
            fits += fit_exactly(
                table, [Objective(loss)], intercept, EXACT_TOL, guess=guess
            )
    regressors = _regressors(rows, fits[0].precision, intercept, MOST_DENSE_COLUMNS)
    leverage = (
        Information(regressors, rows.counts).leverage if losses[0].p < 2 else None
    )
    best = []
    for loss, fit, own in zip(losses, fits, of_model, strict=True):
        coef = fit.coef if intercept else np.append(fit.coef, 0)
        if loss.p == 1 and _norm(table, loss, own) <= _norm(table, loss, coef) * (
            1 + 1e-12
        ):
            coef = own
        r = _residuals(table, loss, coef)
        unit = float(np.abs(r).max())
        scores = _lp_scores(
            rows, table, regressors, loss, r / (unit or 1), unit, leverage
        )
        best.append(BestFit(coef, scores, not fit.gap > NEGLIGIBLE_GAP, unit))
    return best


def _regressors(
    rows: Observations, precision: Vector | None, intercept: bool, n_wanted: int
) -> Regressors:
    """Return the regressors, with the machine epsilons that gave the fit its rank."""
    table = rows.table
    if precision is not None:
        table = replace(table, precision=precision[: table.X.shape[1]])
    return Regressors.of(rows.terms.reduced(table), intercept, n_wanted)


def _norm(table: Table, loss: LpLoss, coef: Vector) -> float:
    assert table.y is not None
    costs = loss.costs(table.y - linear_prediction(table, coef))
    return lp_norm(table.row_weights() * costs, 1.0)


def _residuals(table: Table, loss: LpLoss, coef: Vector) -> Vector:
    """Return the residuals. Below p = 2, the rows on the fit get exactly 0."""
    assert table.y is not None
    r = table.y - linear_prediction(table, coef)
    if loss.p < 2:
        large_target = np.quantile(np.abs(table.y), 0.9)
        near = np.flatnonzero(np.abs(r) <= _NEAR * np.abs(table.y).max())
        rows = Chunk(table.X[near], True, table.y[near])
        terms = rows.sizes().times(np.abs(np.append(coef, 1)))
        noise = RESIDUAL_NOISE * np.minimum(terms, large_target)
        r[near] *= np.abs(r[near]) > np.maximum(noise, TERM_NOISE * terms)
    return r


def _lp_scores(
    rows: Observations,
    table: Table,
    regressors: Regressors,
    loss: LpLoss,
    r: Vector,
    unit: float,
    leverage: Vector | None,
) -> Scores | None:
    """Return the scores of residuals in ``unit``, or None if they have no density."""
    assert table.y is not None
    weights, counts, zeros = table.row_weights(), rows.counts, np.zeros(len(r))
    gradients = loss.gradient(r, zeros) if unit else zeros
    curvatures: Vector | None = np.ones(len(r))  # An exact fit has errors of 0.
    if loss.p >= 2 and unit:
        curvatures = loss.curvature(r, zeros)
    elif leverage is not None and (loss.p == 1 or unit):
        curvatures = smoothed_curvatures(loss, r, leverage / counts, counts)
    if curvatures is None:
        return None
    information, everywhere = (
        Information(regressors, weights * curvatures),
        np.ones(len(r), bool),
    )
    scores = Scores(weights * gradients, information, counts, everywhere)
    if leverage is None or loss.p > 1:
        return scores
    if sticks_to_steps(table.y, unit * r, loss.quantile, round(leverage.sum()), counts):
        return None
    if not rows.clusterings:  # A rare level could not show the gradient's variance.
        deviation = 2 * np.sqrt(loss.quantile * (1 - loss.quantile))
        scores = scores._replace(gradients=weights * deviation, are_residuals=False)
    return scores._replace(is_crowded=crowded_rows(loss.quantile, leverage / counts))
