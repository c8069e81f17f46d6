"""The estimator that fits another on a Lewis sample."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.utils import Tags, get_tags

from ._base import LazyStateMixin, PairedRegressorMixin, sample_attributes, store_fit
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
from ._linear_model import LpRegressor, linear_prediction
from ._regression import Loss
from ._rows import take_values
from ._sampling import SampleOptions, fit_on_sample, sampling_p
from ._types import Indices, Values, Vector
from ._wrapping import (
    check_takes_weights,
    final_step,
    fit_weighted,
    natural_p,
    suit_gradient_methods,
)

# (largest p, top-ups). Up to p = 4 one draw is good enough, and the quickest.
_AUTO_TOP_UPS = ((4.0, 0), (16.0, 2), (np.inf, 4))


class LewisRegressor(
    LazyStateMixin,
    CallbackMixin,
    MetaEstimatorMixin,
    PairedRegressorMixin,
    BaseEstimator,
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
        template, loss = self._template(groups)
        n_top_ups, p = self._n_top_ups(template, loss.p), sampling_p(loss.p)
        solver = check_solver_options(p, self.tol, self.solver, self.max_iter)
        n_samples = check_n_samples(self.n_samples)
        rng = make_generator(self.random_state)
        options = SampleOptions(p, n_samples, solver, rng, n_top_ups)
        with self._advice_on_steps():
            data = check_data(X, y, sample_weight, groups, needs_y=True)

        def predict(fitted: tuple[Any, Vector]) -> Values:
            return _prediction(fitted[0], data)

        with fit_progress(self, X, y, sample_weight, groups) as progress:
            fit = partial(_fit_clone, template, data, progress)
            (estimator, weights), sample = fit_on_sample(
                data, loss, intercept, options, fit, predict, progress
            )
            found = sample_attributes(replace(sample, weights=weights), data)
            store_fit(self, describe_features(X, data), found, estimator_=estimator)
        return self

    def _template(self, groups: Any) -> tuple[Any, Loss]:
        """Return the estimator to fit, and the loss to sample for."""
        if self.estimator is None:
            template = LpRegressor(fit_intercept=self.fit_intercept)
        else:
            check_takes_weights(self.estimator)
            template = clone(self.estimator)
        final = final_step(template)
        p = natural_p(final) if self.p is None else self.p
        if not isinstance(final, LpRegressor):
            return template, Loss(check_p(p, allow_inf=True))
        final.set_params(p=p)
        return template, Loss(*check_loss(p, final.quantile, final.group_loss, groups))

    def _n_top_ups(self, template: Any, p: float) -> int:
        if not (isinstance(self.n_top_ups, str) and self.n_top_ups == "auto"):
            return check_count(self.n_top_ups, "n_top_ups", minimum=0, also='"auto"')
        if not isinstance(final_step(template), LpRegressor):
            return 0
        return next(count for largest_p, count in _AUTO_TOP_UPS if p <= largest_p)

    def _predict(self, X: Any) -> tuple[Data, Values]:
        with self._advice_on_steps():
            data = check_features(self, X)
        return data, _prediction(self.estimator_, data)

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


def _fit_clone(
    template: Any, data: Data, progress: FitProgress, rows: Indices, weights: Vector
) -> tuple[Any, Vector]:
    """Return a clone fitted on some rows, and the weights as it was given them."""
    estimator, groups = clone(template), None
    if data.labels is not None and isinstance(final_step(template), LpRegressor):
        groups = data.labels[take_values(data.codes, rows)]
    X, y = take_features(data, rows), take_values(data.y, rows)
    weights = suit_gradient_methods(estimator, weights, len(y) / data.n_rows)
    with progress.wrapped_fit(estimator):
        fit_weighted(estimator, X, y, weights, groups)
    return estimator, weights


def _prediction(estimator: Any, data: Data) -> Any:
    if type(estimator) is LpRegressor:  # Spares a copy and a second check of X.
        return linear_prediction(estimator, data)
    return map_features(estimator.predict, data)
