"""Work out ``class_weight`` from all rows, since a sample favours the rare classes."""

from contextlib import suppress
from typing import Any

import numpy as np

from .._input import Classes
from .._warnings import warn
from ._adapters import adapter_of
from ._large_weights import SKLEARN_VERSION
from ._traversal import Part, final_step, grids_of, walk


def fix_class_weights(template: Any, classes: Classes) -> None:
    """Replace each "balanced" inside a clone by the numbers that it means."""
    for part in walk(template):
        own, keys = part.estimator, _keys(part, classes.labels)
        if hasattr(own, "class_weight"):
            own.class_weight = _as_numbers(own.class_weight, own, classes, keys)
        for grid in grids_of(own):
            for name in [name for name in grid if name.endswith("class_weight")]:
                grid[name] = [
                    _as_numbers(one, final_step(own), classes, keys)
                    for one in grid[name]
                ]


def _keys(part: Part, labels: np.ndarray) -> list[list[Any]] | None:
    """Return the keys under which scikit-learn may look each label up, if it can."""
    forms = {adapter_of(one).passes_classes for one in (*part.around, part.estimator)}
    if "pairs" in forms or labels.dtype.kind in "mM":  # Each pair has its own counts.
        return None
    if "numbers" in forms:
        return [[number] for number in range(len(labels))]
    keys = [[label] for label in labels.tolist()]
    for own in keys:
        with suppress(ValueError):  # Some versions read text such as "10" as a number.
            own += [int(own[0])] if isinstance(own[0], str) else []
    return keys


def _as_numbers(
    setting: Any, estimator: Any, classes: Classes, keys: list[list[Any]] | None
) -> Any:
    if not (isinstance(setting, str) and setting in ("balanced", "balanced_subsample")):
        return setting
    if keys is None:
        # The sample's weights add up to about those of all rows, but its counts do not.
        if not _adds_weights(estimator):
            warn(
                f'class_weight="{setting}" of {type(estimator).__name__} cannot be '
                "worked out from all rows here, and the sample has other counts. Write "
                "OneVsRestClassifier(LewisClassifier(estimator)) in that order, or use "
                "labels that are numbers or text."
            )
        return setting
    sizes = classes.totals if _adds_weights(estimator) else classes.counts
    pairs = zip(keys, (sizes.mean() / sizes).tolist(), strict=True)
    return {key: weight for own, weight in pairs for key in own}


def _adds_weights(estimator: Any) -> bool:
    first = adapter_of(estimator).balances_weights_from
    return first is not None and first <= SKLEARN_VERSION
