"""Progress of long runs: printed lines, and scikit-learn's callbacks if it has them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ._input import check_verbose
from ._types import Report, no_report


class _NoCallbacks:
    """Stands in for the mixin that scikit-learn has from version 1.9."""


if TYPE_CHECKING:
    CallbackMixin = _NoCallbacks
else:
    try:
        from sklearn.callback import CallbackSupportMixin as CallbackMixin
        from sklearn.callback import with_callbacks
    except ImportError:
        CallbackMixin = _NoCallbacks

        def with_callbacks(method: Any) -> Any:
            return method


if TYPE_CHECKING:
    from typing import TypeVar

    Method = TypeVar("Method")

    def with_callbacks(method: Method) -> Method: ...


def make_report(name: str, quantity: str, verbose: Any) -> Report:
    """Return a function that prints a line per pass if ``verbose`` is above 0."""
    if not check_verbose(verbose):
        return no_report

    def report(n_iter: int, bound: float) -> bool:
        print(f"[{name}] pass {n_iter}: {quantity} {bound:.1e}", flush=True)
        return False

    return report


@contextmanager
def fit_progress(estimator: Any, quantity: str, X: Any, y: Any) -> Iterator[Report]:
    """Report the passes of a ``fit`` that is decorated by `with_callbacks`."""
    show = make_report(type(estimator).__name__, quantity, estimator.verbose)
    if CallbackMixin is _NoCallbacks:
        yield show
        return
    # Despite its underscore, this is the documented way in for other libraries.
    context = estimator._init_callback_context(max_subtasks=None)
    task = {"estimator": estimator, "X": X, "y": y}

    def report(n_iter: int, bound: float) -> bool:
        show(n_iter, bound)
        one_pass = context.subcontext(task_name="pass").call_on_fit_task_begin(**task)
        return bool(one_pass.call_on_fit_task_end(**task))

    context.call_on_fit_task_begin(**task)
    yield report
    context.call_on_fit_task_end(**task, reconstruction_attributes={})
