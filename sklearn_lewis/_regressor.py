"""The estimator that fits another on a Lewis sample."""

from functools import cache, partial
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from ._callbacks import CallbackMixin, FitProgress, fit_progress, with_callbacks
from ._input import (
    Data,
    check_count_or_auto,
    check_data,
    check_flag,
    check_max_excess,
    check_n_samples,
    check_solver_options,
    copy_for_estimator,
    describe_features,
    join,
    make_generator,
)
from ._linear_model import LpRegressor
from ._meta_estimator import SampleMetaEstimator, prediction
from ._sampling import (
    Handling,
    Learner,
    Sample,
    SampleOptions,
    fit_on_sample,
    sampling_p,
)
from ._state import LazyStateMixin, sample_attributes, store_fit
from ._types import Vector
from ._wrapping import (
    describe_fit,
    final_step,
    fit_weighted,
    known_loss,
    suit_gradient_methods,
)

# (largest p, top-ups), for an `LpRegressor` inside something that hides its loss.
_AUTO_TOP_UPS = ((4.0, 0), (16.0, 2), (np.inf, 4))


class LewisRegressor(LazyStateMixin, CallbackMixin, SampleMetaEstimator):
    """Fit a regressor on a small weighted sample that preserves an lp loss.

    The rows are drawn by the Lewis weights of ``[X, 1, y]``, so rare categories and
    large residuals are in the sample. Where the loss is known, top-ups then draw again
    around the fit, and calibrate the weights to the gradient of all rows. That brings
    the fit very near the best one, and `excess_loss_` estimates how near.

    The loss is known for `LpRegressor`, ``QuantileRegressor``, ``LinearRegression``,
    ``Ridge``, ``Lasso``, ``ElasticNet`` and ``HuberRegressor``, alone or as the last
    step of a Pipeline.

    Parameters
    ----------
    estimator : regressor, default=None
        What to fit; None is an `LpRegressor`. It must take ``sample_weight``, or pass
        it on as a Pipeline, a search or an ensemble does. Every part that takes
        weights gets them. See :ref:`wrapping`.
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
        The refits, of which the best on all rows is kept. They adapt the sample to
        the fit; see :ref:`which-sample-size`. ``"auto"`` refits until `excess_loss_` is
        below 5e-6, and near ``p=1`` until a refit gains little: at most 3 times, 4
        above ``p=4`` and for a tail beyond 0.1 or 0.9, and 10 at ``p=inf``. Under 6
        rows per unit of rank there are none. If the loss is not known, top-ups add rows
        with large residuals, the last fit is kept, and ``"auto"`` is 0 unless an
        `LpRegressor` inside has ``p > 4``.
    max_excess_loss : float, default=None
        The `excess_loss_` to reach. ``n_samples`` is then only the first size, and
        doubles as often as needed, up to all rows. The loss must be known.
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
    excess_loss_ : float
        An estimate, not a bound, of ``norm / best norm - 1`` over all rows, or of
        ``objective / best objective - 1`` for an estimator with a penalty. It is 0 if
        all rows were fitted, and otherwise NaN if the loss is not known.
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
        its inclusion probability, as calibrated by a top-up. For a stochastic gradient
        method, such as ``SGDRegressor``, they are scaled down to a mean near 1.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names seen in `fit`, if they were all strings.

    See Also
    --------
    LpRegressor : The exact fit on all rows.
    LewisWeightSampler : The sample alone.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_lewis import LewisRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_t(3, size=(50_000, 2))
    >>> y = X @ [1, 2] + rng.standard_normal(50_000)
    >>> model = LewisRegressor(p=1, random_state=0).fit(X, y)
    >>> len(model.sample_indices_) <= 2000, model.coef_.round(1)
    (True, array([1., 2.]))
    >>> model.excess_loss_ < 1e-5
    True
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        p: float | None = None,
        n_samples: int | float | str = "auto",
        n_top_ups: int | str = "auto",
        max_excess_loss: float | None = None,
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
        self.max_excess_loss = max_excess_loss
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
            labels. See :ref:`groups-in-a-search`.

        Returns
        -------
        self
            The fitted estimator.
        """
        intercept = check_flag(self.fit_intercept, "fit_intercept")
        template, loss = self._template(groups)
        p, own_loss = sampling_p(loss.p), known_loss(template)
        options = SampleOptions(
            p,
            check_n_samples(self.n_samples),
            check_solver_options(p, self.tol, self.solver, self.max_iter),
            make_generator(self.random_state),
            self._n_top_ups(template, loss.p),
            self._max_excess(template),
        )
        with self._advice_on_steps():
            data = check_data(X, y, sample_weight, groups, needs_y=True)
        total_weight = cache(partial(data.total_weight, "sum"))

        with fit_progress(self, X, y, sample_weight, groups) as progress:
            learner = Learner(
                partial(_fit_clone, template, data, progress),
                lambda model: prediction(model[0], data),
                lambda model: describe_fit(model[0], total_weight, groups is not None),
                own_loss,
                data.container,
                Handling(copy_for_estimator, join),
            )
            best, weighed = fit_on_sample(
                data, loss, intercept, options, learner, progress
            )
            estimator, weights = best.model
            found = sample_attributes(weighed, best.positions, weights, data)
            own = {"estimator_": estimator, "excess_loss_": best.excess}
            store_fit(self, describe_features(X, data), found, own)
        return self

    def _n_top_ups(self, template: Any, p: float) -> int | None:
        """Return a count, or None to leave it to the estimates of the excess."""
        count = check_count_or_auto(self.n_top_ups, "n_top_ups", minimum=0)
        if count is not None:
            return count
        if known_loss(template):
            return None
        if not isinstance(final_step(template), LpRegressor):
            return 0
        return next(count for largest_p, count in _AUTO_TOP_UPS if p <= largest_p)

    def _max_excess(self, template: Any) -> float | None:
        limit = check_max_excess(self.max_excess_loss)
        if limit is not None and not known_loss(template):
            raise ValueError(
                f"max_excess_loss needs a known loss, and that of {template!r} is not. "
                "Set n_samples instead, or wrap LpRegressor, QuantileRegressor, "
                "LinearRegression, Ridge, Lasso, ElasticNet or HuberRegressor, alone "
                "or at the end of a Pipeline."
            )
        return limit

    def __setstate__(self, state: dict[str, Any]) -> None:
        added: dict[str, Any] = {"max_excess_loss": None}  # Since version 0.1.0.
        if "estimator_" in state:
            added["excess_loss_"] = np.nan
        super().__setstate__(added | state)


def _fit_clone(
    template: Any, data: Data, progress: FitProgress, sample: Sample
) -> tuple[Any, Vector]:
    """Return a clone fitted on a sample, and the weights as it was given them."""
    estimator, rows, groups = clone(template), sample.rows, None
    if data.labels is not None and isinstance(final_step(template), LpRegressor):
        groups = data.labels[rows.codes]
    X = copy_for_estimator(rows.X, np.arange(len(rows)))
    weights = suit_gradient_methods(estimator, sample.weights, len(rows) / data.n_rows)
    with progress.wrapped_fit(estimator):
        fit_weighted(estimator, X, rows.y.copy(), weights, groups)
    return estimator, weights
