"""The classifier that fits another on a Lewis sample."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if

from ._base import accuracy
from ._glm_models import GLMClassifier
from ._input import (
    check_flag,
    check_p,
    predict_with_options,
)
from ._objective import LpLoss
from ._sampled_fit import SampledFitMixin
from ._warnings import warn
from ._wrapping import (
    CLASSIFICATION_LOSSES,
    advice_on_loss,
    apply_method,
    check_classifier,
)


def _estimator_has(method: str) -> Callable[["LewisClassifier"], bool]:
    def check(self: "LewisClassifier") -> bool:
        inner = getattr(self, "estimator_", self.estimator)
        getattr(GLMClassifier if inner is None else inner, method)  # Or it raises.
        return True

    return check


class LewisClassifier(ClassifierMixin, SampledFitMixin):
    """Fit a classifier on a small weighted sample, and get nearly the fit of all rows.

    The first sample is drawn half by the Lewis weights of ``[X, 1]`` and half equally
    from the classes. Where the objective is known, it is solved on all rows, and the
    sample's weights are calibrated to have the same best fit. The estimator is then
    fitted once, and `excess_loss_` says how near it has come.

    The objective is known for `GLMClassifier`, for ``LogisticRegression`` with any
    solver, for ``LinearSVC`` with its default loss, and for ``SGDClassifier`` with
    either of those losses, alone or as the last step of a Pipeline. The earlier steps
    are fitted on all rows. By default, so is any other estimator, and one whose sample
    :ref:`could not be checked or would not pay <no-estimate>`.

    Parameters
    ----------
    estimator : classifier, default=None
        What to fit; None is a `GLMClassifier`. It must take ``sample_weight``, or pass
        it on. Its ``class_weight`` means what it means on all rows. See
        :ref:`wrapping`.
    loss : {"auto", "log_loss", "squared_hinge"}, default="auto"
        Declares the loss of a linear classifier that is not named above. It needs
        ``coef_`` and ``intercept_``, and may have any penalty. With more than two
        classes, ``"log_loss"`` is multinomial and ``"squared_hinge"`` is one against
        the rest. It never changes the estimator.
    p : float, default=1.0
        The exponent of the Lewis weights. It never changes the loss.
    n_samples : int, float or "auto", default="auto"
        The most rows in any one fit: a count, a fraction, or 500 per unit of rank.
        For a known loss with many columns, ``"auto"`` takes as few as 50, and for
        several classes at least 30 per coefficient. It takes more if `excess_loss_`
        stays above 1e-4, and all rows in place of over a quarter. A size below the rank
        or the number of classes is raised, with a warning. With groups it counts
        groups, and ``"auto"`` takes at least 50 per unit of rank and 20 per
        coefficient.
    n_top_ups : int or "auto", default="auto"
        The refits for a declared loss, of which the best on all rows is kept. 0 gives a
        single draw for any loss; see :ref:`which-sample-size`. There are none under 6
        rows per coefficient, or if the loss is not known. A number that was asked for
        then gets a warning.
    max_excess_loss : float, default=None
        The `excess_loss_` to reach. ``n_samples`` is then only the first size, and
        doubles as often as needed, up to all rows. The loss must be known.
    fit_intercept : bool, default=True
        Whether the weights, and the default estimator, allow for a constant term.
    tol : float, default=0.5
        The relative error of each Lewis weight that is to be certified. The estimator
        keeps its own ``tol``.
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
    estimator_ : classifier
        The clone that was fitted on the sample. A ``class_weight="balanced"`` in it is
        replaced by the weights that all rows give.
    classes_ : ndarray of shape (n_classes,)
        The sorted labels. Every class with a positive weight is in the sample.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients of `estimator_`, if it has any.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercept of `estimator_`, if it has one.
    excess_loss_ : float
        An estimate, not a bound, of ``objective / best objective - 1`` over all rows.
        With a declared loss it is relative to the loss alone. It is 0 if all rows were
        fitted, and otherwise NaN if the loss is not known or
        :ref:`no estimate is safe <no-estimate>`.
    weights_ : ndarray of shape (n_rows,) or (n_groups,)
        The Lewis weights of ``[X, 1]``, where ``X`` is the input of a Pipeline's last
        step. None, as are the bounds and the rank, if that is too wide.
    sensitivity_bounds_ : ndarray of shape (n_rows, 2) or (n_groups, 2)
        A lower and an upper bound on each lp sensitivity.
    error_bound_ : float
        A proven bound on the relative error of every weight.
    n_iter_ : int
        The passes that the weights took.
    rank_ : int
        The numerical rank of ``[X, 1]``.
    groups_ : ndarray or None
        The sorted distinct labels of the groups, in the order of `weights_`.
    sample_indices_ : ndarray of shape (n_sampled,)
        The sorted, distinct positions of the rows that were fitted.
    sample_weight_ : ndarray of shape (n_sampled,)
        The weights that `estimator_` was fitted with: each row's sample weight over
        its inclusion probability, as calibrated by a top-up. For a stochastic gradient
        method, such as ``saga``, and for a solver that stalls, they may be scaled down.
    coef_names_ : ndarray of str
        The name of each entry of `coef_`, with one for each level of a
        :ref:`category <categories>`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names seen in `fit`, if they were all strings.

    See Also
    --------
    LewisRegressor : The same for a regressor.
    LewisSearchCV : A grid search around it.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_lewis import LewisClassifier
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((100_000, 2))
    >>> y = np.where(X @ [1, 2] + rng.logistic(size=100_000) > 0, "late", "on time")
    >>> model = LewisClassifier(random_state=0).fit(X, y)
    >>> len(model.sample_indices_) <= 1500, model.coef_.round(1)
    (True, array([[-1., -2.]]))
    >>> model.excess_loss_ < 1e-5
    True
    """

    classes_: np.ndarray
    _named_losses, _weighs_target = CLASSIFICATION_LOSSES, False

    def __init__(
        self,
        estimator: Any = None,
        *,
        loss: str = "auto",
        p: float = 1.0,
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

    def _template(
        self, groups: Any = None, loss_name: Any = "auto"
    ) -> tuple[Any, LpLoss]:
        intercept = check_flag(self.fit_intercept, "fit_intercept")
        if self.estimator is None:
            template = GLMClassifier(fit_intercept=intercept)
        else:
            check_classifier(self.estimator)
            template = clone(self.estimator)
        return template, LpLoss(check_p(self.p, allow_inf=True))

    def _top_ups_without_loss(self, count: int | None, template: Any, p: float) -> int:
        if count:
            warn(
                f"n_top_ups={count} has no effect, because top-ups need the loss of "
                f'the classifier. Write n_top_ups="auto". {advice_on_loss(template)}'
            )
        return 0

    def predict(self, X: Any, **options: Any) -> Any:
        """Predict the class of each row.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.
        **options : dict
            Passed on to the estimator's ``predict``.

        Returns
        -------
        ndarray of shape (n_rows,)
            Labels from `classes_`. A lazy Dask array for Dask input.
        """
        data = self._checked_features(X)
        if options:
            return predict_with_options(self.estimator_.predict, data, options)
        return data.partitioned(
            apply_method(self.estimator_, "predict", data, self.classes_)
        )

    @available_if(_estimator_has("predict_proba"))
    def predict_proba(self, X: Any) -> Any:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            In the order of `classes_`. A lazy Dask array for Dask input.
        """
        return self._numbers("predict_proba", X)

    @available_if(_estimator_has("predict_log_proba"))
    def predict_log_proba(self, X: Any) -> Any:
        """Predict the logarithm of the probability of each class.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            In the order of `classes_`. A lazy Dask array for Dask input.
        """
        return self._numbers("predict_log_proba", X)

    @available_if(_estimator_has("decision_function"))
    def decision_function(self, X: Any) -> Any:
        """Return the estimator's confidence in each class.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_classes)
            With two classes, one score for the second. A lazy Dask array for Dask
            input.
        """
        return self._numbers("decision_function", X)

    def _numbers(self, method: str, X: Any) -> Any:
        data = self._checked_features(X)
        return data.partitioned(apply_method(self.estimator_, method, data))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the score of `estimator_`, which is mostly the accuracy.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.
        y : array-like of shape (n_rows,)
            The true classes.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row.

        Returns
        -------
        float
            Higher is better.
        """
        if self._has_own_score():
            return self._own_score(X, y, sample_weight, has_classes=True)
        return accuracy(self.predict(X), y, sample_weight)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        if isinstance(self.estimator, BaseEstimator):
            inner = get_tags(self.estimator)
            tags.input_tags.sparse = inner.input_tags.sparse
            tags.input_tags.positive_only = inner.input_tags.positive_only
            if tags.classifier_tags and inner.classifier_tags:
                tags.classifier_tags.multi_class = inner.classifier_tags.multi_class
        return tags
