"""Quantile regression with scikit-learn's interface."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.metrics import d2_pinball_score

from ._base import LinearRegressorMixin, stacked_coefficients
from ._callbacks import CallbackMixin, fit_progress, with_callbacks
from ._input import (
    Data,
    check_alpha,
    check_data,
    check_features,
    check_flag,
    check_linprog_options,
    check_quantiles,
    check_scored,
    describe_features,
    dummies_to_fit,
)
from ._linalg import TooWideError
from ._objective import LpLoss, Objective, pinball_penalty
from ._progress import SILENT, Progress
from ._regression import EXACT_TOL, Fit, Guess, fit_by_linprog, fit_exactly
from ._rows import Chunk, Table, borrowed_threads, is_dask
from ._state import check_coefficients, store_fit
from ._types import NEGLIGIBLE_GAP, Matrix, Values
from ._warnings import warn_unconverged

# The most columns at which our own solver, in seconds, redoes an unproven linprog fit.
_MOST_REFITTED_COLUMNS = 2000


class QuantileRegressor(CallbackMixin, LinearRegressorMixin, BaseEstimator):
    """Linear regression of one quantile or of many, with an L1 penalty.

    It takes the place of ``sklearn.linear_model.QuantileRegressor``, with the same
    arguments and defaults. It minimises the weighted mean of the pinball loss, plus
    ``alpha * abs(coef).sum()``. **The default penalty is strong:** for plain quantile
    regression, set ``alpha=0``.

    Parameters
    ----------
    quantile : float or list of float, default=0.5
        What to predict, strictly between 0 and 1. A list is fitted faster than its
        members one by one.
    alpha : float, default=1.0
        The strength of the penalty. Coefficients that it removes are exactly 0. Above
        0, ``X`` is copied once.
    fit_intercept : bool, default=True
        Whether to fit a constant term, which has no penalty.
    solver : {"highs", "highs-ds", "highs-ipm", "revised simplex"}, default="highs"
        The method of SciPy's ``linprog``. That fits tables with no more rows than
        columns, and those too wide for `LpRegressor`, whose solver fits all others.
    solver_options : dict, default=None
        The options of ``linprog``.
    sort_quantiles : bool, default=True
        Whether to rearrange each row's predictions for a list, so that they never
        cross. That never raises their total loss, and leaves `coef_` as it is.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_quantiles, n_features)
        The coefficients, in the order of ``quantile``.
    intercept_ : float or ndarray of shape (n_quantiles,)
        The constant term, or 0 without ``fit_intercept``.
    dual_gap_ : float or ndarray of shape (n_quantiles,)
        A proven bound on ``objective / best objective - 1``; see :ref:`warnings`. It is
        NaN, with a warning, if ``linprog`` fitted over 2,000 columns and gave nothing
        to prove it with, as for ``alpha=0``.
    n_iter_ : int or ndarray of shape (n_quantiles,)
        The rounds over all rows, or the iterations of ``linprog``.
    coef_names_ : ndarray of str
        The name of each entry of `coef_`, with one for each level of a
        :ref:`category <categories>`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names seen in `fit`, if they were all strings.

    See Also
    --------
    LpRegressor : Other exponents, and groups.
    sklearn_lewis.inference.coef_table : Standard errors.

    Examples
    --------
    >>> from sklearn_lewis import QuantileRegressor
    >>> X, y = [[0]] * 5 + [[1]] * 5, [1, 2, 3, 4, 5, 10, 20, 30, 40, 50]
    >>> model = QuantileRegressor(quantile=[0.1, 0.5, 0.9], alpha=0).fit(X, y)
    >>> model.predict([[0], [1]])
    array([[ 1.,  3.,  5.],
           [10., 30., 50.]])
    """

    def __init__(
        self,
        *,
        quantile: Any = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
        sort_quantiles: bool = True,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.solver_options = solver_options
        self.sort_quantiles = sort_quantiles

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            The features, one row per sample.
        y : array-like of shape (n_rows,)
            The target.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row in the loss. 0 removes the row.

        Returns
        -------
        self
            The fitted estimator.
        """
        quantiles, alpha = check_quantiles(self.quantile), check_alpha(self.alpha)
        objectives = [
            Objective(LpLoss(1.0, q), pinball_penalty(alpha)) for q in quantiles
        ]
        intercept = check_flag(self.fit_intercept, "fit_intercept")
        options = check_linprog_options(self.solver, self.solver_options)
        check_flag(self.sort_quantiles, "sort_quantiles")
        data = check_data(
            X, y, sample_weight, needs_y=True, dummies=dummies_to_fit(self)
        )
        with fit_progress(self, X, y, sample_weight, None) as progress:
            fits = fit_quantiles(data, objectives, intercept, options, progress)
            coef = check_coefficients(np.array([fit.coef for fit in fits]))
            found: dict[str, Any] = {
                "coef_": coef[:, : data.X.shape[1]].copy(),
                "intercept_": coef[:, -1].copy() if intercept else np.zeros(len(fits)),
                "dual_gap_": np.array([fit.gap for fit in fits]),
                "n_iter_": np.array([fit.n_iter for fit in fits]),
            }
            if not np.ndim(self.quantile):
                found = {k: v[0] if v.ndim > 1 else v.item() for k, v in found.items()}
            seen = {"_quantiles": quantiles}
            store_fit(self, describe_features(X, data), found, seen)
        return self

    def _fitted_quantiles(self) -> Any:
        """Return the fitted quantiles, or the parameter's if `coef_` is set by hand."""
        return getattr(self, "_quantiles", None) or check_quantiles(self.quantile)

    def _predict(self, X: Any) -> tuple[Data, Values]:
        data = check_features(self, X)
        coef = stacked_coefficients(self, data)
        ranks = np.argsort(np.argsort(self._fitted_quantiles(), kind="stable"))
        is_sorted = coef.ndim == 2 and self.sort_quantiles

        def on_chunk(chunk: Chunk) -> Matrix:
            predictions = chunk.times(coef)
            return np.sort(predictions, axis=1)[:, ranks] if is_sorted else predictions

        with borrowed_threads():
            width = len(ranks) if coef.ndim == 2 else None
            return data, data.rows(intercept=True).map(on_chunk, width=width)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R squared, or for a list the mean of ``d2_pinball_score``.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.
        y : array-like of shape (n_rows,)
            The true targets.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row.

        Returns
        -------
        float
            At best 1. For a search, see :ref:`which-p`.
        """
        if np.ndim(getattr(self, "coef_", 0)) < 2:
            return super().score(X, y, sample_weight)
        predictions, y, weights = check_scored(self.predict(X), y, sample_weight)
        scores = [
            d2_pinball_score(y, column, sample_weight=weights, alpha=quantile)
            for column, quantile in zip(
                predictions.T, self._fitted_quantiles(), strict=True
            )
        ]
        return float(np.mean(scores))


def fit_quantiles(
    data: Table,
    objectives: list[Objective[LpLoss]],
    intercept: bool,
    linprog_options: dict[str, Any] | None = None,
    progress: Progress = SILENT,
    guess: Guess | None = None,
) -> list[Fit]:
    """Return one fit per quantile, and warn of any that falls short."""
    is_lazy = is_dask(data.X)  # linprog needs all rows in memory.
    if is_lazy or data.n_rows > data.X.shape[1]:
        try:
            fits = fit_exactly(
                data, objectives, intercept, EXACT_TOL, None, progress, guess
            )
        except TooWideError:
            if is_lazy:
                raise
        else:
            for objective, fit in zip(objectives, fits, strict=True):
                _warn_if_short(fit, objective.loss.quantile, progress)
            return fits
    options = linprog_options or check_linprog_options("highs", None)
    return [_fit_wide(data, own, intercept, options, progress) for own in objectives]


def _fit_wide(
    data: Table,
    objective: Objective[LpLoss],
    intercept: bool,
    linprog_options: dict[str, Any],
    progress: Progress,
) -> Fit:
    quantile = objective.loss.quantile
    with np.errstate(all="ignore"):
        fit, failure = fit_by_linprog(data, objective, intercept, **linprog_options)
    if failure:
        warn_unconverged(f"linprog stopped short of quantile {quantile:g}: {failure}")
        return fit
    if not fit.gap <= EXACT_TOL and data.X.shape[1] <= _MOST_REFITTED_COLUMNS:
        (own,) = fit_exactly(data, [objective], intercept, EXACT_TOL, progress=progress)
        if not fit.gap <= own.gap:
            _warn_if_short(own, quantile, progress)
            return own
    if np.isnan(fit.gap):
        warn_unconverged(
            f"Quantile {quantile:g} has no proven gap. This table is so wide that "
            "linprog fitted it, and a proof of that fit needs alpha above 0 and one of "
            'the "highs" solvers.'
        )
    else:
        is_negligible = fit.gap <= NEGLIGIBLE_GAP
        _warn_if_short(replace(fit, converged=is_negligible), quantile, progress)
    return fit


def _warn_if_short(fit: Fit, quantile: float, progress: Progress) -> None:
    if not (fit.converged or progress.was_stopped):
        shortfall = fit.shortfall(EXACT_TOL, can_raise_tol=False)
        warn_unconverged(f"Quantile {quantile:g} {shortfall}")
