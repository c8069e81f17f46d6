"""Logistic regression of two classes or more."""

from typing import Any, Self

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin

from .._base import accuracy
from .._callbacks import with_callbacks
from .._input import (
    Data,
    check_class_weight,
    check_data,
    check_l1_ratio,
    check_real,
    dummies_to_fit,
)
from .._objective import (
    LogLoss,
    MultinomialLoss,
    Penalty,
)
from .._rows import map_labels, map_values
from .._types import Matrix, Values
from ._base import BaseGLM


class GLMClassifier(ClassifierMixin, BaseGLM):
    """Logistic regression with an elastic net, fitted exactly.

    It has the objective of scikit-learn's ``LogisticRegression``, which is multinomial
    for several classes. It is deterministic, and needs no scaled columns. Dummies stay
    sparse, and there may be any number of them. See :ref:`glms`.

    Parameters
    ----------
    C : float, default=1.0
        The inverse strength of the penalty, or ``numpy.inf`` for none. The intercept is
        never penalised.
    l1_ratio : float, default=0.0
        The share of the penalty that is L1. What that removes is exactly 0.
    class_weight : dict or "balanced", default=None
        A factor on the rows of each class. ``"balanced"`` gives all classes the same
        total weight.
    fit_intercept : bool, default=True
        Whether to fit a constant term.
    tol : float, default=1e-10
        The fit stops once `excess_loss_` is below it.
    max_iter : int, default=100
        The most Newton steps.
    verbose : int, default=0
        Above 0, print the estimated excess after each step.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The slopes. One with no finite best value, as of a level with one class, stops
        where the rest of its gain is below ``tol``.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The constant terms, or zeros without ``fit_intercept``.
    n_iter_ : ndarray of shape (1,)
        The Newton steps over all rows.
    excess_loss_ : float
        The share of the objective that one more Newton step would gain. It is an
        estimate, and not a bound.
    coef_names_ : ndarray of str
        The name of each entry of `coef_`, with one for each level of a
        :ref:`category <categories>`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names seen in `fit`, if they were all strings.

    See Also
    --------
    GLMRegressor : Counts, amounts and shares.
    LewisSearchCV : A quick search over its penalty.

    Examples
    --------
    With no penalty, each of two groups gets its own shares of the classes.

    >>> import numpy as np
    >>> from sklearn_lewis import GLMClassifier
    >>> X, y = [[0]] * 4 + [[1]] * 2, ["no", "no", "no", "yes", "no", "yes"]
    >>> GLMClassifier(C=np.inf).fit(X, y).predict_proba([[0], [1]]).round(6)
    array([[0.75, 0.25],
           [0.5 , 0.5 ]])
    """

    classes_: np.ndarray

    def __init__(
        self,
        *,
        C: float = 1.0,
        l1_ratio: float = 0.0,
        class_weight: Any = None,
        fit_intercept: bool = True,
        tol: float = 1e-10,
        max_iter: int = 100,
        verbose: int = 0,
    ) -> None:
        self.C = C
        self.l1_ratio = l1_ratio
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            The features, one row per sample.
        y : array-like of shape (n_rows,)
            The class of each row.
        sample_weight : array-like of shape (n_rows,), default=None
            The weight of each row in the loss. 0 removes the row.

        Returns
        -------
        self
            The fitted estimator.
        """
        penalty = classifier_penalty(self)
        self._check_solver()
        data = check_data(
            X,
            y,
            sample_weight,
            needs_y=True,
            has_classes=True,
            dummies=dummies_to_fit(self),
        )
        assert data.classes is not None
        kind = LogLoss if len(data.classes) == 2 else MultinomialLoss
        loss = kind(
            check_class_weight(self.class_weight, data.classes), len(data.classes)
        )
        return self._fit((X, y, sample_weight), data, loss, penalty)

    def _iterations(self, n_iter: int) -> Any:
        return np.array([n_iter])

    def _coefficients(self, coef: Matrix, data: Data) -> dict[str, Any]:
        assert data.classes is not None
        intercepts = coef[:, -1] - (coef[:, -1].mean() if len(coef) > 1 else 0)
        labels = data.classes.labels
        return {
            "coef_": coef[:, :-1].copy(),
            "intercept_": intercepts,
            "classes_": labels,
        }

    def decision_function(self, X: Any) -> Any:
        """Return the log odds, or with several classes the linear prediction of each.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_classes)
            With two classes, those of the second. A lazy Dask array for Dask input.
        """
        data, linear = self._linear_prediction(X)
        return data.partitioned(linear)

    def predict(self, X: Any) -> Any:
        """Predict the likeliest class of each row.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.

        Returns
        -------
        ndarray of shape (n_rows,)
            Labels from `classes_`. A lazy Dask array for Dask input.
        """
        data, linear = self._linear_prediction(X)
        return data.partitioned(map_labels(likeliest_class, linear, self.classes_))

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
        return self._by_class(X, class_probabilities)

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
        return self._by_class(X, _log_probabilities)

    def _by_class(self, X: Any, function: Any) -> Values:
        data, linear = self._linear_prediction(X)
        found = map_values(
            lambda _, block: function(block), linear, width=len(self.classes_)
        )
        return data.partitioned(found)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy.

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
            The weighted share of the rows whose class is predicted.
        """
        return accuracy(self.predict(X), y, sample_weight)


def classifier_penalty(model: GLMClassifier) -> Penalty:
    if not (strength := check_real(model.C, "C")) > 0:
        raise ValueError(
            f"C must be above 0, or numpy.inf for no penalty, got C={model.C}."
        )
    l1_ratio = check_l1_ratio(model.l1_ratio)
    return Penalty(l1_ratio / strength, (1 - l1_ratio) / strength)


def likeliest_class(linear: Matrix) -> np.ndarray:
    return (linear > 0).astype(np.intp) if linear.ndim == 1 else linear.argmax(axis=1)


def class_probabilities(linear: Matrix) -> Matrix:
    if linear.ndim == 2:
        return MultinomialLoss().mean(linear)
    return np.column_stack([LogLoss().mean(-linear), LogLoss().mean(linear)])


def _log_probabilities(linear: Matrix) -> Matrix:
    if linear.ndim == 2:
        return log_softmax(linear, axis=1)
    return np.column_stack([log_expit(-linear), log_expit(linear)])
