"""The estimator: it checks its arguments, has them evaluated, and refits the best."""

import copy
from numbers import Integral
from time import perf_counter
from typing import Any, Self

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GridSearchCV, ParameterGrid, check_cv
from sklearn.utils import indexable
from sklearn.utils.metaestimators import available_if
from sklearn.utils.parallel import Parallel

from .._callbacks import fit_progress, with_callbacks
from .._input import (
    check_flag,
    check_length,
    check_n_jobs,
    check_positions,
    check_verbose,
    in_memory,
    unwrap,
    warn_if_unpaired,
)
from .._rows import is_dask
from .._sampled_fit import SampledFitMixin
from .._state import store_fit
from ._evaluate import evaluate
from ._job import FoldRows, SearchJob, count_rows
from ._offsets import with_offset
from ._planning import plan
from ._refit import refit
from ._results import cv_results, metric_names, report_failures
from ._scoring import Scorer, route

_BEST = ("best_index_", "best_score_", "best_params_", "best_estimator_", "refit_time_")


def _has_predict(search: Any) -> bool:
    return bool(search.refit) and hasattr(
        getattr(search, "best_estimator_", search.estimator), "predict"
    )


class LewisSearchCV(GridSearchCV):
    """A grid search that solves linear models itself, with work that all fits share.

    It stands in for ``GridSearchCV``, and has its arguments, attributes and methods. A
    candidate whose objective is known gets the best fit of each fold's training rows,
    whatever its own ``tol``. Any other is fitted as ``GridSearchCV`` would fit it. See
    :ref:`search`.

    Parameters
    ----------
    estimator : estimator
        What to tune. Our own estimators, and the linear models of scikit-learn and glum
        that the wrappers know, are solved. So is a wrapper that leaves its sample to
        the defaults, and a Pipeline that ends in any of those.
    param_grid : dict or list of dict
        The values to try, by name.
    scoring : str, callable, list, tuple or dict, default=None
        One scorer or several. None is the estimator's ``score``.
    n_jobs : int, default=None
        How many folds are worked on side by side, where they have Pipeline steps or are
        not solved by us. The results do not depend on it.
    refit : bool, str or callable, default=True
        Whether to fit the best candidate on all rows. With several scorers, the name
        of the one that decides. A callable maps `cv_results_` to `best_index_`.
    cv : int, splitter or iterable, default=None
        The folds. None is 5, and a number of them is stratified for a classifier.
    verbose : int, default=0
        From 1, print a line as fits end, and why a candidate is fitted alone. From 2,
        print each score too.
    pre_dispatch : int or str, default="2*n_jobs"
        How many tasks joblib may hand out ahead.
    error_score : "raise" or float, default=numpy.nan
        The score of a fit or a scorer that fails, with a warning.
    return_train_score : bool, default=False
        Whether to score on the training rows too.

    Attributes
    ----------
    cv_results_ : dict of ndarray
        The scores and times of each candidate, under the keys of ``GridSearchCV``.
        The time of shared work is divided among its fits.
    best_estimator_ : estimator
        The best candidate, fitted on all rows. Only with ``refit``.
    best_score_ : float
        Its mean test score, unless ``refit`` is a callable.
    best_params_ : dict
        Its parameters.
    best_index_ : int
        Its row in `cv_results_`.
    scorer_ : callable or dict
        The scorer, or all of them by name.
    multimetric_ : bool
        Whether there are several scores.
    n_splits_ : int
        The number of folds.
    refit_time_ : float
        The seconds that `best_estimator_` took.
    classes_ : ndarray of shape (n_classes,)
        Those of `best_estimator_`, if it is a classifier.
    n_features_in_ : int
        The number of columns seen in `fit`. Only with ``refit``.
    feature_names_in_ : ndarray of shape (n_features,)
        The column names seen in `fit`, if they were all strings. Only with ``refit``.

    See Also
    --------
    GLMClassifier : One exact fit of a classifier.
    LewisRegressor : One fit of a regressor, on a sample.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_lewis import LewisRegressor, LewisSearchCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((50_000, 3))
    >>> y = X @ [1, 2, 3] + rng.exponential(size=50_000)
    >>> search = LewisSearchCV(
    ...     LewisRegressor(random_state=0),
    ...     {"p": [1, 2, 4]},
    ...     scoring="neg_mean_absolute_error",
    ... )
    >>> search.fit(X, y).best_params_
    {'p': 1}
    """

    @with_callbacks
    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Score each candidate on each fold, and fit the best on all rows.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            What the estimator's ``fit`` takes. A Dask collection needs a smooth
            objective with no Pipeline, and ``y`` is brought into memory.
        y : array-like of shape (n_rows,), default=None
            The target, or for a classifier the class of each row.
        **params : dict
            Arguments of the estimator's ``fit``, and ``groups`` for the splitter. With
            metadata routing, whatever those and the scorers ask for. An ``offset``
            counts in every score too.

        Returns
        -------
        self
            The fitted search.
        """
        parallel = Parallel(check_n_jobs(self.n_jobs), pre_dispatch=self.pre_dispatch)
        job = self._checked_job(X, y, params)
        candidates, shared = plan(job)
        weights = params.get("sample_weight")
        with fit_progress(self, X, y, weights, None) as progress, parallel:
            found = evaluate(job, candidates, shared, parallel)
            folds = range(len(job.splits))
            outcomes = [[found[own.number, k] for k in folds] for own in candidates]
            report_failures(outcomes, self.error_score)
            names = metric_names(outcomes)
            _check_refit(self.refit, names)
            results = cv_results(job.points, outcomes, names or ["score"])
            best = self._best(job.points, results, is_multimetric=bool(names))
            progress.ends_fitted = bool(self.refit)
            if self.refit:
                start = perf_counter()
                model = refit(job, candidates[best["best_index_"]], shared)
                best |= {
                    "best_estimator_": model,
                    "refit_time_": perf_counter() - start,
                }
                if hasattr(model, "feature_names_in_"):
                    best["feature_names_in_"] = model.feature_names_in_
            store_fit(
                self,
                best,
                outdated=_BEST,
                cv_results_=results,
                scorer_=job.scorer.by_name or job.scorer.score,
                multimetric_=bool(names),
                n_splits_=len(job.splits),
            )
        return self

    @available_if(_has_predict)
    def predict(self, X: Any, *, offset: Any = None) -> Any:
        """Predict with `best_estimator_`.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.
        offset : array-like of shape (n_rows,), default=None
            The offset of these rows, if the fit had one.

        Returns
        -------
        ndarray of shape (n_rows,)
            The predictions.
        """
        return GridSearchCV.predict(self._with_offset(offset), X)

    def score(self, X: Any, y: Any = None, **params: Any) -> float:
        """Score `best_estimator_` as the candidates were scored.

        Parameters
        ----------
        X : array-like, sparse matrix, data frame or Dask collection
            Rows with the columns seen in `fit`.
        y : array-like of shape (n_rows,), default=None
            The true targets.
        **params : dict
            The ``offset`` of these rows, if the fit had one. With metadata routing,
            also whatever the scorer asks for.

        Returns
        -------
        float
            The score that chose the best candidate.
        """
        search = self._with_offset(params.pop("offset", None))
        return GridSearchCV.score(search, X, y, **params)

    def _with_offset(self, offset: Any) -> Self:
        if offset is None or not hasattr(self, "best_estimator_"):
            return self
        search = copy.copy(self)
        search.best_estimator_ = with_offset(self.best_estimator_, offset)
        return search

    def _checked_job(self, X: Any, y: Any, params: dict[str, Any]) -> SearchJob:
        """Check the parameters, and split the rows."""
        if not hasattr(self.estimator, "fit"):
            raise TypeError(
                f"estimator must have a fit method, got {self.estimator!r}."
            )
        check_verbose(self.verbose)
        has_train_scores = check_flag(self.return_train_score, "return_train_score")
        if not (points := list(ParameterGrid(self.param_grid))):
            raise ValueError("param_grid has no candidate. Give it a dict of lists.")
        for point in points if isinstance(self.estimator, SampledFitMixin) else ():
            _check_names(self.estimator, point)
        scorer = Scorer.of(self.estimator, self.scoring, self.error_score)
        _check_refit(self.refit, list(scorer.by_name) if scorer.by_name else None)
        if is_dask(unwrap(X, "X")):
            warn_if_unpaired({"X": X, "y": y})
            y, *values = in_memory(y=y, **params)
            X, params = unwrap(X, "X"), dict(zip(params, values, strict=True))
            to_split = np.empty((count_rows(y), 0))
        else:
            X, y = indexable(X)[0], indexable(y)[0]
            if y is not None:
                check_length("y", count_rows(y), count_rows(X))
            to_split = X
        routed, n_rows = route(self, scorer, params), count_rows(to_split)
        cv = check_cv(self.cv, y, classifier=is_classifier(self.estimator))
        splits = [
            FoldRows(*(check_positions(rows, n_rows, "cv") for rows in pair))
            for pair in cv.split(to_split, y, **routed.split)
        ]
        if not splits:
            raise ValueError("cv has no fold. A generator can be read only once.")
        if is_dask(X):  # Its rows can be taken only in their order.
            splits = [FoldRows(*map(np.sort, split)) for split in splits]
        given = clone(self.estimator), points, X, y, n_rows, routed, splits, scorer
        return SearchJob(*given, has_train_scores, int(self.verbose))

    def _best(
        self,
        points: list[dict[str, Any]],
        results: dict[str, Any],
        *,
        is_multimetric: bool,
    ) -> dict[str, Any]:
        """Return the attributes that name the best candidate, if ``refit`` has one."""
        if is_multimetric and not self.refit:
            return {}
        best: dict[str, Any] = {}
        if callable(self.refit):
            index = _checked_index(self.refit(results), len(points))
        else:
            name = self.refit if is_multimetric else "score"
            index = results[f"rank_test_{name}"].argmin()
            best["best_score_"] = results[f"mean_test_{name}"][index]
        return best | {"best_index_": index, "best_params_": points[index]}


def _check_names(wrapper: Any, candidate: dict[str, Any]) -> None:
    """Say how to reach the wrapped estimator. ``set_params`` refuses other names."""
    own, kind = wrapper.get_params(deep=False), type(wrapper).__name__
    wrapped = candidate.get("estimator", own["estimator"])
    inner = wrapped.get_params() if hasattr(wrapped, "get_params") else {}
    for name in candidate:
        if name not in own and name in inner:
            raise ValueError(
                f"Invalid parameter {name!r} for {kind}. It belongs to the wrapped "
                f'estimator, so write "estimator__{name}" in param_grid.'
            )
        if wrapped is None and name.startswith("estimator__"):
            raise ValueError(
                f"param_grid has {name!r}, but {kind} was given no estimator. Pass "
                f"the one to tune, as in {kind}(estimator)."
            )


def _check_refit(refit: Any, names: list[str] | None) -> None:
    if callable(refit):
        return
    if not isinstance(refit, str):
        refit = check_flag(refit, "refit")
    if names and refit is not False and refit not in names:
        raise ValueError(
            "For multi-metric scoring, the parameter refit must be set to a scorer "
            f"key, one of {names}, or to a callable or False. Got refit={refit!r}."
        )


def _checked_index(index: Any, n_candidates: int) -> Any:
    if not isinstance(index, Integral | np.integer):
        raise TypeError(f"refit must return an integer, got {index!r}.")
    if not 0 <= int(index) < n_candidates:
        raise IndexError(f"refit returned {index}, which is out of range.")
    return index
