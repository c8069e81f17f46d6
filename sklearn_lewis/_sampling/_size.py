"""How many rows or groups to draw."""

import math

import numpy as np

from .._input import Data
from .._rows import Table, reduce_values
from .._warnings import warn

# The rows per unit of rank with n_samples="auto". The excess loss is about rank / size,
# so 0.2% at most here.
ROWS_PER_RANK = 500
# Refits of a smooth loss converge from far fewer rows. Its "lean" sample is capped at
# the largest of: a fixed size, a multiple of the rank, and the share of all rows whose
# fit costs as much as a pass.
_LEAN_SIZE, _LEAN_ROWS_PER_RANK, _LEAN_SHARE = 25_000, 50, 1 / 16
# The fewest groups per unit of rank. Many rows of a few groups are too much alike.
_GROUPS_PER_RANK = 50
# The fewest rows and groups per coefficient. They matter from about six classes on.
_ROWS_PER_COEFFICIENT = {False: 100, True: 30}  # By whether the sample is lean.
_GROUPS_PER_COEFFICIENT = 20

# The size over the rank below which the Lewis weights must be precise, to tell which
# rows must be in the sample.
_ROOMY_SAMPLE = 6
_PRECISE_TOL = 1e-6

_RANK = "the rank of the table"


def count_coefficients(rank: int, table: Data) -> int:
    """Return the number of free coefficients in a linear model of these rows."""
    return max(rank, 1) * (1 if table.classes is None else len(table.classes) - 1)


def sample_size(
    n_samples: int | float | None, rank: int, table: Data, *, is_lean: bool = False
) -> int:
    """Return the number of rows, or of groups, to draw."""
    n_units = table.n_units
    if n_samples is None:
        n_coefs = count_coefficients(rank, table)
        n_rows = ROWS_PER_RANK * max(rank, 1)
        if is_lean:
            needed = _LEAN_ROWS_PER_RANK * rank, int(_LEAN_SHARE * table.n_rows)
            n_rows = min(n_rows, max(_LEAN_SIZE, *needed))
        if n_coefs > rank:
            n_rows = max(n_rows, _ROWS_PER_COEFFICIENT[is_lean] * n_coefs)
        n_groups = max(_GROUPS_PER_RANK * rank, _GROUPS_PER_COEFFICIENT * n_coefs)
        size = max(math.ceil(n_rows * n_units / table.n_rows), n_groups)
    else:
        size = _asked_size(n_samples, table)
    n_classes = 1 if table.classes is None else len(table.classes)
    return min(max(size, rank, n_classes), n_units)


def warn_if_raised(
    n_samples: int | float | None,
    size: int,
    rank: int,
    table: Table,
    alpha: float | None = None,
) -> None:
    """Warn if a sample must be larger than the user has asked for.

    ``alpha`` is None if the caller has no such parameter.
    """
    if n_samples is None or size <= _asked_size(n_samples, table):
        return
    units = "groups" if table.has_groups else "rows"
    needed, cure = _RANK if size <= max(rank, 1) else "the number of classes", ""
    if alpha:
        needed = f"the effective dimension at alpha={alpha:g}"
    if alpha is not None:
        cure = " For a smaller sample, raise alpha, which ignores weak directions."
    warn_of_raised_size(n_samples, size, units, needed, cure)


def warn_of_raised_size(
    n_samples: int | float,
    size: int,
    units: str = "rows",
    needed: str = _RANK,
    cure: str = "",
) -> None:
    warn(
        f"n_samples={n_samples} is below {needed}, so the sample has {size:,} {units}. "
        f'Write n_samples={size} or more, or n_samples="auto" for a size that gives a '
        f"good fit.{cure}"
    )


def warn_of_no_top_ups(n_top_ups: int, fewest: int) -> None:
    warn(
        f"n_top_ups={n_top_ups} has no effect, because the sample is too small to be "
        f'topped up. Write n_samples={fewest} or more, or n_samples="auto".'
    )


def _asked_size(n_samples: int | float, table: Table) -> int:
    return (
        round(n_samples * table.n_units) if isinstance(n_samples, float) else n_samples
    )


def weights_tol(tol: float, n_samples: int | float | None, table: Data) -> float:
    """Tighten ``tol`` if the sample may be barely larger than the rank."""
    most_rank = table.X.shape[1] + 2
    is_roomy = sample_size(n_samples, most_rank, table) >= _ROOMY_SAMPLE * most_rank
    return tol if is_roomy else min(tol, _PRECISE_TOL)


def count_eligible(table: Table) -> int:
    """Count the rows, or the groups, that have a positive sample weight."""
    if table.has_groups:
        return int(np.count_nonzero(table.group_sizes(positive_only=True)))
    if table.sample_weight is None:
        return table.n_rows
    return reduce_values(lambda _, w: int(np.sum(w > 0)), table.sample_weight)
