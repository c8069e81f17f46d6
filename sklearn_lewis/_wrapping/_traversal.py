"""Walk through the parts of a nested estimator, and find the one that predicts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from types import NoneType
from typing import Any

from sklearn.base import BaseEstimator, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.pipeline import Pipeline

from .._input import DummyRule
from ._adapters import Adapter, adapter_of

_PLAIN_FOLDS = NoneType, Integral, str, KFold, StratifiedKFold


@dataclass(frozen=True)
class Part:
    """An estimator at any depth, and where it stands."""

    estimator: Any
    around: tuple[Any, ...] = ()  # The estimators that hold it, from the outermost.
    steps: tuple[Any, ...] = ()  # Those that transform its rows first, in their order.
    # The prefix, such as "step__", that takes an argument of the outermost ``fit``
    # here with metadata routing off. None if no prefix does.
    prefix: str | None = ""

    @property
    def adapter(self) -> Adapter:
        return adapter_of(self.estimator)

    @property
    def gets_all_rows(self) -> bool:
        """Whether it is fitted on all the rows that the outermost estimator is."""
        return all(
            adapter_of(outer).passes_all_rows and not hasattr(outer, "cv")
            for outer in self.around
        )

    def children(self) -> Iterator["Part"]:
        """Yield the estimators among its parameters, the candidates of a search too."""
        outer, steps = self.estimator, self.steps
        inside = replace(self, around=(*self.around, outer))
        if not isinstance(outer, Pipeline):
            for child in filter(_is_fitted_anew, _estimators_of(outer)):
                prefix = self.prefix if child is _delegate(outer) else None
                yield replace(inside, estimator=child, prefix=prefix)
            return
        for name, step in outer.steps:
            if _is_fitted_anew(step):
                prefix = None if self.prefix is None else f"{self.prefix}{name}__"
                yield replace(inside, estimator=step, steps=steps, prefix=prefix)
            steps += (step,) * hasattr(step, "transform")


def walk(estimator: Any) -> Iterator[Part]:
    """Yield this estimator and every one inside it, each before its own parts.

    Frozen ones are left out. They are the user's own objects, and must not be changed.
    """
    waiting = [] if is_frozen(estimator) else [Part(estimator)]
    while waiting:
        yield (part := waiting.pop())
        waiting += reversed(list(part.children()))


def parts_of(estimator: Any) -> list[Any]:
    """Return the estimators of the `walk`."""
    return [part.estimator for part in walk(estimator)]


def children(estimator: Any) -> list[Any]:
    """Return the estimators that this one holds directly."""
    parts = () if is_frozen(estimator) else Part(estimator).children()
    return [part.estimator for part in parts]


def is_frozen(estimator: Any) -> bool:
    """Say whether it is its own clone, as a ``FrozenEstimator`` is."""
    usual = BaseEstimator.__sklearn_clone__
    clones_itself = getattr(type(estimator), "__sklearn_clone__", usual) is not usual
    return clones_itself and clone(estimator) is estimator


def is_foreign(estimator: Any) -> bool:
    """Say whether its class is from neither scikit-learn nor this package."""
    return type(estimator).__module__.split(".")[0] not in ("sklearn", "sklearn_lewis")


def _is_fitted_anew(value: Any) -> bool:
    return (
        hasattr(value, "fit") and not isinstance(value, type) and not is_frozen(value)
    )


def holds_frozen(estimator: Any) -> bool:
    """Say whether one of the estimators that it holds directly is frozen."""
    return any(map(is_frozen, _estimators_of(estimator)))


def _estimators_of(outer: Any) -> Iterator[Any]:
    return _estimators_in(hasattr(outer, "get_params") and outer.get_params(deep=False))


def _estimators_in(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple):
        for member in value.values() if isinstance(value, dict) else value:
            yield from _estimators_in(member)
    elif hasattr(value, "fit") and not isinstance(value, type):
        yield value


def is_search(estimator: Any) -> bool:
    has_parameters = all(
        hasattr(estimator, name) for name in ("estimator", "refit", "cv")
    )
    return has_parameters and not is_frozen(estimator)


def tuning_parts(estimator: Any) -> list[Any]:
    """Return the parts that need all rows: they tune themselves, or have custom cv."""

    def tunes(part: Part) -> bool:
        own, adapter = part.estimator, part.adapter
        is_named_so = not adapter.is_for(own) and type(own).__name__.endswith("CV")
        # Any other cv may depend on the rows' positions, groups or order.
        has_plain_folds = isinstance(getattr(own, "cv", None), _PLAIN_FOLDS)
        is_tuned = adapter.tunes_itself(own) or is_search(own) or is_named_so
        return is_tuned or not has_plain_folds

    return [part.estimator for part in walk(estimator) if tunes(part)]


def _delegate(estimator: Any) -> Any:
    """Return the estimator to which this one hands the arguments of ``fit``, if any."""
    if isinstance(estimator, TransformedTargetRegressor):
        return estimator.regressor
    return estimator.estimator if is_search(estimator) else None


def only_delegates(estimator: Any) -> bool:
    """Say whether it leaves the arguments of ``fit`` to its steps or its estimator."""
    return isinstance(estimator, Pipeline) or _delegate(estimator) is not None


def final_step(estimator: Any) -> Any:
    """Return the estimator that predicts, inside any Pipelines and `_delegate`."""
    if isinstance(estimator, Pipeline):
        return final_step(estimator[-1])
    inner = _delegate(estimator)
    return estimator if inner is None else final_step(inner)


def dummy_rule(estimator: Any) -> DummyRule | None:
    """Return how the estimator that predicts expands categories, if it does."""
    final = final_step(estimator)
    return adapter_of(final).dummies(final)


def pipeline_steps(estimator: Any) -> tuple[list[Any], Any]:
    """Return the steps of a Pipeline that transform, and the last.

    Unlike `final_step` it enters Pipelines alone, so the last step's loss is that of
    the whole. Any other estimator is its own last step.
    """
    if not isinstance(estimator, Pipeline):
        return [], estimator
    *earlier, last = (step for _, step in estimator.steps)
    inner, last = pipeline_steps(last)
    return [step for step in earlier if hasattr(step, "transform")] + inner, last


def has_steps(estimator: Any) -> bool:
    """Say whether it is a Pipeline that does anything to the rows before its end."""
    if not isinstance(estimator, Pipeline):
        return False
    *earlier, last = (step for _, step in estimator.steps)
    return any(hasattr(step, "fit") for step in earlier) or has_steps(last)


def predicts(estimator: Any) -> bool:
    # The class is asked too, since an unfitted stack hides the method.
    final = final_step(estimator)
    return hasattr(final, "predict") or hasattr(type(final), "predict")
