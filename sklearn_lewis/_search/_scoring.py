"""The scorers of a search, and which of its arguments go where."""

import inspect
import traceback
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import sklearn
from sklearn.metrics import check_scoring, get_scorer
from sklearn.utils.metadata_routing import process_routing

from .._warnings import warn
from .._wrapping import SKLEARN_VERSION, metric_takes_weights
from ._predicted import Predicted

_METRIC_SCORER: Any = type(get_scorer("r2"))  # What ``make_scorer`` returns.

Scores = float | dict[str, float]


@dataclass(frozen=True)
class Scorer:
    """Calls the user's scorers, and puts ``error_score`` in the place of a failure."""

    score: Any
    by_name: dict[str, Any] | None  # If the user has listed several.
    error_score: Any
    names: dict[str, Any]  # What the user wrote for each, or under "" for the only one.
    unweighted: frozenset[str]  # The keys of those that take no sample weights.

    @classmethod
    def of(cls, estimator: Any, scoring: Any, error_score: Any) -> "Scorer":
        raises = isinstance(error_score, str) and error_score == "raise"
        if not (raises or isinstance(error_score, Real)):
            raise ValueError(
                f'error_score must be "raise" or a number, got {error_score!r}.'
            )
        score, by_name = check_scoring(estimator, scoring, raise_exc=raises), None
        if isinstance(scoring, list | tuple | set):
            scoring = {name: name for name in scoring}
        if isinstance(scoring, dict):
            by_name = {k: check_scoring(estimator, one) for k, one in scoring.items()}
        scorers = by_name or {"": score}
        unweighted = (
            key for key, one in scorers.items() if not _takes_weights(one, estimator)
        )
        names = scoring if isinstance(scoring, dict) else {"": scoring}
        return cls(score, by_name, error_score, names, frozenset(unweighted))

    def reads_only_predictions(self, params: dict[str, Any]) -> bool:
        """Say whether each scorer is a metric of predictions, or a plain ``score``."""
        is_routed = sklearn.get_config()["enable_metadata_routing"] and params
        return all(
            isinstance(one, str | _METRIC_SCORER) or (one is None and not is_routed)
            for one in self.names.values()
        )

    @property
    def raises(self) -> bool:
        return not isinstance(self.error_score, Real)

    def __call__(self, model: Any, X: Any, y: Any, params: dict[str, Any]) -> Scores:
        is_routed = sklearn.get_config()["enable_metadata_routing"] and params
        if self.by_name is None:
            return self._call(self.score, self.names[""], model, X, y, params)
        if is_routed or not (
            isinstance(model, Predicted) or (params and self.unweighted)
        ):
            # Called as one, the scorers share their predictions.
            return self._call(self.score, None, model, X, y, params)
        return {
            key: _as_number(
                self._call(
                    one,
                    self.names[key],
                    model,
                    X,
                    y,
                    {} if key in self.unweighted else params,
                )
            )
            for key, one in self.by_name.items()
        }

    def _call(
        self, score: Any, name: Any, model: Any, X: Any, y: Any, params: dict[str, Any]
    ) -> Scores:
        try:
            found = None
            if isinstance(model, Predicted) and isinstance(name, str):
                found = model.named_score(name, **params)
            if found is None:
                found = score(model, X, *[y] * (y is not None), **params)
        except Exception:
            if self.raises:
                raise
            return self._failed(traceback.format_exc())
        if not isinstance(found, dict):
            return _as_number(found)
        # Among several scorers, one that fails returns its traceback.
        return {
            name: self._failed(one)
            if self.by_name and isinstance(one, str)
            else _as_number(one)
            for name, one in found.items()
        }

    def _failed(self, details: str) -> float:
        warn(f"Scoring failed, so one score is set to {self.error_score}.\n{details}")
        return self.error_score


def _as_number(score: Any) -> float:
    number = score.item() if np.size(score) == 1 and hasattr(score, "item") else score
    if not isinstance(number, Real):
        raise ValueError(f"scoring must return a number, got {score!r}.")
    return float(number)


class Routed(NamedTuple):
    """The keyword arguments of each call that a search makes."""

    fit: dict[str, Any]
    split: dict[str, Any]
    score: dict[str, Any]


def route(search: Any, scorer: Scorer, params: dict[str, Any]) -> Routed:
    """Share out the arguments of ``fit`` as the installed ``GridSearchCV`` does."""
    if sklearn.get_config()["enable_metadata_routing"]:
        found = process_routing(search, "fit", **params)
        return Routed(found.estimator.fit, found.splitter.split, found.scorer.score)
    fit = dict(params)
    split, weights = {"groups": fit.pop("groups", None)}, fit.get("sample_weight")
    if weights is None or SKLEARN_VERSION < (1, 7):
        return Routed(fit, split, {})
    for key in sorted(scorer.unweighted):
        warn(
            f"The scoring {key or scorer.score} does not support sample_weight, so its "
            "scores count all rows alike, though the fits do not."
        )
    is_weighted = len(scorer.unweighted) < len(scorer.names)
    return Routed(fit, split, {"sample_weight": weights} if is_weighted else {})


def _takes_weights(scorer: Any, estimator: Any) -> bool:
    if isinstance(scorer, _METRIC_SCORER):
        return metric_takes_weights(scorer)
    is_own = type(scorer).__module__.startswith("sklearn.")  # It calls ``score``.
    function = getattr(estimator, "score", scorer) if is_own else scorer
    return "sample_weight" in inspect.signature(function).parameters
