"""Coefficients against the quantile."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._plotting import get_axes
from ._table import CoefTable, coef_table

_MOST_PANELS = 24


class QuantileProcessDisplay:
    """Plot each coefficient against the quantile, with its confidence band.

    Parameters
    ----------
    table : CoefTable
        The table of a `QuantileRegressor` with a list of quantiles.

    Attributes
    ----------
    axes_ : ndarray of matplotlib Axes
        One per coefficient.
    lines_ : list of matplotlib Line2D
        The curves.
    figure_ : matplotlib Figure
        The figure that holds them.

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> from sklearn_lewis import QuantileRegressor
    >>> from sklearn_lewis.inference import QuantileProcessDisplay
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((500, 1))
    >>> y = X[:, 0] * rng.normal(size=500)
    >>> model = QuantileRegressor(quantile=[0.2, 0.5, 0.8], alpha=0).fit(X, y)
    >>> axes = Figure().subplots(1, 2)
    >>> display = QuantileProcessDisplay.from_estimator(model, X, y, ax=axes)
    >>> [ax.get_title() for ax in display.axes_]
    ['intercept', 'x0']
    """

    def __init__(self, table: CoefTable) -> None:
        self.table = table

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        sample_weight: Any = None,
        clusters: Any = None,
        level: float = 0.95,
        features: Sequence[str] | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Compute the standard errors of a fitted model, and plot them.

        Parameters
        ----------
        estimator : QuantileRegressor or Pipeline
            Fitted on these rows, with a list of quantiles and ``alpha=0``.
        X : array-like, sparse matrix, data frame or Dask collection
            The features that it was fitted on.
        y : array-like of shape (n_rows,)
            The target that it was fitted on.
        sample_weight : array-like of shape (n_rows,), default=None
            See `coef_table`.
        clusters : array-like of shape (n_rows,), default=None
            See `coef_table`.
        level : float, default=0.95
            The confidence level of the band, at each quantile.
        features : list of str, default=None
            The names to show. None shows all, if there are at most 24.
        ax : matplotlib Axes or array of them, default=None
            One per name, or one whose place the panels share. None makes a new figure.
        **style : dict
            Passed to matplotlib's ``plot``.

        Returns
        -------
        QuantileProcessDisplay
            The display, already drawn.
        """
        given = {"sample_weight": sample_weight, "clusters": clusters}
        table = coef_table(estimator, X, y, **given, level=level)
        return cls(table).plot(ax, features=features, **style)

    def plot(
        self, ax: Any = None, *, features: Sequence[str] | None = None, **style: Any
    ) -> Self:
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib Axes or array of them, default=None
            One per name, or one whose place the panels share. None makes a new figure.
        features : list of str, default=None
            The names to show. None shows all, if there are at most 24.
        **style : dict
            Passed to matplotlib's ``plot``.

        Returns
        -------
        QuantileProcessDisplay
            This display.
        """
        table = self.table
        if np.size(table.quantile) < 2:
            raise ValueError(
                "A curve needs a list of quantiles, such as [0.1, 0.5, 0.9]."
            )
        names = table.names if features is None else np.ravel(features).tolist()
        if unknown := [name for name in names if name not in table.names]:
            raise ValueError(
                f"features has {unknown[0]!r}, which table.names does not."
            )
        if features is None and len(names) > _MOST_PANELS:
            raise ValueError(f"There are {len(names):,} coefficients. Choose features.")
        self.axes_, self.lines_ = _panels(ax, len(names)), []
        order = np.argsort(table.quantile)
        for own, name in zip(self.axes_, names, strict=True):
            x, at = table.quantile[order], (order, table.names.index(name))
            (line,) = own.plot(x, table.coef[at], **style)
            band = table.lower[at], table.upper[at]
            own.fill_between(x, *band, color=line.get_color(), alpha=0.25, linewidth=0)
            own.set(title=name, xlabel="Quantile")
            self.lines_.append(line)
        self.figure_ = self.axes_[0].figure
        return self


def _panels(ax: Any, count: int) -> np.ndarray:
    if np.ndim(ax):
        if np.size(ax) != count:
            raise ValueError(f"ax has {np.size(ax)} axes, for {count} coefficients.")
        return np.ravel(ax)
    whole: Any = get_axes(ax)
    n_columns = min(count, 4)
    n_rows, figure = -(-count // n_columns), whole.figure
    if ax is None:
        figure.set_size_inches(2.8 * n_columns, 2.6 * n_rows)
    if count == 1:
        return np.array([whole])
    grid = whole.get_subplotspec().subgridspec(n_rows, n_columns)
    whole.remove()
    return np.array([figure.add_subplot(grid[index]) for index in range(count)])
