"""Coefficients with their standard errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import norm

from .._input import check_share, in_memory
from .._types import Matrix
from ._estimates import GivenRows, glm_estimates, lp_estimates
from ._model import NestedModel

_COLUMNS = ("coef", "standard_error", "lower", "upper", "p_value")
_MOST_PRINTED = 60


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
    quantile : float, ndarray of shape (n_quantiles,) or None
        The ``quantile`` of the model, or None if it has no such parameter.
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
    """Estimate the standard errors of a linear model, robust to unequal variances.

    The coefficients are the model's own. The errors are those of the unpenalised fit of
    all rows, whatever sample the model saw. For least squares and generalised linear
    models they are statsmodels' ``cov_type="HC0"``, or ``"cluster"``. Below ``p=2``
    they smooth the residuals near 0. All need many rows, and dozens of clusters. A
    level with under some 30 rows or events gets a rough error, mostly too small.

    Parameters
    ----------
    model : estimator
        Fitted on these rows. It is a least squares, Poisson, Gamma, Tweedie or binary
        logistic model of scikit-learn or glum, or a wrapper with such a declared loss.
        Or it is an `LpRegressor` or a `QuantileRegressor` with a finite ``p``, no
        penalty and no groups. It may be inside a wrapper or a fitted search, or at the
        end of a Pipeline. If a step cross-fits, as ``TargetEncoder`` does, its folds
        must be seeded, so that they can be repeated.
    X : array-like, sparse matrix, data frame or Dask collection
        The features that it was fitted on. They are brought into memory.
    y : array-like of shape (n_rows,)
        The target that it was fitted on.
    sample_weight : array-like of shape (n_rows,), default=None
        The weights that it was fitted with. They count as statsmodels'
        ``var_weights``: their scale does not matter, so they are not repeats. A rate
        with its exposure here has the errors of a count with an offset.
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
        If errors are NaN: for coefficients that dependent columns leave open or that
        have no finite best value, or for a quantile that so many rows lie on that the
        target has no density there. Also if ties make the errors of a quantile rough,
        if a GLM's level has one row or one cluster, or if there are fewer than 10
        clusters. And if the model is not the unpenalised
        fit of these rows, by a quarter of a standard error, with the likely cause.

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
    given = in_memory(X=X, y=y, sample_weight=sample_weight, clusters=clusters)
    nested = NestedModel.of(model)
    found = (lp_estimates if nested.is_lp else glm_estimates)(nested, GivenRows(*given))
    order = np.roll(np.arange(len(found.names)), int(found.has_intercept))
    coef, covariance = (
        found.coef[..., order],
        found.covariance[..., order, :][..., order],
    )
    covariance = (covariance + covariance.swapaxes(-1, -2)) / 2
    error = np.sqrt(np.abs(covariance.diagonal(axis1=-2, axis2=-1)))
    reach = norm.ppf((1 + level) / 2) * error
    with np.errstate(all="ignore"):
        p_value = 2 * norm.sf(np.abs(coef) / error)
    columns = coef, error, coef - reach, coef + reach, p_value, covariance
    return CoefTable([found.names[i] for i in order], *columns, found.quantile, level)
