"""Work out ``class_weight`` from all rows, since a sample favours the rare classes."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import sklearn
from sklearn.ensemble import (
    BaggingClassifier,
    ExtraTreesClassifier,
    HistGradientBoostingClassifier,
    RandomForestClassifier,
    StackingClassifier,
    VotingClassifier,
)
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.multiclass import (
    OneVsOneClassifier,
    OneVsRestClassifier,
    OutputCodeClassifier,
)
from sklearn.svm import LinearSVC

from .._sampling import Classes
from .._warnings import warn
from ._parts import children, final_step

# The version of scikit-learn from which "balanced" adds up the sample weights of each
# class. Before that, and for other estimators, it counts the rows.
_ADDS_WEIGHTS_FROM = {
    (1, 7): (LogisticRegression, LogisticRegressionCV, LinearSVC),
    (1, 9): (RandomForestClassifier, ExtraTreesClassifier),
}

# These fit on the numbers of the classes in place of their labels, and so do their
# parts.
_NUMBERING = (
    BaggingClassifier,
    HistGradientBoostingClassifier,
    StackingClassifier,
    VotingClassifier,
)

# These give their parts problems of two classes, each with counts of its own.
_SPLITTING = OneVsOneClassifier, OneVsRestClassifier, OutputCodeClassifier


def fix_class_weights(template: Any, classes: Classes) -> None:
    """Replace each "balanced" inside a clone by the numbers that it means."""
    _fix(template, classes, _keys(classes.labels))


def _keys(labels: np.ndarray) -> list[list[Any]] | None:
    """Return the keys under which scikit-learn may look each label up, if it can."""
    if labels.dtype.kind in "mM":
        return None
    keys = [[label] for label in labels.tolist()]
    for own in keys:
        with suppress(ValueError):  # Some versions read text such as "10" as a number.
            own += [int(own[0])] if isinstance(own[0], str) else []
    return keys


def _fix(part: Any, classes: Classes, keys: list[list[Any]] | None) -> None:
    if isinstance(part, _SPLITTING):
        keys = None
    elif keys is not None and isinstance(part, _NUMBERING):
        keys = [[number] for number in range(len(classes))]
    if hasattr(part, "class_weight"):
        part.class_weight = _as_numbers(part.class_weight, part, classes, keys)
    for attribute in ("param_grid", "param_distributions"):
        grids = getattr(part, attribute, [])
        for grid in [grids] if isinstance(grids, dict) else grids:
            for name in [name for name in grid if name.endswith("class_weight")]:
                last = final_step(part)
                grid[name] = [
                    _as_numbers(one, last, classes, keys) for one in grid[name]
                ]
    for child in children(part):
        _fix(child, classes, keys)


def _as_numbers(
    given: Any, estimator: Any, classes: Classes, keys: list[list[Any]] | None
) -> Any:
    if not (isinstance(given, str) and given in ("balanced", "balanced_subsample")):
        return given
    if keys is None:
        # The sample's weights add up to about those of all rows, but its counts do not.
        if not _adds_weights(estimator):
            warn(
                f'class_weight="{given}" of {type(estimator).__name__} cannot be '
                "worked out from all rows here, and the sample has other counts. Write "
                "OneVsRestClassifier(LewisClassifier(estimator)) in that order, or use "
                "labels that are numbers or text."
            )
        return given
    sizes = classes.totals if _adds_weights(estimator) else classes.counts
    pairs = zip(keys, (sizes.mean() / sizes).tolist(), strict=True)
    return {key: weight for own, weight in pairs for key in own}


def _adds_weights(estimator: Any) -> bool:
    version = tuple(map(int, re.findall(r"\d+", sklearn.__version__)[:2]))
    rules = _ADDS_WEIGHTS_FROM.items()
    return any(
        version >= first and isinstance(estimator, kinds) for first, kinds in rules
    )
