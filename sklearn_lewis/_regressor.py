"""The estimator that fits another on a Lewis sample."""

from typing import Any

import numpy as np

from ._linear_model import LpRegressor
from ._meta_estimator import SampleMetaRegressor
from ._sampled_fit import SampledFitMixin
from ._wrapping import (
    REGRESSION_LOSSES,
    final_step,
)

# (largest p, top-ups), for an `LpRegressor` inside something that hides its loss.
_AUTO_TOP_UPS = ((4.0, 0), (16.0, 2), (np.inf, 4))


class LewisRegressor(SampleMetaRegressor, SampledFitMixin):
    """Fit a regressor on a small weighted sample, and get nearly the fit of all rows.

    The rows are drawn by the Lewis weights of ``[X, 1, y]``, so rare categories and
    large residuals are in the sample. Where the loss is known, the sample's weights are
    calibrated to the gradient of all rows. That brings the fit very near the best one,
    and `excess_loss_` estimates how near. A smooth objective is solved first, so the
    estimator is fitted only once. Any other is refitted in a few top-ups.

    The loss is known for our own regressors, ``QuantileRegressor``,
    ``LinearRegression``, ``Ridge``, ``Lasso``, ``ElasticNet``, ``HuberRegressor``,
    ``PoissonRegressor``, ``GammaRegressor``, ``TweedieRegressor``, ``SGDRegressor``
    with its default loss and glum's ``GeneralizedLinearRegressor``, alone or as the
    last step of a Pipeline. The earlier steps are fitted on all rows. By default, so is
    any other estimator, and one whose sample
    :ref:`could not be checked or would not pay <no-estimate>`.

    Parameters
    ----------
    estimator : regressor, default=None
        What to fit; None is an `LpRegressor`. It must take ``sample_weight``, or pass
        it on as a Pipeline or an ensemble does. Every part that takes weights gets
        them. See :ref:`wrapping`.
    loss : {"auto", "squared_error", "absolute_error", "poisson", "gamma"}, \
default="auto"
        Declares the loss of a linear model that is not in the list above. It needs
        ``coef_`` and ``intercept_``, and may have any penalty. ``"poisson"`` and
        ``"gamma"`` mean the log link. It never changes the estimator.
    p : float, default=None
        The exponent to sample for. None takes that of the estimator or of a Pipeline's
        last step: an `LpRegressor`'s ``p``, 1 for ``QuantileRegressor``,
        ``HuberRegressor``, ``LinearSVR`` and ``loss="absolute_error"``, and 2
        otherwise. A value is also set on that `LpRegressor`. It changes no other
        estimator's loss, and warns if it differs from that. ``numpy.inf`` samples with
        ``p=32``.
    n_samples : int, float or "auto", default="auto"
        The most rows in any one fit: a count, a fraction, or 500 per unit of rank.
        For a smooth loss with many columns, ``"auto"`` takes as few as 50. It takes
        more if `excess_loss_` stays above 1e-4, and all rows in place of over a
        quarter. A size below the rank is raised to that, with a warning. With groups it
        counts groups, which are drawn whole, and ``"auto"`` takes at least 50 per unit
        of rank.
    n_top_ups : int or "auto", default="auto"
        The refits for an lp or a declared loss, of which the best on all rows is kept.
        0 gives a single draw for any loss. They adapt the sample to the fit; see
        :ref:`which-sample-size`. ``"auto"`` refits until `excess_loss_` is below 5e-6,
        and near ``p=1`` until a refit gains little: at most 3 times, 4 above ``p=4``
        and for a tail beyond 0.1 or 0.9, and 10 at ``p=inf``. Under 6 rows per unit of
        rank there are none, and a number gets a warning. If the loss is not known,
        top-ups add rows with large residuals, the last fit is kept, and ``"auto"`` is 0
        unless an `LpRegressor` inside has ``p > 4``.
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
        Above 0, print the error bound of the weights after each pass, and the size and
        the estimated excess of each sampled fit.

    Attributes
    ----------
    estimator_ : regressor
        The clone that was fitted on the sample.
    coef_ : ndarray of shape (n_features,)
        The coefficients of `estimator_`, if it has any.
    intercept_ : float
        The intercept of `estimator_`, if it has one.
    excess_loss_ : float
        An estimate, not a bound, of ``norm / best norm - 1`` over all rows, or of
        ``objective / best objective - 1`` for an estimator with a penalty and for a
        generalised linear model, whose loss is half the deviance. With a declared loss
        it is relative to the loss alone. It is 0 if all rows were fitted, and otherwise
        NaN if the loss is not known or :ref:`no estimate is safe <no-estimate>`.
    weights_ : ndarray of shape (n_rows,) or (n_groups,)
        The Lewis weights of ``[X, 1, y]``, where ``X`` is the input of a Pipeline's
        last step. None, as are the bounds and the rank, if that is too wide.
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
    coef_names_ : ndarray of str
        The name of each entry of `coef_`, with one for each level of a
        :ref:`category <categories>`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names seen in `fit`, if they were all strings.

    See Also
    --------
    LewisClassifier : The same for a classifier.
    LewisSearchCV : A grid search around it.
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

    _named_losses, _weighs_target = REGRESSION_LOSSES, True

    def __init__(
        self,
        estimator: Any = None,
        *,
        loss: str = "auto",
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
        self.loss = loss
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

    def _top_ups_without_loss(self, count: int | None, template: Any, p: float) -> int:
        if count is not None or not isinstance(final_step(template), LpRegressor):
            return count or 0
        return next(count for largest_p, count in _AUTO_TOP_UPS if p <= largest_p)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # What the pickles of versions 0.1.0 and 0.2.0 may lack.
        added: dict[str, Any] = {"max_excess_loss": None, "loss": "auto"}
        if "estimator_" in state:
            added["excess_loss_"] = np.nan
        super().__setstate__(added | state)
