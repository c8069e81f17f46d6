"""Notice when a Dask partition comes with its rows in a new order."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._draw import fixed_uniform
from .._types import Matrix
from ._partitions import PERSIST

# The change in a checksum, relative to a column's size, that is put down to rounding. A
# coarser type gets ten roundings. Swapping two rows does far more.
_TOLERANCE = 1e-9


class Checksums(NamedTuple):
    """Per column: the plain sum, a sum that depends on the order, and their noise."""

    n_rows: int
    plain: Matrix
    ordered: Matrix
    noise: Matrix

    @classmethod
    def of(cls, values: Any) -> "Checksums":
        """Add up a finite vector or matrix."""
        n_rows = values.shape[0]
        precision = np.finfo(values.dtype if values.dtype.kind == "f" else float).eps
        mean = np.full(n_rows, 1 / max(n_rows, 1))  # Sums themselves could overflow.
        size = abs(values).T @ mean / np.sqrt(max(n_rows, 1))
        noise = max(_TOLERANCE, 10 * float(precision)) * size
        return cls(n_rows, values.T @ mean, _ordered_sums(values), noise)

    def verify(self, values: Any, name: str) -> None:
        """Refuse values that are not those that were added up."""
        if values.shape[0] != self.n_rows or np.any(
            np.abs(_ordered_sums(values) - self.ordered) > self.noise
        ):
            raise changed_rows(name)


def _ordered_sums(values: Any) -> Matrix:
    n_rows = values.shape[0]
    return values.T @ ((fixed_uniform(0, n_rows) - 0.5) / max(n_rows, 1))


def changed_rows(name: str) -> ValueError:
    """Return the error for rows that do not stay as they were."""
    return ValueError(
        f"The rows of {name} changed from one pass to the next, as they can after a "
        f"shuffle, a sort, a merge or a random draw. {PERSIST}"
    )


def reordered_index(name: str) -> ValueError:
    """Return the error for an argument whose labels are not in the order of X's."""
    return ValueError(
        f"{name} has the index of X in another order, and rows are matched by "
        f"position. {PERSIST}"
    )


def numbers_in(block: Any) -> tuple[Any, list[Any]]:
    """Return the finite numbers of a partition of any kind, and their column names."""
    if sparse.issparse(block):
        return block, []
    names = []
    if hasattr(block, "iloc"):
        frame = block.to_frame() if block.ndim == 1 else block
        frame = frame.select_dtypes(["number", "bool"], exclude="timedelta")
        block, names = frame.to_numpy(np.float64, na_value=np.nan), list(frame.columns)
    values = np.ma.filled(block, 0) if np.ma.isMaskedArray(block) else np.asarray(block)
    if values.dtype.kind not in "biuf":
        return np.empty((len(values), 0)), []
    return np.nan_to_num(values, posinf=0, neginf=0), names


def by_column(partitions: Iterable[tuple[list[Any], Checksums]]) -> dict[Any, Matrix]:
    """Return the checksums of all partitions, for each column that they all name."""
    first, *others = (
        dict(zip(names, np.column_stack(sums[1:]), strict=True)) if names else {}
        for names, sums in partitions
    )
    shared = set(first).intersection(*others)
    return {name: np.array([own[name] for own in (first, *others)]) for name in shared}


def is_reordered(old: Matrix, new: Matrix) -> bool:
    """Say whether two entries of `by_column` show the same values in two orders."""
    if old.shape != new.shape:
        return False
    differs = np.abs(old - new)[:, :2] > old[:, 2:]
    return bool(differs[:, 1].any() and not differs[:, 0].any())


def index_hashes(block: Any) -> tuple[int, int] | None:
    """Hash a pandas index as a set, and as a sequence."""
    if not hasattr(block, "iloc"):
        return None
    from pandas.util import hash_pandas_object

    hashes = hash_pandas_object(block.index).to_numpy()
    return int(hashes.sum()), int(hashes @ np.arange(len(hashes), dtype=np.uint64))
