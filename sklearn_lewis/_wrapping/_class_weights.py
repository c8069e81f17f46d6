"""Work out ``class_weight`` from all rows, since a sample favours the rare classes."""

import inspect
from typing import Any

from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.svm import LinearSVC
from sklearn.utils.class_weight import compute_class_weight

from .._sampling import Classes
from ._parts import final_step, parts_of

# From scikit-learn 1.7, "balanced" counts the sample weights for these estimators.
_COUNTS_WEIGHTS = "sample_weight" in inspect.signature(compute_class_weight).parameters
_WEIGHT_AWARE = (LogisticRegression, LogisticRegressionCV, LinearSVC)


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
    is_weighted = _COUNTS_WEIGHTS and isinstance(estimator, _WEIGHT_AWARE)
    sizes = classes.totals if is_weighted else classes.counts
    keys = classes.labels.tolist()
    if isinstance(estimator, HistGradientBoostingClassifier):  # It numbers them first.
        keys = list(range(len(classes)))
    return dict(zip(keys, (sizes.mean() / sizes).tolist(), strict=True))
