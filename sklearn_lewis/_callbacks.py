"""Report a fit to scikit-learn's callbacks, which it has from version 1.9."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, TypeVar

import sklearn

from ._input import check_verbose
from ._progress import Progress
from ._types import Vector

Method = TypeVar("Method")

try:
    import sklearn.callback
except ImportError:
    _HAS_CALLBACKS = False
else:
    _HAS_CALLBACKS = True

if _HAS_CALLBACKS and not TYPE_CHECKING:
    CallbackMixin = sklearn.callback.CallbackSupportMixin
    with_callbacks = sklearn.callback.with_callbacks
else:

    class CallbackMixin:
        """Stands in for scikit-learn's mixin."""

    def with_callbacks(method: Method) -> Method:
        return method


class FitProgress(Progress):
    """The progress of a ``fit``, as one task per pass and per wrapped fit."""

    context: Any = None  # None if scikit-learn has no callbacks.
    task: dict[str, Any]
    # Turns a solver's coefficients into the attributes of a fitted estimator.
    attributes: Callable[[Vector], dict[str, Any]] | None = None
    ends_fitted = True  # Whether the estimator can predict once the fit has ended.
    _open_pass: Any = None

    def begin(self) -> None:
        if self.context is not None and self._open_pass is None:
            self._open_pass = self.context.subcontext(task_name="pass")
            self._open_pass.call_on_fit_task_begin(**self.task)

    def end(self, n_iter: int, bound: float, coef: Vector | None = None) -> bool:
        if self.attributes is None or coef is None:
            self.end_task()
        else:
            self.end_task(self.attributes(coef))
        return super().end(n_iter, bound)

    def end_task(self, attributes: dict[str, Any] | None = None) -> None:
        """End the task of the pass, if one is open."""
        ended, self._open_pass = self._open_pass, None
        if ended is not None:
            self.was_stopped |= ended.call_on_fit_task_end(
                **self.task, reconstruction_attributes=attributes
            )

    @contextmanager
    def wrapped_fit(self, wrapped: Any) -> Iterator[None]:
        """Surround the fit of a wrapped estimator, and lend it the callbacks."""
        if self.context is None:
            yield
            return
        self.end_task()
        context = self.context.subcontext(task_name="fit-sample")
        # Lending them to an estimator that has none would only bring a warning.
        takes_them = hasattr(wrapped, "set_callbacks")
        with (
            context.propagate_callback_context(wrapped) if takes_them else nullcontext()
        ):
            context.call_on_fit_task_begin(**self.task)
            yield
            self.was_stopped = context.call_on_fit_task_end(**self.task)


@contextmanager
def fit_progress(
    estimator: Any, X: Any, y: Any, sample_weight: Any, groups: Any
) -> Iterator[FitProgress]:
    """Report a ``fit`` that is decorated by `with_callbacks`."""
    is_verbose = check_verbose(getattr(estimator, "verbose", 0))
    name = type(estimator).__name__ if is_verbose else None
    progress = FitProgress(name)
    if not _HAS_CALLBACKS:
        yield progress
        return
    callbacks = getattr(estimator, "_skl_callbacks", ())
    progress.wants_fits = bool(callbacks)
    if any(isinstance(one, sklearn.callback.ScoringMonitor) for one in callbacks):
        groups = None  # It hands all metadata to scorers, which take none.
    metadata = {"sample_weight": sample_weight, "groups": groups}
    given = {key: value for key, value in metadata.items() if value is not None}
    progress.task = {"estimator": estimator, "X": X, "y": y, "metadata": given or None}
    # Despite its underscore, this is the documented way in for other libraries.
    progress.context = estimator._init_callback_context(max_subtasks=None)
    progress.context.call_on_fit_task_begin(**progress.task)
    yield progress
    progress.end_task()
    attributes: Any = {} if progress.ends_fitted else None
    progress.context.call_on_fit_task_end(
        **progress.task, reconstruction_attributes=attributes
    )
