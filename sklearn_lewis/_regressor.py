"""The estimator that fits another on a Lewis sample."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from ._base import PairedScoreMixin, store_fit
from ._callbacks import CallbackMixin, FitProgress, fit_progress, with_callbacks
from ._input import (
    Data,
    UnpreparedError,
    check_count,
    check_data,
    check_features,
    check_flag,
    check_loss,
    check_n_samples,
    check_p,
    check_solver_options,
    describe_features,
    make_generator,
    map_features,
    take_features,
)
from ._lewis import weigh_rows
from ._linear_model import LpRegressor, linear_prediction
from ._regression import Loss, residual_norms
from ._rows import numerics, take_values
from ._sampling import Sample
from ._selection import (
    LewisSampleMixin,
    SampledRows,
    first_draw_size,
    lewis_sample,
    sample_size,
    sampled_rows,
    top_up,
    weights_tol,
)
from ._wrapping import (
    check_takes_weights,
    final_step,
    fit_weighted,
    natural_p,
    suit_gradient_methods,
)

# Stands in for p=inf in the weights and the top-ups, which need a finite exponent.
_P_FOR_INFINITY = 32.0

# (largest p, top-ups). Up to p = 4 one draw is good enough, and the quickest.
_AUTO_TOP_UPS = ((4.0, 0), (16.0, 2), (np.inf, 4))


class LewisRegressor(
    LewisSampleMixin, CallbackMixin, MetaEstimatorMixin, PairedScoreMixin, BaseEstimator
):
    """Fit a regressor on a small weighted sample that preserves an lp loss.

    The rows are drawn by the Lewis weights of ``[X, 1, y]``, so rare categories and
    large residuals are in the sample. At large ``p``, top-ups then add the rows that
    the fit still serves worst.

    Parameters
    ----------
    estimator : regressor, default=None
        What to fit; None is an `LpRegressor`. It must take ``sample_weight``, or pass
        it on as a Pipeline, a search or an ensemble does. Every part that takes
        weights gets them. Steps that impute, encode or add features, or that learn
        from rows without weights, belong before this estimator.
    p : float, default=None
        The exponent to sample for. None takes that of the estimator or of a Pipeline's
        last step: an `LpRegressor`'s ``p``, 1 for ``QuantileRegressor`` and
        ``HuberRegressor``, and 2 otherwise. A value is also set on that
        `LpRegressor`. ``numpy.inf`` samples with ``p=32``.
    n_samples : int, float or "auto", default="auto"
        The most rows to use, top-ups included: a count, a fraction, or 500 per unit of
        rank. It is raised to the rank if it is below it. With groups it counts groups,
        which are drawn whole, and ``"auto"`` takes at least 50 per unit of rank.
    n_top_ups : int or "auto", default="auto"
        The refits after adding rows with large residuals. They share half of the
        sample, and make its loss a biased estimate. For an `LpRegressor`, ``"auto"``
        is 0 up to ``p=4``, 2 up to ``p=16`` and 4 above. For others it is 0.
    fit_intercept : bool, default=True
        Whether the weights, and the default estimator, allow for a constant term.
    tol : float, default=0.5
        The relative error of each weight that is to be certified. Sampling needs few
        digits.
    solver : {"auto", "newton", "fixed_point", "cohen_peng"}, default="auto"
        The solver of the weights; see `lewis_weights`.
    max_iter : int, default=None
        The most passes for the weights; see `lewis_weights`.
    random_state : int, RandomState or Generator, default=None
        Seeds the sample.
    verbose : int, default=0
        Above 0, print the error bound of the weights after each pass.

    Attributes
    ----------
    estimator_ : regressor
        The clone that was fitted on the sample.
    coef_ : ndarray of shape (n_features,)
        That of `estimator_`, if it has one.
    intercept_ : float
        That of `estimator_`, if it has one.
    weights_ : ndarray of shape (n_rows,) or (n_groups,)
        The Lewis weights of ``[X, 1, y]``.
    sensitivity_bounds_ : ndarray of shape (n_rows, 2) or (n_groups, 2)
        A lower and an upper bound on each lp sensitivity.
    error_bound_ : float
        A proven bound on the relative error of every weight.
    n_iter_ : int
        The passes that the weights took.
    rank_ : int
        The numerical rank of ``[X, 1, y]``.
    groups_ : ndarray or None
        The sorted distinct labels, in the order of `weights_`.
    sample_indices_ : ndarray of shape (n_sampled,)
        The sorted, distinct positions of the rows that were fitted.
    sample_weight_ : ndarray of shape (n_sampled,)
        The weights that `estimator_` was fitted with: each row's sample weight over
        its inclusion probability. For a stochastic gradient method, such as
        ``SGDRegressor``, they are scaled down to a mean near 1.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names seen in `fit`, if they were all strings.

    See Also
    --------
    LpRegressor : The exact fit on all rows.
    LewisWeightSampler : The sample alone.

    Notes
    -----
    `score` is R squared, which favours ``p=2``. A search over ``p`` needs one fixed
    scorer, such as ``make_scorer(lp_loss, p=1, greater_is_better=False)``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_lewis import LewisRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_t(3, size=(50_000, 2))
    >>> y = X @ [1, 2] + rng.standard_normal(50_000)
    >>> model = LewisRegressor(p=1, random_state=0).fit(X, y)
    >>> len(model.sample_indices_), model.coef_.round(1)
    (2000, array([1., 2.]))
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        p: float | None = None,
        n_samples: int | float | str = "auto",
        n_top_ups: int | str = "auto",
        fit_intercept: bool = True,
        tol: float = 0.5,
        solver: str = "auto",
        max_iter: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.p = p
        self.n_samples = n_samples
        self.n_top_ups = n_top_ups
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.solver = solver
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose

    @with_callbacks
    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None
    ) -> Self:
        """Draw the sample and fit the estimator on it.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            The features, one row per sample. They must all be numbers.
        y : array-like of shape (n_rows,)
            The target.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row in the loss. 0 removes the row.
        groups : array-like of shape (n_rows,), default=None
            A label per row. Groups are drawn whole, and an `LpRegressor` gets their
            labels. ``GridSearchCV`` gives ``groups`` to the splitter alone, unless
            metadata routing is on and ``set_fit_request(groups=True)`` was called.

        Returns
        -------
        self
            The fitted estimator.
        """
        intercept = check_flag(self.fit_intercept, "fit_intercept")
        template, loss, group_loss = self._template(has_groups=groups is not None)
        n_top_ups = self._n_top_ups(template, loss.p)
        p = _P_FOR_INFINITY if loss.p == np.inf else loss.p
        options = check_solver_options(p, self.tol, self.solver, self.max_iter)
        n_samples = check_n_samples(self.n_samples)
        rng = make_generator(self.random_state)
        with self._advice_on_steps():
            data = check_data(X, y, sample_weight, groups, needs_y=True)

        metadata = {"sample_weight": sample_weight, "groups": groups}
        with fit_progress(self, "error bound", X, y, **metadata) as progress:
            with numerics():
                rows = data.rows(
                    loss.p, intercept=intercept, target=True, group_loss=group_loss
                )
                aim = weights_tol(options.tol, n_samples, data)
                result, _ = weigh_rows(rows, data, p, options, progress, aim)
                size = sample_size(n_samples, result.rank, data)
                first = first_draw_size(size, result.rank, data) if n_top_ups else size
                sample = lewis_sample(result, data, first, rng)
            estimator, fitted_rows = _fit_sample(template, data, sample, progress)
            for remaining in range(n_top_ups if first < size else 0, 0, -1):
                if progress.was_stopped:
                    break
                norms = _residual_norms(estimator, data, loss, group_loss)
                count = -((len(sample.positions) - size) // remaining)
                with numerics():
                    sample = top_up(sample, norms, min(loss.p, p), data, count, rng)
                estimator, fitted_rows = _fit_sample(template, data, sample, progress)

            store_fit(self, **describe_features(X, data))
            self._store_sample(result, fitted_rows, data)
            self.estimator_ = estimator
        return self

    def _template(self, *, has_groups: bool) -> tuple[Any, Loss, str]:
        """Return the estimator to fit, and the loss to sample for."""
        if self.estimator is None:
            template = LpRegressor(fit_intercept=self.fit_intercept)
        else:
            check_takes_weights(self.estimator)
            template = clone(self.estimator)
        final = final_step(template)
        p = natural_p(final) if self.p is None else self.p
        if not isinstance(final, LpRegressor):
            return template, Loss(check_p(p, allow_inf=True)), "sum"
        final.set_params(p=p)
        p, quantile, group_loss = check_loss(
            p, final.quantile, final.group_loss, has_groups=has_groups
        )
        return template, Loss(p, quantile), group_loss

    def _n_top_ups(self, template: Any, p: float) -> int:
        if not (isinstance(self.n_top_ups, str) and self.n_top_ups == "auto"):
            return check_count(self.n_top_ups, "n_top_ups", minimum=0, also='"auto"')
        if not isinstance(final_step(template), LpRegressor):
            return 0
        return next(count for largest_p, count in _AUTO_TOP_UPS if p <= largest_p)

    def predict(self, X: Any) -> Any:
        """Predict with the fitted estimator.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            The predictions. A lazy Dask array for Dask input.
        """
        check_is_fitted(self)
        with self._advice_on_steps():
            data = check_features(self, X)
        return data.partitioned(_predict(self.estimator_, data))

    @contextmanager
    def _advice_on_steps(self) -> Iterator[None]:
        try:
            yield
        except UnpreparedError as error:
            if self.estimator is not None:
                error.args = (
                    f"{error} Such a step must come before LewisRegressor, not inside "
                    "its estimator, since the rows are weighed first: "
                    "make_pipeline(step, LewisRegressor(...)).",
                )
            raise

    @property
    def coef_(self) -> Any:
        return self.estimator_.coef_

    @property
    def intercept_(self) -> Any:
        return self.estimator_.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = (
            not isinstance(self.estimator, BaseEstimator)
            or get_tags(self.estimator).input_tags.sparse
        )
        return tags


def _fit_sample(
    template: Any, data: Data, sample: Sample, progress: FitProgress
) -> tuple[Any, SampledRows]:
    rows = sampled_rows(sample, data)
    estimator, groups = clone(template), None
    if data.labels is not None and isinstance(final_step(template), LpRegressor):
        groups = data.labels[rows.codes]
    X, y = take_features(data, rows.positions), take_values(data.y, rows.positions)
    weights = suit_gradient_methods(estimator, rows.weights, len(y) / data.n_rows)
    with progress.wrapped_fit(estimator):
        fit_weighted(estimator, X, y, weights, groups)
    return estimator, replace(rows, weights=weights)


def _predict(estimator: Any, data: Data) -> Any:
    if type(estimator) is LpRegressor:  # Spares a copy and a second check of X.
        return linear_prediction(estimator, data)
    return map_features(estimator.predict, data)


def _residual_norms(estimator: Any, data: Data, loss: Loss, group_loss: str) -> Any:
    residuals = data.y - _predict(estimator, data)
    columns = data.columns._replace(precision=data.precision[:1])
    data = replace(data, X=residuals[:, None], columns=columns)
    with numerics():
        rows = data.with_unit_weights().rows(loss.p, group_loss=group_loss)
        return residual_norms(rows, loss)
