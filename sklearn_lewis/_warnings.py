"""Warnings that point at the user's line, however deep they arise."""

import inspect
import warnings

from sklearn.exceptions import ConvergenceWarning

_INNER_MODULES = ("sklearn_lewis.", "sklearn.callback.")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning from the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_INNER_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_unconverged(message: str) -> None:
    """Issue a ``ConvergenceWarning``."""
    warn(message, ConvergenceWarning)
