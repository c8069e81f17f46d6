"""The exact lp regression estimator."""

from dataclasses import replace
from typing import Any, Self

from sklearn.base import BaseEstimator

from ._base import LinearRegressorMixin, stacked_coefficients
from ._callbacks import CallbackMixin, fit_progress, with_callbacks
from ._input import (
    Data,
    check_data,
    check_features,
    check_flag,
    check_loss,
    check_max_iter,
    check_tol,
    describe_features,
    dummies_to_fit,
)
from ._objective import LpLoss, Objective
from ._regression import Guess, fit_exactly
from ._rows import borrowed_threads
from ._state import check_coefficients, store_fit
from ._types import Values, Vector
from ._warnings import warn_unconverged


class LpRegressor(CallbackMixin, LinearRegressorMixin, BaseEstimator):
    """Linear regression that minimises an lp loss exactly, for ``1 <= p <= inf``.

    With residuals ``r = y - prediction`` and sample weights ``s``, it minimises
    ``sum(s * abs(quantile - (r < 0)) * abs(r) ** p)``. On tall data it starts from
    a sample of the rows, and finishes on all of them. It is deterministic. Tables of
    categories or dummies stay sparse, and one category may have any number of levels.

    Parameters
    ----------
    p : float, default=2.0
        The exponent. 1 fits the median or a quantile, and ignores how far an outlier
        lies. 2 is least squares. Larger values mind the worst errors more, and
        ``numpy.inf`` minimises the largest. There a weight of 0 removes a row, and
        other weights have no effect.
    quantile : float, default=0.5
        Which quantile to fit at ``p=1``. **With the default** ``p=2`` **it gives an
        expectile, not a quantile.** It must be 0.5 with groups and at ``p=inf``.
    group_loss : {"sum", "mean"}, default="sum"
        With groups, the loss is the sum of ``norm(s_g ** (1/p) * r_g) ** p``.
        ``"mean"`` first divides each squared norm by the group's size, so that
        ``p=inf`` serves the group with the worst mean squared error rather than the
        largest group.
    fit_intercept : bool, default=True
        Whether to fit a constant term.
    tol : float, default=1e-8
        The `dual_gap_` to reach. The proof allows for rounding, so on large tables it
        stops near 1e-11, and for a tail quantile sooner. A ``tol`` below that warns.
    max_iter : int, default=None
        The most iterations over all rows. None allows 500.
    verbose : int, default=0
        Above 0, print an estimate of the gap after each iteration.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients. If columns depend on each other, one of the solutions.
        At ``p=1`` without groups it is a vertex: at least `rank_` rows lie on the fit.
    intercept_ : float
        The constant term, or 0.0 without ``fit_intercept``.
    dual_gap_ : float
        A proven bound on ``norm / best norm - 1``, where the norm is the p-th root of
        the loss. It is 0 only if each residual is within the rounding of ``y``. For a
        gap above ``tol``, see :ref:`warnings`.
    rank_ : int
        The numerical rank of ``[X, 1]``, or of ``X`` without ``fit_intercept``. Below
        the number of those columns, some depend on the others. The rounding of float32
        columns counts only if it says something of ``y``.
    n_iter_ : int
        The iterations over all rows: Newton steps, or at ``p=1`` and ``p=inf`` rounds
        of a working set.
    coef_names_ : ndarray of str
        The name of each entry of `coef_`, with one for each level of a
        :ref:`category <categories>`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names seen in `fit`, if they were all strings.

    See Also
    --------
    LewisRegressor : Fits this or another regressor on a small sample.
    sklearn_lewis.metrics.lp_loss : The loss, for scoring.

    Examples
    --------
    The median fit passes through the four points that lie on a line.

    >>> from sklearn_lewis import LpRegressor
    >>> model = LpRegressor(p=1).fit([[0], [1], [2], [3], [4]], [1, 3, 500, 7, 9])
    >>> model.coef_.round(6), round(model.intercept_, 6)
    (array([2.]), 1.0)
    >>> model.dual_gap_ < 1e-8
    True
    """

    def __init__(
        self,
        p: float = 2.0,
        *,
        quantile: float = 0.5,
        group_loss: str = "sum",
        fit_intercept: bool = True,
        tol: float = 1e-8,
        max_iter: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.p = p
        self.quantile = quantile
        self.group_loss = group_loss
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    @with_callbacks
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            The features, one row per sample.
        y : array-like of shape (n_rows,)
            The target.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row in the loss. 0 removes the row.
        groups : array-like of shape (n_rows,), default=None
            A label per row; see ``group_loss``, and :ref:`groups-in-a-search`.

        Returns
        -------
        self
            The fitted estimator.
        """
        guess, dummies = self.__dict__.pop("_guess", None), dummies_to_fit(self)
        loss = LpLoss(*check_loss(self.p, self.quantile, self.group_loss, groups))
        intercept = check_flag(self.fit_intercept, "fit_intercept")
        tol, max_iter = check_tol(self.tol), check_max_iter(self.max_iter)
        data = check_data(X, y, sample_weight, groups, needs_y=True, dummies=dummies)
        if data.has_groups and data.n_units == data.n_rows:  # Each row is a group.
            data = replace(data, codes=None, group_labels=None)

        def attributes(coef: Vector) -> dict[str, Any]:
            return {
                "coef_": coef[: data.X.shape[1]].copy(),
                "intercept_": float(coef[-1]) if intercept else 0.0,
                **features,
            }

        features = describe_features(X, data)
        with fit_progress(self, X, y, sample_weight, groups) as progress:
            progress.quantity, progress.attributes = "estimated gap", attributes
            (fit,) = fit_exactly(
                data, [Objective(loss)], intercept, tol, max_iter, progress, guess
            )
            check_coefficients(fit.coef)
            if not (fit.converged or progress.was_stopped):
                warn_unconverged(f"LpRegressor at p={loss.p:g} {fit.shortfall(tol)}")
            proof = {"dual_gap_": fit.gap, "rank_": fit.rank, "n_iter_": fit.n_iter}
            store_fit(
                self,
                attributes(fit.coef),
                proof,
                _has_groups=data.has_groups,
            )
        return self

    def _predict(self, X: Any) -> tuple[Data, Values]:
        data = check_features(self, X)
        return data, linear_prediction(self, data)


def start_next_fit_at(model: LpRegressor, coef: Vector) -> None:
    """Offer a model's next fit these coefficients as its start, any intercept last."""
    model.__dict__["_guess"] = Guess(coef)


def linear_prediction(model: LpRegressor, data: Data) -> Any:
    """Predict for rows that have been checked."""
    coef = stacked_coefficients(model, data)
    with borrowed_threads():
        return data.rows(intercept=True).map(lambda chunk: chunk.times(coef))
