"""The coefficients of a model and their covariance, with the warnings of each kind."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone, is_classifier

from .._input import (
    ONLY_NUMBERS,
    Data,
    check_columns,
    check_data,
    check_labels,
    check_target_range,
)
from .._objective import Loss, LpLoss, Penalty
from .._rows import borrowed_threads, listed
from .._types import Matrix
from .._warnings import warn
from .._wrapping import (
    dummy_rule,
    fitted_loss,
    fix_class_weights,
    objective_of,
)
from ._descent import has_better_fit
from ._distance import (
    blame_the_sample,
    causes_of_distance,
    distances,
    is_far,
    warn_if_far,
)
from ._model import NestedModel
from ._pipeline import (
    cross_fitting_parts,
    feature_names,
    refit_slack,
    replayed_features,
    training_features,
    transformed_features,
)
from ._sandwich import Regressors
from ._unpenalised import unpenalised_fit

# With fewer, even in the best case a normal 95% interval covers under 92% of the time.
_LEAST_CLUSTERS = 10


class GivenRows(NamedTuple):
    """The arguments of `coef_table`, in memory but not yet checked."""

    X: Any
    y: Any
    sample_weight: Any
    clusters: Any


@dataclass(frozen=True)
class Estimates:
    """Any intercept comes last. For a list of quantiles, arrays have a leading axis."""

    names: list[str]
    has_intercept: bool
    coef: Matrix
    covariance: Matrix
    quantile: Any = None


def lp_estimates(model: NestedModel, rows: GivenRows) -> Estimates:
    """Return those of an `LpRegressor` or a `QuantileRegressor`."""
    losses, last = model.lp_losses(), model.last
    is_sampled, intercept = model.wrapper is not None, bool(last.fit_intercept)
    if is_sampled:
        X = _likeliest_features(model, rows, losses[0])
    else:
        X = training_features(model.steps, last, losses, *rows[:3])
    data, names = _checked(model, rows._replace(X=X), intercept)
    exact = clone(last).fit(data.X, data.y, data.sample_weight) if is_sampled else last
    coef, best = _coefficients(last, intercept), _coefficients(exact, intercept)
    with borrowed_threads():
        precision = getattr(exact, "_precision", None)
        regressors = Regressors.of(data.with_max_weight_one(), intercept, precision)
        found = list(map(regressors.covariance, losses, best))
        gaps = np.atleast_1d(exact.dual_gap_) + refit_slack(model.steps)
        if any(map(partial(has_better_fit, regressors), losses, best, gaps)):
            warn(
                "The model is not the best fit of these rows, so their errors are not "
                "its own. Pass the X, y and sample_weight that it was fitted on, with "
                "their rows in the same order."
            )
        unknown = np.full((len(names), len(names)), np.nan)
        covariance = np.array(
            [
                _blanked(unknown if own is None else own.matrix, regressors)
                for own in found
            ]
        )
        far = distances(coef[0], best[0], covariance[0])
    _warn_if_unidentified(names, regressors)
    _warn_of_ties(losses, found)
    warn_if_far(far, names, [blame_the_sample(data.n_rows)])
    quantiles = np.array([loss.quantile for loss in losses])
    if np.ndim(last.coef_) == 1:
        return Estimates(names, intercept, coef[0], covariance[0], float(quantiles[0]))
    return Estimates(names, intercept, coef, covariance, quantiles)


def glm_estimates(model: NestedModel, rows: GivenRows) -> Estimates:
    """Return those of a generalised linear model, of which least squares is one."""
    loss, last = model.smooth_loss(), model.last
    intercept = bool(getattr(last, "fit_intercept", np.any(last.intercept_)))
    X = _likeliest_features(model, rows, loss)
    data, names = _checked(model, rows._replace(X=X), intercept)
    check_target_range(loss, data)
    loss, penalty = _objective(last, loss, data)
    (coef,) = _coefficients(last, intercept)
    with borrowed_threads():
        regressors = Regressors.of(data.with_max_weight_one(), intercept)
        best = unpenalised_fit(regressors, loss, coef)
        best = replace(best, covariance=_blanked(best.covariance, best.regressors))
        far = distances(coef, best.coef, best.covariance) * ~best.is_collapsed
        causes = []
        if is_far(far):
            causes = causes_of_distance(model, regressors, loss, penalty, coef, best)
    _warn_if_unidentified(names, regressors)
    _warn_if_separated(names, regressors, best.regressors)
    if collapsed := _named(names, best.is_collapsed):
        warn(
            f"The errors of {collapsed} are far too small, since the fit leaves no "
            "residuals to show them. That is so for a level of one row, and for one "
            "that lies in one cluster. Merge such levels, or ignore their errors."
        )
    if not best.converged:
        warn(
            "The unpenalised fit of all rows was not found, so the errors may be far "
            "off. With an identity link, its means may reach 0: use the log link."
        )
    if causes and (suspects := cross_fitting_parts(model.steps)):
        name = type(suspects[0]).__name__
        causes.append(f"Or {name} gave other features in the fit: seed its folds.")
    warn_if_far(far, names, causes)
    return Estimates(names, intercept, coef, best.covariance)


def _likeliest_features(model: NestedModel, rows: GivenRows, loss: Loss) -> Any:
    """Return the rows as the last step saw them, as nearly as they can be repeated.

    A step that cross-fits hands on other features than it transforms to. The model is
    nearer to being the best fit of those that it saw.
    """
    candidates = [transformed_features(model.steps, rows.X)]
    if not cross_fitting_parts(model.steps):
        return candidates[0]
    replayed = replayed_features(model.steps, rows.X, rows.y)
    candidates += [replayed] * (np.shape(replayed) == np.shape(candidates[0]))

    def gradient_size(X: Any) -> float:
        data, _ = _checked(model, rows._replace(X=X, clusters=None), intercept=True)
        (coef,) = _coefficients(model.last, intercept=True)
        assert data.y is not None
        with borrowed_threads():
            regressors = Regressors.of(data, intercept=True)
            scores = (
                loss.gradient(data.y, regressors.predict(coef)) * data.row_weights()
            )
            return float(np.linalg.norm(regressors.Y.T @ scores))

    return min(candidates, key=gradient_size)


def _checked(
    model: NestedModel, rows: GivenRows, intercept: bool
) -> tuple[Data, list[str]]:
    """Check the last step's rows, and return them with the coefficients' names."""
    last, dummies = model.last, dummy_rule(model.last)
    n_slopes = np.shape(last.coef_)[-1]
    # An estimator that makes dummies counts those, and not the frame's columns.
    if dummies is None:
        check_columns(last, rows.X)
    elif model.wrapper is not None and not model.steps:
        check_columns(model.wrapper, rows.X)
    data = check_data(
        *rows[:3],
        needs_y=True,
        has_classes=is_classifier(last),
        dummies=dummies or ONLY_NUMBERS,
    )
    if data.X.shape[1] != n_slopes:
        raise ValueError(f"X has {data.X.shape[1]} features, but coef_ has {n_slopes}.")
    if data.classes is not None and data.classes.labels.tolist() != list(last.classes_):
        raise ValueError(
            f"y has the classes {data.classes.labels.tolist()}, and the model has "
            f"{np.asarray(last.classes_).tolist()}. Pass the y that it was fitted on."
        )
    if rows.clusters is not None:
        data = _with_clusters(data, rows.clusters)
    names = getattr(last, "feature_names_in_", feature_names(model.steps))
    if dummies is not None and data.names is not None:
        names = data.names
        _check_order(names, getattr(last, "feature_names_", names))
    names = [f"x{index}" for index in range(n_slopes)] if names is None else names
    return data, [*map(str, names)] + ["intercept"] * intercept


def _check_order(given: Any, fitted: Any) -> None:
    given, fitted = (list(map(str, names)) for names in (given, fitted))
    if given != fitted and sorted(given) == sorted(fitted):
        raise ValueError("The columns of X must be in the order that they had in fit.")


def _with_clusters(data: Data, clusters: Any) -> Data:
    labels, codes = check_labels(clusters, "clusters", data.X.shape[0])
    where = ""
    if data.sample_weight is not None:  # A cluster of no weight is as good as absent.
        is_kept = np.bincount(codes, data.with_max_weight_one().sample_weight) > 0
        labels, codes = labels[is_kept], np.maximum(np.cumsum(is_kept) - 1, 0)[codes]
        where = "" if is_kept.all() else " in rows of positive weight"
    if len(labels) < 2:
        raise ValueError(f"clusters has one label{where}. Clustered errors need many.")
    if len(labels) < _LEAST_CLUSTERS:
        warn(
            f"clusters has only {len(labels)} labels{where}, so the errors and "
            "p-values can be far too small. Clustered errors need dozens of clusters."
        )
    return replace(data, group_labels=labels, codes=codes)


def _coefficients(model: Any, intercept: bool) -> Matrix:
    """Return a row of them for each quantile, or else one row."""
    slopes = np.atleast_2d(np.asarray(model.coef_, dtype=np.float64))
    return (
        np.column_stack([slopes, np.ravel(model.intercept_)]) if intercept else slopes
    )


def _objective(last: Any, loss: Loss, data: Data) -> tuple[Loss, Penalty]:
    """Return the loss with any class weights, and the penalty at weights up to 1."""
    if data.classes is not None:
        last = copy.copy(last)
        fix_class_weights(last, data.classes)
    penalty = objective_of(last, loss, data).penalty
    return fitted_loss(last, loss), penalty.times(1 / data.row_weights().max())


def _blanked(covariance: Matrix, regressors: Regressors) -> Matrix:
    """Put NaN for each coefficient that these rows do not identify."""
    is_known = regressors.is_identified
    return np.where(is_known & is_known[:, None], covariance, np.nan)


def _named(names: list[str], is_chosen: np.ndarray) -> str:
    return listed([repr(names[index]) for index in np.flatnonzero(is_chosen)])


def _warn_if_unidentified(names: list[str], regressors: Regressors) -> None:
    if open_names := _named(names, ~regressors.is_identified):
        warn(
            f"The coefficients of {open_names} are not identified, because their "
            "columns depend on each other or are empty, so their errors are NaN. Drop "
            'such columns, as with OneHotEncoder(drop="first") or glum\'s '
            "drop_first=True, and remove any level that has no rows."
        )


def _warn_if_separated(
    names: list[str], regressors: Regressors, remaining: Regressors
) -> None:
    if infinite := _named(names, regressors.is_identified & ~remaining.is_identified):
        warn(
            f"The coefficients of {infinite} have no finite best value, so their "
            "errors are NaN. They separate some rows perfectly, as the dummy of a "
            "level with no event does. Merge such levels with others, and let none be "
            "the reference level."
        )


def _warn_of_ties(losses: list[LpLoss], found: list[Any]) -> None:
    def quantiles(are_chosen: list[bool]) -> str:
        pairs = zip(losses, are_chosen, strict=True)
        return ", ".join(f"{loss.quantile:g}" for loss, is_so in pairs if is_so)

    cure = "Add uniform noise of one step to y, or use p=2."
    if tied := quantiles([own is None for own in found]):
        warn(
            f"At quantile {tied}, y has too many ties on the fit to have a density, so "
            f"the errors are NaN. {cure}"
        )
    if rough := quantiles([own is not None and own.is_rough for own in found]):
        warn(
            f"At quantile {rough}, y has so many ties that the errors can be off by a "
            f"factor of 2. {cure}"
        )
