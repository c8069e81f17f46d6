"""Coefficients with their standard errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from .._input import check_flag, check_share, in_memory
from .._types import Matrix
from ._estimates import estimates
from ._model import NestedModel
from ._observations import GivenRows

_COLUMNS = ("coef", "standard_error", "lower", "upper", "p_value")
_MOST_PRINTED = 60


@dataclass(frozen=True, eq=False, repr=False)
class CoefTable:
    """What `coef_table` returns. For a list of quantiles, arrays have a leading axis.

    Attributes
    ----------
    names : list of str
        ``"intercept"`` if there is one and then the features, or those of ``columns``.
    coef : ndarray of shape (n_names,)
        The coefficients of the unpenalised fit of all rows.
    standard_error : ndarray of shape (n_names,)
        Their estimated standard deviations, or NaN.
    lower : ndarray of shape (n_names,)
        The lower ends of the confidence intervals.
    upper : ndarray of shape (n_names,)
        Their upper ends.
    p_value : ndarray of shape (n_names,)
        Of the two-sided t test that a coefficient is 0.
    covariance : ndarray of shape (n_names, n_names)
        The estimated covariance of the coefficients.
    quantile : float, ndarray of shape (n_quantiles,) or None
        The ``quantile`` of the model, or None if it has no such parameter.
    level : float
        The confidence level of the intervals.
    df : ndarray of shape (n_names,)
        The degrees of freedom of each interval and test. They are infinite with
        ``correction=False``, and NaN where the error is.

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
    df: Matrix

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Up to version 0.4.0, all intervals were normal.
        vars(self).update({"df": np.full(state["coef"].shape, np.inf)} | state)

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
        keys = [*_COLUMNS, "df"] if np.isfinite(self.df).any() else _COLUMNS
        values = np.column_stack([getattr(self, key).ravel() for key in keys])
        width = max(map(len, labels))
        lines = [" " * width + "".join(f"{key:>15}" for key in keys)]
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
    offset: Any = None,
    columns: Any = None,
    frequency_weights: bool = False,
    correction: bool = True,
) -> CoefTable:
    """Estimate the standard errors of a linear model, robust to unequal variances.

    The table is that of the unpenalised fit of all rows, whatever penalty the model had
    and whatever sample it saw. The errors allow for leverage, and the intervals use
    Student's t, so they also hold for few clusters, small levels and short panels. The
    most common level of a ``category`` column is its reference, and has no row.

    Parameters
    ----------
    model : estimator
        Fitted on these rows. It is a generalised linear model of ours, of scikit-learn
        or of glum, with at most two classes. Or it is an lp or quantile regression with
        a finite ``p`` and no groups. It may be inside a wrapper or a fitted search, or
        at the end of a Pipeline. If a step cross-fits, as ``TargetEncoder`` does, seed
        its folds, so that they can be repeated.
    X : array-like, sparse matrix, data frame or Dask collection
        The features that it was fitted on. They are brought into memory.
    y : array-like of shape (n_rows,)
        The target that it was fitted on.
    sample_weight : array-like of shape (n_rows,), default=None
        The weights that it was fitted with. They count as statsmodels'
        ``var_weights``, so their scale does not matter.
    clusters : array-like of shape (n_rows,) or (n_rows, 2), default=None
        A label per row. Errors may then be correlated within a label. An array or a
        frame of two columns clusters in both ways.
    level : float, default=0.95
        The confidence level of the intervals.
    offset : array-like of shape (n_rows,), default=None
        The offset that it was fitted with.
    columns : list of str, default=None
        The names to report, where that of a category stands for its levels. Only those
        cost time and memory, or get warnings. None reports all, up to 10,000.
    frequency_weights : bool, default=False
        Whether each weight is a count of identical rows.
    correction : bool, default=True
        Whether to allow for leverage, by HC2 for rows and by CR2 for clusters. False
        gives statsmodels' ``cov_type="HC0"`` or ``"cluster"``, with normal intervals.

    Returns
    -------
    CoefTable
        The coefficients, with their errors and intervals.

    Warns
    -----
    UserWarning
        If errors are NaN, with their names and the cause. Also if the model's own
        coefficients are over a quarter of a standard error from those of the table.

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
    flags = (
        check_flag(frequency_weights, "frequency_weights"),
        check_flag(correction, "correction"),
    )
    nested = NestedModel.of(model)
    given = in_memory(
        X=X, y=y, sample_weight=sample_weight, offset=offset, clusters=clusters
    )
    names, found = estimates(nested, GivenRows(*given), columns, *flags)
    parts = (
        map(np.array, zip(*found, strict=True))
        if np.ndim(nested.quantile)
        else found[0]
    )
    coef, covariance, df = parts
    error = np.sqrt(covariance.diagonal(axis1=-2, axis2=-1))
    finite_df = np.minimum(df, 1e15)  # Older versions of SciPy take no infinity.
    with np.errstate(all="ignore"):
        reach = stdtrit(finite_df, (1 + level) / 2) * error
        p_value = 2 * stdtr(finite_df, -np.abs(coef) / error)
    intervals = coef - reach, coef + reach, p_value
    return CoefTable(
        names, coef, error, *intervals, covariance, nested.quantile, level, df
    )
