"""Work out ``class_weight`` from all rows, since a sample favours the rare classes."""

from contextlib import suppress
from typing import Any

import numpy as np

from .._input import Classes
from .._warnings import warn
from ._adapters import adapter_of
from ._large_weights import SKLEARN_VERSION
from ._traversal import Part, walk


def fix_class_weights(template: Any, classes: Classes) -> None:
    """Replace each "balanced" inside a clone by the numbers that it means."""
    for part in walk(template):
        own = part.estimator
        if not is_balanced(own):
            continue
        if (keys := _keys(part, classes.labels)) is not None:
            pairs = zip(keys, balancing_weights(own, classes), strict=True)
            own.class_weight = {key: weight for some, weight in pairs for key in some}
        # The sample's weights add up to about those of all rows, but its counts do not.
        elif not _adds_weights(own):
            warn(
                f'class_weight="{own.class_weight}" of {type(own).__name__} cannot be '
                "worked out from all rows here, and the sample has other counts. Write "
                "OneVsRestClassifier(LewisClassifier(estimator)) in that order, or use "
                "labels that are numbers."
            )


def balancing_weights(estimator: Any, classes: Classes) -> tuple[float, ...]:
    return classes.balancing_weights(by_count=not _adds_weights(estimator))


def is_balanced(estimator: Any) -> bool:
    setting = getattr(estimator, "class_weight", None)
    return isinstance(setting, str) and setting in ("balanced", "balanced_subsample")


def label_keys(labels: np.ndarray) -> list[list[Any]] | None:
    """Return each label's possible keys in ``class_weight``, or None if none serve."""
    keys = [[label] for label in labels.tolist()]
    for own in keys:
        with suppress(ValueError):  # Some versions read text such as "01" as a number.
            own += [int(own[0])] if isinstance(own[0], str) else []
    are_distinct = len({own[-1] for own in keys}) == len(keys)
    return keys if are_distinct and labels.dtype.kind not in "mM" else None


def _keys(part: Part, labels: np.ndarray) -> list[list[Any]] | None:
    forms = {adapter_of(one).passes_classes for one in (*part.around, part.estimator)}
    if "pairs" in forms:  # Each two-class problem has its own class counts.
        return None
    return label_keys(np.arange(len(labels)) if "numbers" in forms else labels)


def _adds_weights(estimator: Any) -> bool:
    first = adapter_of(estimator).balances_weights_from
    return first is not None and first <= SKLEARN_VERSION
