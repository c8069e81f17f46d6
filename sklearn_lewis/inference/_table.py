"""Coefficients with their standard errors."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import norm
from sklearn.utils.validation import check_is_fitted

from .._input import check_columns, check_data, check_labels, check_share, in_memory
from .._linear_model import LpRegressor
from .._objective import LpLoss
from .._quantile import QuantileRegressor
from .._rows import Table, borrowed_threads, listed
from .._types import Matrix
from .._warnings import warn
from .._wrapping import family_of
from ._descent import has_better_fit
from ._pipeline import feature_names, refit_slack, split_pipeline, training_features
from ._sandwich import Regressors

_COLUMNS = ("coef", "standard_error", "lower", "upper", "p_value")
_MOST_PRINTED = 60

# With fewer, even in the best case a normal 95% interval covers under 92% of the time.
_LEAST_CLUSTERS = 10


@dataclass(frozen=True, eq=False, repr=False)
class CoefTable:
    """What `coef_table` returns. For a list of quantiles, arrays have a leading axis.

    Attributes
    ----------
    names : list of str
        ``"intercept"`` if there is one, and then the features.
    coef : ndarray of shape (n_names,)
        The fitted coefficients.
    standard_error : ndarray of shape (n_names,)
        Their estimated standard deviations, or NaN.
    lower : ndarray of shape (n_names,)
        The lower ends of the normal confidence intervals.
    upper : ndarray of shape (n_names,)
        Their upper ends.
    p_value : ndarray of shape (n_names,)
        Of the two-sided normal test that a coefficient is 0.
    covariance : ndarray of shape (n_names, n_names)
        The estimated covariance of the coefficients.
    quantile : float or ndarray of shape (n_quantiles,)
        The ``quantile`` of the model.
    level : float
        The confidence level of the intervals.

    Examples
    --------
    >>> from sklearn_lewis import LpRegressor
    >>> from sklearn_lewis.inference import coef_table
    >>> X, y = [[0], [0], [1], [1]], [1, 3, 10, 14]
    >>> coef_table(LpRegressor().fit(X, y), X, y).names
    ['intercept', 'x0']
    """

    names: list[str]
    coef: Matrix
    standard_error: Matrix
    lower: Matrix
    upper: Matrix
    p_value: Matrix
    covariance: Matrix
    quantile: Any
    level: float

    def to_frame(self) -> Any:
        """Return the table as a pandas frame.

        Returns
        -------
        pandas.DataFrame
            One row per name, or per quantile and name.
        """
        import pandas as pd

        index = pd.Index(self.names, name="name")
        if np.ndim(self.quantile):
            index = pd.MultiIndex.from_product(
                [pd.Index(self.quantile, name="quantile"), index]
            )
        return pd.DataFrame(
            {key: getattr(self, key).ravel() for key in _COLUMNS}, index
        )

    def __repr__(self) -> str:
        labels = self.names
        if np.ndim(self.quantile):
            labels = [f"{q:g} {name}" for q in self.quantile for name in self.names]
        values = np.column_stack([getattr(self, key).ravel() for key in _COLUMNS])
        width = max(map(len, labels))
        lines = [" " * width + "".join(f"{key:>15}" for key in _COLUMNS)]
        for label, row in zip(labels[:_MOST_PRINTED], values, strict=False):
            lines.append(
                f"{label:{width}}" + "".join(f"{value:15.4g}" for value in row)
            )
        if (n_more := len(labels) - _MOST_PRINTED) > 0:
            lines.append(f"{n_more:,} more rows are in to_frame().")
        return "\n".join(lines)


def coef_table(
    model: Any,
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    clusters: Any = None,
    level: float = 0.95,
) -> CoefTable:
    """Estimate the standard errors of an exact fit, robust to unequal variances.

    At ``p=2`` they are statsmodels' ``cov_type="HC0"``, or ``"cluster"``. Below 2 they
    smooth the residuals near 0. All need many rows, and dozens of clusters. A level
    with under some 30 rows gets a rough error, which at ``p>=2`` is too small.

    Parameters
    ----------
    model : LpRegressor, QuantileRegressor or Pipeline
        Fitted on these rows, with a finite ``p``, no penalty and no groups. Of a
        Pipeline, the table is that of its last step. If a step cross-fits, as
        ``TargetEncoder`` does, its folds must be seeded, so that they can be repeated.
    X : array-like, sparse matrix, data frame or Dask collection
        The features that it was fitted on. They are brought into memory.
    y : array-like of shape (n_rows,)
        The target that it was fitted on.
    sample_weight : array-like of shape (n_rows,), default=None
        The weights that it was fitted with. They count as in statsmodels' ``WLS`` with
        those options: their scale does not matter, so they are not repeats.
    clusters : array-like of shape (n_rows,), default=None
        A label per row. Errors may then be correlated within a label.
    level : float, default=0.95
        The confidence level of the intervals.

    Returns
    -------
    CoefTable
        The coefficients, with the intercept first.

    Warns
    -----
    UserWarning
        If errors are NaN: for coefficients that dependent columns leave open, or for a
        quantile that so many rows lie on that the target has no density there.
        Also if there are fewer than 10 clusters, or if the model is plainly not the
        fit of these rows.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_lewis import LpRegressor
    >>> from sklearn_lewis.inference import coef_table
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(10_000, 1))
    >>> y = 2 * X[:, 0] + rng.laplace(size=10_000)
    >>> table = coef_table(LpRegressor(p=1).fit(X, y), X, y)
    >>> table.coef.round(1) + 0, table.standard_error.round(2)
    (array([0., 2.]), array([0.01, 0.01]))
    """
    level = check_share(level, "level", "0.95")
    X, y, sample_weight, clusters = in_memory(
        X=X, y=y, sample_weight=sample_weight, clusters=clusters
    )
    steps, model = split_pipeline(model)
    _check_model(model)
    losses, intercept = _losses(model), bool(model.fit_intercept)
    X = training_features(steps, model, losses, X, y, sample_weight)
    names = _names(model, feature_names(steps))
    check_columns(model, X)
    data: Table = check_data(X, y, sample_weight, needs_y=True).with_max_weight_one()
    if clusters is not None:
        data = _with_clusters(data, clusters)
    coef = np.column_stack(
        [np.atleast_2d(model.coef_), np.atleast_1d(model.intercept_)]
    )
    coef, names = coef[:, : len(names) + intercept], names + ["intercept"] * intercept
    with borrowed_threads():
        regressors = Regressors.of(data, intercept)
        found = list(map(regressors.covariance, losses, coef))
        gaps = np.atleast_1d(model.dual_gap_) + refit_slack(steps)
        if any(map(partial(has_better_fit, regressors), losses, coef, gaps)):
            warn(
                "The model is not the best fit of these rows, so their errors are not "
                "its own. Pass the X, y and sample_weight that it was fitted on, with "
                "their rows in the same order."
            )

    covariance = np.full((len(losses), len(names), len(names)), np.nan)
    known = np.ix_(regressors.is_identified, regressors.is_identified)
    for index, matrix in enumerate(found):
        if matrix is not None:
            covariance[index][known] = matrix[known]
    _warn_of_gaps(names, regressors.is_identified, losses, found)
    order = np.roll(np.arange(len(names)), int(intercept))
    coef, covariance = coef[:, order], covariance[:, order][:, :, order]
    quantile: Any = np.array([loss.quantile for loss in losses])
    if np.ndim(model.coef_) == 1:
        coef, covariance, quantile = coef[0], covariance[0], float(quantile[0])
    error = np.sqrt(np.abs(covariance.diagonal(axis1=-2, axis2=-1)))
    reach = norm.ppf((1 + level) / 2) * error
    with np.errstate(all="ignore"):
        p_value = 2 * norm.sf(np.abs(coef) / error)
    columns = coef, error, coef - reach, coef + reach, p_value, covariance
    return CoefTable([names[i] for i in order], *columns, quantile, level)


def _check_model(model: Any) -> None:
    if not isinstance(model, LpRegressor | QuantileRegressor):
        is_sampled = hasattr(model, "n_samples")
        reason = " Its errors would leave out those of sampling." * is_sampled
        raise ValueError(
            "model must be an LpRegressor or a QuantileRegressor of sklearn_lewis, or "
            f"a Pipeline that ends in one, got {type(model).__name__}.{reason}"
        )
    check_is_fitted(model)


def _with_clusters(data: Table, clusters: Any) -> Table:
    labels, codes = check_labels(clusters, "clusters", data.X.shape[0])
    where = ""
    if data.sample_weight is not None:  # A cluster of no weight is as good as absent.
        is_kept = np.bincount(codes, data.sample_weight) > 0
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


def _names(model: Any, from_steps: Any) -> list[str]:
    default = [f"x{index}" for index in range(np.shape(vars(model)["coef_"])[-1])]
    names = default if from_steps is None else from_steps
    return list(map(str, getattr(model, "feature_names_in_", names)))


def _losses(model: Any) -> list[LpLoss]:
    """Return the loss of each quantile, if standard errors exist for it."""
    family = family_of(model)
    loss = family.loss(model)
    assert isinstance(loss, LpLoss)
    if family.penalty and family.penalty(model).l1:
        raise ValueError(
            f"The penalty alpha={model.alpha} biases the coefficients, so their "
            "intervals would not cover. Fit with alpha=0."
        )
    if getattr(model, "_has_groups", False):
        raise ValueError(
            "The model was fitted with groups, whose loss these errors are not for. "
            "Fit without groups, and pass the labels as clusters."
        )
    if loss.p == np.inf:
        raise ValueError(
            "At p=inf a few rows decide the fit, and it is not normal. Use a finite p."
        )
    return [LpLoss(loss.p, float(quantile)) for quantile in np.ravel(loss.quantile)]


def _warn_of_gaps(
    names: list[str], is_identified: np.ndarray, losses: list[LpLoss], found: list[Any]
) -> None:
    if open_names := [names[index] for index in np.flatnonzero(~is_identified)]:
        warn(
            f"The coefficients of {listed(list(map(repr, open_names)))} are not "
            "identified, because their columns depend on each other, so their errors "
            'are NaN. Drop such columns, as with OneHotEncoder(drop="first").'
        )
    pairs = zip(losses, found, strict=True)
    if tied := [f"{loss.quantile:g}" for loss, matrix in pairs if matrix is None]:
        warn(
            f"At quantile {', '.join(tied)}, y has too many ties on the fit to have a "
            "density, so the errors are NaN. Add uniform noise of one step to y, or "
            "use p=2."
        )
