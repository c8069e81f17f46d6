"""The fitted state of estimators and results: setting it, and storing it."""

from collections import ChainMap
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._rows import borrowed_threads, is_dask
from ._sampling import Importance
from ._types import Matrix
from ._warnings import warn


def check_coefficients(coef: Matrix) -> Matrix:
    """Refuse a fit that overflowed."""
    if not np.isfinite(coef).all():
        raise ValueError(
            "The coefficients are beyond the range of a float. Rescale X or y."
        )
    return coef


def weights_attributes(importance: Importance) -> dict[str, Any]:
    """Return the fitted attributes that describe the Lewis weights."""
    data = importance.data
    with borrowed_threads():
        bounds = importance.sensitivity_bounds()
    return {
        "weights_": data.partitioned(importance.lewis_weights),
        "sensitivity_bounds_": data.partitioned(bounds),
        "error_bound_": importance.solution.iterate.error_bound,
        "n_iter_": importance.solution.n_iter,
        "rank_": importance.rank,
        "groups_": data.group_labels,
    }


class LazyStateMixin:
    """An estimator that may hold Dask arrays, which a pickle must not."""

    def __getstate__(self) -> dict[str, Any]:
        return storable(self, super().__getstate__())


def storable(owner: object, state: Any) -> dict[str, Any]:
    """Compute the lazy attributes, which refer to the data and to private code.

    Those that can no longer be computed become None, with a warning.
    """
    computed, lost = {}, {}
    # One at a time: Dask 2025.1 hangs on a lost array that comes with a sound one.
    for name in (name for name, value in state.items() if is_dask(value)):
        try:
            computed[name] = state[name].compute()
        # A closed cluster or a lost file can raise anything.
        except Exception as error:
            computed[name], lost[name] = None, type(error).__name__
    if lost:
        warn(
            f"{type(owner).__name__} is stored without {' and '.join(lost)}, which are "
            f"lazy and can no longer be computed ({max(lost.values())}). They will be "
            "None, and all else is stored. To keep them, store it while the data and "
            "its cluster are there."
        )
    return state | computed


def store_fit(
    estimator: object,
    *parts: dict[str, Any],
    outdated: Sequence[str] = (),
    **attributes: Any,
) -> None:
    """Set the attributes of a fit all at once, so that a failed fit changes none.

    ``outdated`` names those that an earlier fit may have set, and this one may not.
    """
    for name in ("feature_names_in_", "_levels", *outdated):
        estimator.__dict__.pop(name, None)
    estimator.__dict__.update(ChainMap(*parts), **attributes)
