"""Warnings: aimed at the user's line, and held back while a fit may be discarded."""

import inspect
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from sklearn.exceptions import ConvergenceWarning

_INNER_MODULES = ("sklearn_lewis.", "sklearn.callback.")

# What a poor sample can cause: no convergence, an overflow, or a singular matrix.
_CATEGORIES = (ConvergenceWarning, RuntimeWarning)

_THREAD = threading.local()


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning from the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_INNER_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_unconverged(message: str) -> None:
    """Issue a ``ConvergenceWarning``."""
    warn(message, ConvergenceWarning)


class HeldWarning(NamedTuple):
    message: Warning
    filename: str
    lineno: int


class _WhileHolding(type):
    def __subclasscheck__(cls, category: type) -> bool:
        is_holding = getattr(_THREAD, "held", None) is not None
        return is_holding and issubclass(category, _CATEGORIES)


class _ToHold(Warning, metaclass=_WhileHolding):
    """Matches the categories that this thread is holding, if it is holding any."""


@dataclass(frozen=True)
class _Handler:
    show: Callable[..., None]

    def __call__(
        self,
        message: Any,
        category: type,
        filename: str,
        lineno: int,
        *rest: Any,
        **named: Any,
    ) -> None:
        if issubclass(category, _ToHold):
            _THREAD.held.append(HeldWarning(message, filename, lineno))
        else:
            self.show(message, category, filename, lineno, *rest, **named)


@contextmanager
def holding_warnings() -> Iterator[list[HeldWarning]]:
    """Collect this thread's warnings about a fit, in place of showing them.

    ``warnings.catch_warnings(record=True)`` would not do. It changes the whole process,
    so fits in several threads could restore each other's state, and all later warnings
    would go to a list that nobody reads. The filter and the handler here act only in a
    thread that is holding warnings, and so are harmless wherever they are left.
    """
    outer, _THREAD.held = getattr(_THREAD, "held", None), []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", _ToHold)
            if not isinstance(warnings.showwarning, _Handler):
                warnings.showwarning = _Handler(warnings.showwarning)
            yield _THREAD.held
    finally:
        _THREAD.held = outer


def release_warnings(held: Sequence[HeldWarning]) -> None:
    """Issue each warning once, from its own module, so that filters on that apply."""
    distinct = {(str(one.message), one.filename, one.lineno): one for one in held}
    for message, filename, lineno in distinct.values():
        module = _module_name(filename)
        warnings.warn_explicit(message, type(message), filename, lineno, module)


def _module_name(filename: str) -> str:
    for name, module in list(sys.modules.items()):
        if getattr(module, "__dict__", {}).get("__file__") == filename:
            return name
    return filename
