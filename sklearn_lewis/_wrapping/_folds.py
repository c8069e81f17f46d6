"""Make the ``cv`` of a wrapped search, selector or stack mean the same on a sample.

Folds that hold positions in the table are mapped to positions in the sample. A splitter
that needs groups gets those of the sample.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import PredefinedSplit, TimeSeriesSplit
from sklearn.utils.metadata_routing import get_routing_for_object

from .._types import Indices
from ._traversal import parts_of, walk

_Folds = list[tuple[Indices, Indices]]


def check_folds(estimator: Any) -> None:
    """Refuse a ``cv`` that cannot be mapped to a sample, before any data is read."""
    for part in walk(estimator):
        cv, name = getattr(part.estimator, "cv", None), type(part.estimator).__name__
        if isinstance(cv, Iterator):
            raise ValueError(
                f"The cv of {name} is a generator, which can be read only once. Pass "
                "list(cv), or the splitter itself."
            )
        if _holds_positions(cv) and not part.gets_all_rows:
            raise ValueError(
                f"The cv of {name} holds positions of rows, but {name} gets only a "
                "part of the sample from the estimator around it. Use a splitter such "
                "as KFold or GroupKFold."
            )


def fit_folds_to_sample(
    estimator: Any,
    copies: Callable[[], tuple[Any, np.ndarray]],
    positions: Indices,
    n_rows: int,
    groups: np.ndarray | None,
) -> bool:
    """Set the folds in a clone. Return whether a splitter still needs ``groups``.

    That is one inside another that splits, whose rows only metadata routing can follow.
    """
    for part in (own.estimator for own in walk(estimator) if own.gets_all_rows):
        cv = getattr(part, "cv", None)
        if _holds_positions(cv) or _counts_rows(cv):
            part.cv = _mapped(part, positions, n_rows)
        elif groups is not None and _may_use_groups(cv):
            part.cv = list(part.cv.split(*copies(), groups))
    return groups is not None and has_group_splitter(estimator)


def has_group_splitter(estimator: Any) -> bool:
    return any(
        _asks_for_groups(getattr(part, "cv", None)) for part in parts_of(estimator)
    )


def _holds_positions(cv: Any) -> bool:
    is_list = isinstance(cv, Iterable) and not isinstance(cv, str)
    return isinstance(cv, PredefinedSplit) or (is_list and not hasattr(cv, "split"))


def _counts_rows(cv: Any) -> bool:
    return isinstance(cv, TimeSeriesSplit) and bool(
        cv.gap or cv.test_size or cv.max_train_size
    )


def _asks_for_groups(cv: Any) -> bool:
    is_splitter = hasattr(cv, "get_n_splits")
    return is_splitter and bool(
        get_routing_for_object(cv).consumes("split", ["groups"])
    )


def _may_use_groups(cv: Any) -> bool:
    """scikit-learn's own splitters say whether they do. Others are given them."""
    is_foreign = not type(cv).__module__.startswith("sklearn.")
    return _asks_for_groups(cv) or (is_foreign and hasattr(cv, "get_n_splits"))


def _mapped(part: Any, positions: Indices, n_rows: int) -> _Folds:
    """Return the folds of all rows, as positions among the sampled ones."""
    cv, name = part.cv, type(part).__name__
    if isinstance(cv, PredefinedSplit) and len(cv.test_fold) != n_rows:
        raise ValueError(
            f"The cv of {name} has {len(cv.test_fold):,} rows, and X has {n_rows:,}. "
            "Give it one entry per row."
        )

    def sampled(rows: Any) -> Indices:
        is_chosen = np.zeros(n_rows, dtype=bool)
        try:
            is_chosen[np.asarray(rows)] = True
        except IndexError as error:
            raise ValueError(
                f"The cv of {name} must hold positions among the {n_rows:,} rows of X."
            ) from error
        if not len(found := np.flatnonzero(is_chosen[positions])):
            raise ValueError(
                f"A fold in the cv of {name} has no row in the sample. Raise "
                "n_samples, or use larger folds."
            )
        return found

    folds = cv.split(np.empty((n_rows, 0))) if hasattr(cv, "split") else cv
    return [(sampled(train), sampled(test)) for train, test in folds]
