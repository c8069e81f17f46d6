"""Make a fitted estimator of a candidate's class from a solver's coefficients."""

import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._input import Data, copy_for_estimator, describe_features, take_rows
from .._objective import HuberLoss, Loss, MultinomialLoss
from .._rows import is_dask
from .._state import store_fit
from .._types import Matrix
from .._warnings import holding_warnings
from .._wrapping import (
    dummy_rule,
    fit_to_last,
    last_input,
    pipeline_steps,
    with_last_step,
)
from ._candidates import Candidate
from ._job import Arguments

# The attributes that `fitted_core` gets right.
_KNOWN = {"coef_", "intercept_", "classes_", "n_iter_", "n_features_in_", "solver_"}


class FoldFit(NamedTuple):
    coef: Matrix  # A row for each prediction, with the intercept last.
    loss: Loss  # With its scale, if that was fitted.
    n_iter: int
    excess: float


@dataclass(frozen=True)
class Steps:
    """The fitted steps around a wrapper and within it, and what they hand on."""

    arguments: Arguments  # Of the core's ``fit``.
    outer: Any = None
    inner: Any = None
    raw: Data | None = None  # The input of a wrapper that has steps within it.

    @classmethod
    def fitted(cls, candidate: Candidate, given: Arguments) -> "Steps":
        """Fit the steps as the candidate's own ``fit`` would."""
        model, inner, raw = clone(candidate.model), None, None
        outer = model if isinstance(model, Pipeline) else None
        if outer is not None:
            given = Arguments(
                *fit_to_last(outer, lambda: outer.fit(given.X, given.y, **given.params))
            )
        if candidate.has_inner_steps and candidate.takes(given.params):
            raw, inner = (
                candidate.read(*given, is_raw=True),
                clone(candidate.last.estimator),
            )
            X, y = last_input(inner, raw)
            given = Arguments(X, given.y if y is None else y, given.params)
        return cls(given, outer, inner, raw)

    def transform(self, X: Any) -> Any:
        for pipeline in self.outer, self.inner:
            for step in pipeline_steps(pipeline)[0]:
                X = step.transform(X)
        return X

    def around(self, candidate: Candidate, core: Any, data: Data, excess: float) -> Any:
        """Return the whole candidate, with a fitted core."""
        last = core
        if candidate.is_wrapped:
            seen, last = self.raw or data, clone(candidate.last)
            store_fit(
                last,
                describe_features(seen.container, seen),
                {} if data.classes is None else {"classes_": data.classes.labels},
                estimator_=with_last_step(self.inner, core),
                excess_loss_=excess,
            )
        return with_last_step(self.outer, last)


def has_only_known_attributes(candidate: Candidate) -> bool:
    return _fitted_names(candidate.trial) <= _KNOWN


def _fitted_names(estimator: Any) -> set[str]:
    return {name for name in vars(estimator) if name[0] != "_" and name[-1] == "_"}


def fitted_core(candidate: Candidate, data: Data, solution: FoldFit) -> Any:
    """Return the candidate's linear model, with the solution's coefficients."""
    trial, rule = candidate.trial, dummy_rule(candidate.core)
    if rule and rule.follows_types:
        core = _shaped_by_rows(candidate.core, data)
    else:
        core, stale = copy.copy(trial), _fitted_names(trial) - _KNOWN
        features = describe_features(data.container, data)
        store_fit(core, features, outdated=list(stale))
    slopes, intercepts = solution.coef[:, :-1].copy(), solution.coef[:, -1].copy()
    core.coef_ = slopes if np.ndim(trial.coef_) == 2 else slopes[0]
    if isinstance(solution.loss, MultinomialLoss):
        intercepts -= intercepts.mean()
    core.intercept_ = intercepts if np.ndim(trial.intercept_) else float(intercepts[0])
    if getattr(trial, "n_iter_", None) is not None:
        core.n_iter_ = trial.n_iter_ * 0 + solution.n_iter
    if isinstance(solution.loss, HuberLoss):
        core.scale_ = solution.loss.scale
    if hasattr(trial, "excess_loss_"):
        core.excess_loss_ = solution.excess
    return core


def _shaped_by_rows(core: Any, data: Data) -> Any:
    """Fit glum's model on a row of each level, since it keeps much of its columns."""
    # The partitions of a Dask frame list all levels in their types.
    firsts = [] if is_dask(data.X) or not data.dummies.levels else data.X.argmax(axis=0)
    positions = np.union1d([0, 1], firsts).astype(np.intp)
    (X,) = take_rows([data.container], positions, data.n_rows, {})
    shell = clone(core).set_params(alpha=1.0, l1_ratio=0, max_iter=1)
    with holding_warnings():
        shell.fit(copy_for_estimator(X), np.linspace(0.3, 0.7, len(positions)))
    return shell.set_params(**core.get_params(deep=False))
