"""Work out ``class_weight`` from all rows, since a sample favours the rare classes."""

import re
from typing import Any

import sklearn
from sklearn.ensemble import (
    ExtraTreesClassifier,
    HistGradientBoostingClassifier,
    RandomForestClassifier,
)
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.svm import LinearSVC

from .._sampling import Classes
from ._parts import final_step, parts_of

# The version of scikit-learn from which "balanced" adds up the sample weights of each
# class. Before that, and for other estimators, it counts the rows.
_ADDS_WEIGHTS_FROM = {
    (1, 7): (LogisticRegression, LogisticRegressionCV, LinearSVC),
    (1, 9): (RandomForestClassifier, ExtraTreesClassifier),
}


def fix_class_weights(template: Any, classes: Classes) -> None:
    """Replace each ``class_weight`` inside a clone by the numbers that it means."""
    for part in parts_of(template):
        if getattr(part, "class_weight", None) is not None:
            part.class_weight = _as_numbers(part.class_weight, part, classes)
        for name in ("param_grid", "param_distributions"):
            grids = getattr(part, name, [])
            for grid in [grids] if isinstance(grids, dict) else grids:
                _fix_candidates(grid, final_step(part), classes)


def _fix_candidates(grid: dict[str, Any], last: Any, classes: Classes) -> None:
    for name, values in grid.items():
        if name.split("__")[-1] == "class_weight":
            grid[name] = [
                value and _as_numbers(value, last, classes) for value in values
            ]


def _as_numbers(given: Any, estimator: Any, classes: Classes) -> Any:
    if not (isinstance(given, str) and given in ("balanced", "balanced_subsample")):
        return given
    sizes = classes.totals if _adds_weights(estimator) else classes.counts
    keys = classes.labels.tolist()
    if isinstance(estimator, HistGradientBoostingClassifier):  # It numbers them first.
        keys = list(range(len(classes)))
    return dict(zip(keys, (sizes.mean() / sizes).tolist(), strict=True))


def _adds_weights(estimator: Any) -> bool:
    version = tuple(map(int, re.findall(r"\d+", sklearn.__version__)[:2]))
    rules = _ADDS_WEIGHTS_FROM.items()
    return any(
        version >= first and isinstance(estimator, kinds) for first, kinds in rules
    )
