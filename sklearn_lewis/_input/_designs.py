"""Checks of the arguments that only the design functions have."""

from numbers import Integral
from typing import Any

import numpy as np

from .._types import Indices, Matrix, Vector
from ._arrays import check_length, refuse_masked
from ._calls import check_vector
from ._data import Data
from ._frames import is_frame
from ._labels import locate_labels
from ._parameters import check_count, check_real
from ._partitions import in_memory


def _describe_units(data: Data) -> tuple[int, str]:
    return data.n_units, "groups" if data.has_groups else "rows"


def check_n_jobs(n_jobs: Any) -> int | None:
    """Return a number of jobs that joblib accepts."""
    if n_jobs is None:
        return None
    message = (
        "n_jobs must be None, a number of jobs, or -1 for all cores, got "
        f"n_jobs={n_jobs!r}."
    )
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral):
        raise TypeError(message)
    if n_jobs == 0:
        raise ValueError(message)
    return int(n_jobs)


def _as_list(values: Any, name: str, example: str) -> list[Any]:
    (values,) = in_memory(**{name: values})
    refuse_masked(values, name)
    if isinstance(values, str) or not np.iterable(values):
        raise TypeError(
            f"{name} must be a sequence, such as {example}, got {name}={values!r}."
        )
    return values.tolist() if isinstance(values, np.ndarray) else list(values)


def check_ps(ps: Any) -> Vector:
    """Return at least one ``p``, each from 2 to infinity."""
    example = "[2, 4, 16, numpy.inf]"
    listed = _as_list(ps, "ps", example)
    values = np.array([check_real(p, f"ps[{i}]") for i, p in enumerate(listed)])
    if not len(values) or values.min() < 2:
        found = f"{values.min():g}" if len(values) else "none"
        raise ValueError(
            f"ps must hold values of at least 2, such as {example}, got {found}."
        )
    return values


def _as_counts(values: Any, name: str, example: str) -> list[int]:
    listed = enumerate(_as_list(values, name, example))
    return [check_count(value, f"{name}[{i}]", minimum=0) for i, value in listed]


def check_n_failed(n_failed: Any, data: Data) -> Indices:
    """Return at least one number of failures, none above the number of units."""
    n_units, units = _describe_units(data)
    counts = _as_counts(n_failed, "n_failed", "[0, 1, 2]")
    if not counts or max(counts) > n_units:
        raise ValueError(
            f"n_failed must hold counts from 0 to the {n_units:,} {units} of X, got "
            f"{max(counts, default='none')}."
        )
    return np.array(counts)


def check_fixed(fixed: Any, data: Data, n_runs: int, replace: bool) -> Indices:
    """Return how often each unit has been run already."""
    n_units, units = _describe_units(data)
    if is_frame(fixed) or getattr(fixed, "ndim", 1) > 1:
        raise TypeError(
            "fixed must hold the positions of runs in X, not a table of them. Pass a "
            "list such as [0, 5], or for rows of a pandas X their .index. Runs that "
            "are not among the candidates must be appended to X first."
        )
    if data.group_labels is None:
        fixed = locate_labels(fixed, data.frame, "fixed")
    positions = [] if fixed is None else _as_counts(fixed, "fixed", "[0, 5]")
    if positions and max(positions) >= n_units:
        hint = " A group's position is that of its label in numpy.unique(groups)."
        raise ValueError(
            f"fixed must hold positions among the {n_units:,} {units} of X, got "
            f"{max(positions)}.{hint if units == 'groups' else ''}"
        )
    if len(positions) > n_runs:
        raise ValueError(
            f"fixed has {len(positions)} runs, more than n_runs={n_runs}. n_runs "
            "counts the fixed runs too: raise it."
        )
    counts = np.bincount(np.array(positions, dtype=np.intp), minlength=n_units)
    if not replace and counts.max() > 1:
        raise ValueError(
            f"fixed repeats position {counts.argmax()}, but replace=False. Use "
            "replace=True, or list it once."
        )
    if not replace and n_runs > n_units:
        raise ValueError(
            f"n_runs={n_runs} is more than the {n_units:,} {units} of X. Use "
            "replace=True, or fewer runs."
        )
    return counts


def check_allocations(allocations: Any, data: Data) -> Matrix:
    """Return one row of non-negative shares per design."""
    n_units, units = _describe_units(data)
    if hasattr(allocations, "columns"):  # Iterating over a frame gives its columns.
        allocations = np.asarray(allocations)
    listed = _as_list(allocations, "allocations", "path.allocations")
    if not listed or not all(map(np.iterable, listed)):
        raise ValueError(
            "allocations must hold one allocation per design, such as "
            "path.allocations, or [design.allocation] for a single design."
        )
    checked = []
    for i, values in enumerate(listed):
        shares = check_vector(values, f"allocations[{i}]")
        if len(shares) != n_units:
            raise ValueError(
                f"allocations[{i}] has {len(shares):,} entries and X has {n_units:,} "
                f"{units}. Pass the X and the groups that the designs were made for."
            )
        if shares.min() < 0 or not shares.any():
            raise ValueError(
                f"allocations[{i}] must be non-negative and not all zero, got a "
                f"smallest entry of {shares.min():g}. Use 0 for unused {units} only."
            )
        checked.append(shares)
    return np.array(checked)


def check_tilt(tilt: Any, data: Data) -> Vector:
    """Return one non-negative factor per row."""
    values = check_vector(tilt, "tilt")
    check_length("tilt", len(values), data.n_rows)
    if values.min() < 0:
        raise ValueError(
            f"tilt must not be negative, got {values.min():g} in row "
            f"{values.argmin()}. Use 0 to leave a row out."
        )
    return values
