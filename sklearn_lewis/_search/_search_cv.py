"""The estimator: it checks its arguments, has them evaluated, and refits the best."""

from numbers import Integral
from time import perf_counter
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.model_selection import GridSearchCV, ParameterGrid, check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils import indexable
from sklearn.utils.parallel import Parallel

from .._callbacks import fit_progress, with_callbacks
from .._input import check_flag, check_n_jobs, check_positions, check_verbose, unwrap
from .._rows import is_dask
from .._sampled_fit import SampledFitMixin
from .._state import store_fit
from ._evaluate import evaluate
from ._job import FoldRows, SearchJob
from ._path import FitPath, has_own_fit
from ._results import cv_results, metric_names, report_failures
from ._scoring import Scorer, route

_BEST = ("best_index_", "best_score_", "best_params_", "best_estimator_", "refit_time_")


class LewisSearchCV(GridSearchCV):
    """A grid search around `LewisRegressor` or `LewisClassifier` that shares its work.

    It stands in for ``GridSearchCV``, and has its arguments, attributes and methods.
    The rows are checked and weighed once, and each candidate starts from the last. All
    folds of a candidate refit one small sample, calibrated to the gradient of their own
    training rows. Each such fit is checked on all those rows, and scored on all its
    test rows. Whatever cannot be shared is fitted fold by fold. See :ref:`search`.

    Parameters
    ----------
    estimator : LewisRegressor or LewisClassifier
        The wrapper to tune. Its ``random_state`` seeds the search.
    param_grid : dict or list of dict
        The values to try, by name. A name is the wrapper's own, such as ``"p"``, or
        that of what it wraps, such as ``"estimator__C"``. Sorted values are quickest.
    scoring : str, callable, list, tuple or dict, default=None
        One scorer or several. None is the wrapper's ``score``.
    n_jobs : int, default=None
        How many candidates have their folds fitted and scored side by side. The
        results do not depend on it.
    refit : bool, str or callable, default=True
        Whether to fit the best candidate on all rows. With several scorers, the name
        of the one that decides. A callable maps `cv_results_` to `best_index_`.
    cv : int, splitter or iterable, default=None
        The folds. None is 5, and a number of them is stratified for a classifier.
    verbose : int, default=0
        From 1, print a line as each candidate or fold ends, which says whether its work
        was shared. From 2, print each score too.
    pre_dispatch : int or str, default="2*n_jobs"
        How many tasks joblib may hand out ahead.
    error_score : "raise" or float, default=numpy.nan
        The score of a fit or a scorer that fails, with a warning.
    return_train_score : bool, default=False
        Whether to score on the training rows too. That takes longer than all the rest.

    Attributes
    ----------
    cv_results_ : dict of ndarray
        The scores and times of each candidate, under the keys of ``GridSearchCV``.
        The time of a candidate's shared work is divided among its folds.
    best_estimator_ : LewisRegressor or LewisClassifier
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
    LewisRegressor : One fit of a regressor.
    LewisClassifier : One fit of a classifier.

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
        X : array-like, sparse matrix or data frame
            The features, in memory. They must suit the wrapper's ``fit``.
        y : array-like of shape (n_rows,), default=None
            The target, or for a classifier the class of each row. It is required.
        **params : dict
            ``sample_weight`` and ``groups``, or with metadata routing whatever the
            wrapper, the splitter and the scorers ask for. Without routing, ``groups``
            reaches only the splitter.

        Returns
        -------
        self
            The fitted search.
        """
        _check_estimator(self.estimator)
        _refuse_dask({"X": X, "y": y, **params})
        parallel = Parallel(check_n_jobs(self.n_jobs), pre_dispatch=self.pre_dispatch)
        search, path = self._checked_search(X, y, params)
        with fit_progress(self, X, y, params.get("sample_weight"), None), parallel:
            outcomes = evaluate(search, path, parallel)
            report_failures(outcomes, self.error_score)
            names = metric_names(outcomes)
            _check_refit(self.refit, names)
            results = cv_results(search.candidates, outcomes, names or ["score"])
            store_fit(
                self,
                self._best(search, path, results, is_multimetric=bool(names)),
                outdated=_BEST,
                cv_results_=results,
                scorer_=search.scorer.by_name or search.scorer.score,
                multimetric_=bool(names),
                n_splits_=len(search.splits),
            )
        return self

    def _checked_search(
        self, X: Any, y: Any, params: dict[str, Any]
    ) -> tuple[SearchJob, FitPath]:
        """Check the parameters, then the data, and split the rows."""
        check_verbose(self.verbose)
        has_train_scores = check_flag(self.return_train_score, "return_train_score")
        if not (candidates := list(ParameterGrid(self.param_grid))):
            raise ValueError("param_grid has no candidate. Give it a dict of lists.")
        for candidate in candidates:
            _check_names(self.estimator, candidate)
        scorer = Scorer.of(self.estimator, self.scoring, self.error_score)
        _check_refit(self.refit, list(scorer.by_name) if scorer.by_name else None)
        routed, estimator = route(self, scorer, params), clone(self.estimator)
        unknown = routed.fit.keys() - {"sample_weight", "groups"}
        if unknown and not has_own_fit(estimator):
            raise TypeError(
                f"{type(estimator).__name__}.fit takes no argument {min(unknown)!r}."
            )
        path = FitPath(estimator, X, y, routed.fit)
        n_rows = path.data.n_rows
        X, y = indexable(X, y)
        cv = check_cv(self.cv, y, classifier=is_classifier(estimator))
        splits = [
            FoldRows(*(check_positions(rows, n_rows, "cv") for rows in pair))
            for pair in cv.split(X, y, **routed.split)
        ]
        if not splits:
            raise ValueError("cv has no fold. A generator can be read only once.")
        search = SearchJob(
            estimator,
            candidates,
            X,
            y,
            n_rows,
            routed,
            splits,
            scorer,
            self.refit if isinstance(self.refit, str) else "",
            has_train_scores,
            # A worker would keep them for one candidate alone.
            scorer.only_reads and effective_n_jobs(self.n_jobs) == 1,
            int(self.verbose),
        )
        return search, path

    def _best(
        self,
        search: SearchJob,
        path: FitPath,
        results: dict[str, Any],
        *,
        is_multimetric: bool,
    ) -> dict[str, Any]:
        """Return the attributes of the best candidate, as far as ``refit`` has any."""
        if is_multimetric and not self.refit:
            return {}
        best: dict[str, Any] = {}
        if callable(self.refit):
            index = _checked_index(self.refit(results), len(search.candidates))
        else:
            name = self.refit if is_multimetric else "score"
            index = results[f"rank_test_{name}"].argmin()
            best["best_score_"] = results[f"mean_test_{name}"][index]
        best |= {"best_index_": index, "best_params_": search.candidates[index]}
        if self.refit:
            start, model = perf_counter(), search.wrapper(index)
            path.fit(model)
            best |= {"best_estimator_": model, "refit_time_": perf_counter() - start}
            if hasattr(model, "feature_names_in_"):
                best["feature_names_in_"] = model.feature_names_in_
        return best


def _check_estimator(estimator: Any) -> None:
    if isinstance(estimator, SampledFitMixin):
        return
    classifies = isinstance(estimator, BaseEstimator) and is_classifier(estimator)
    wrapper = "LewisClassifier" if classifies else "LewisRegressor"
    search = f"LewisSearchCV({wrapper}(estimator), grid)"
    advice = f"Wrap it, as in {search}"
    if isinstance(estimator, Pipeline):
        advice = (
            "Make the search the last step of the Pipeline, as in "
            f"make_pipeline(step, {search})"
        )
    raise ValueError(
        "The estimator of LewisSearchCV must be a LewisRegressor or a LewisClassifier, "
        f"got a {type(estimator).__name__}. {advice}, and start the names in the grid "
        'with "estimator__".'
    )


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


def _refuse_dask(arguments: dict[str, Any]) -> None:
    for name, value in arguments.items():
        if is_dask(unwrap(value, name)):
            raise ValueError(
                f"LewisSearchCV needs its rows in memory, and {name} is a Dask "
                f"collection. Pass {name}.compute(), or a memory map."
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
