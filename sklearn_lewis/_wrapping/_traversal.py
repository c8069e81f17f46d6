"""The one walk through a nested estimator, and the way to the part that predicts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

from ._adapters import Adapter, adapter_of


@dataclass(frozen=True)
class Part:
    """An estimator at any depth, and where it stands."""

    estimator: Any
    around: tuple[Any, ...] = ()  # The estimators that hold it, from the outermost.
    steps: tuple[Any, ...] = ()  # Those that transform its rows first, in their order.
    # What an argument of the outermost ``fit`` needs before its name to get here, with
    # metadata routing off. None if there is no such way.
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
            parameters = hasattr(outer, "get_params") and outer.get_params(deep=False)
            for child in _estimators_in(parameters):
                prefix = self.prefix if child is _delegate(outer) else None
                yield replace(inside, estimator=child, prefix=prefix)
            return
        for name, step in outer.steps:
            if _is_estimator(step):
                prefix = None if self.prefix is None else f"{self.prefix}{name}__"
                yield replace(inside, estimator=step, steps=steps, prefix=prefix)
                steps += (step,) * hasattr(step, "transform")


def walk(estimator: Any) -> Iterator[Part]:
    """Yield this estimator and every one inside it, each before its own parts."""
    waiting = [Part(estimator)]
    while waiting:
        yield (part := waiting.pop())
        waiting += reversed(list(part.children()))


def parts_of(estimator: Any) -> list[Any]:
    """Return the estimators of the `walk`."""
    return [part.estimator for part in walk(estimator)]


def children(estimator: Any) -> list[Any]:
    """Return the estimators that this one holds directly."""
    return [part.estimator for part in Part(estimator).children()]


def _is_estimator(value: Any) -> bool:
    return hasattr(value, "fit") and not isinstance(value, type)


def _estimators_in(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple):
        for member in value.values() if isinstance(value, dict) else value:
            yield from _estimators_in(member)
    elif _is_estimator(value):
        yield value


def is_search(estimator: Any) -> bool:
    return all(hasattr(estimator, name) for name in ("estimator", "refit", "cv"))


def _delegate(estimator: Any) -> Any:
    """Return the estimator to which this one hands the arguments of ``fit``, if any."""
    if isinstance(estimator, TransformedTargetRegressor):
        return estimator.regressor
    return estimator.estimator if is_search(estimator) else None


def only_delegates(estimator: Any) -> bool:
    """Say whether it leaves the arguments of ``fit`` to its steps or its estimator."""
    return isinstance(estimator, Pipeline) or _delegate(estimator) is not None


def final_step(estimator: Any) -> Any:
    """Return the estimator that predicts, within Pipelines, searches and targets."""
    if isinstance(estimator, Pipeline):
        return final_step(estimator[-1])
    inner = _delegate(estimator)
    return estimator if inner is None else final_step(inner)


def pipeline_steps(estimator: Any) -> tuple[list[Any], Any]:
    """Return the steps of a Pipeline that transform, and the last.

    Unlike `final_step` it enters Pipelines alone, so the last step's loss is that of the
    whole. Any other estimator is its own last step.
    """
    if not isinstance(estimator, Pipeline):
        return [], estimator
    *earlier, last = (step for _, step in estimator.steps)
    inner, last = pipeline_steps(last)
    return [step for step in earlier if hasattr(step, "transform")] + inner, last


def predicts(estimator: Any) -> bool:
    # The class is asked too, since an unfitted stack hides the method.
    final = final_step(estimator)
    return hasattr(final, "predict") or hasattr(type(final), "predict")
