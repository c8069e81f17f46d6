"""The combinations of columns that are zero in every row."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._types import Matrix

# A column with a smaller part in a combination is there by rounding. Left in, that part
# could be the largest once the columns are back in their own units.
_LEAST_PART = 1e-9

_RIDGE = 1e-13


def without_traces(vectors: Matrix, norms: Matrix) -> Any:
    """Return combinations of columns of these norms, as the columns of a CSC matrix."""
    parts = np.abs(vectors) * norms[:, None]
    vectors = np.where(parts > _LEAST_PART * parts.max(axis=0), vectors, 0)
    return sparse.csc_array(vectors / np.abs(vectors).max(axis=0))


class NullSpace:
    """Found only when asked for, since the weights never need it."""

    def __init__(self, find: Callable[[], Iterator[Any]] | None = None) -> None:
        self._find = find

    def __reduce__(self) -> tuple[Any, ...]:
        return NullSpace, ()  # Tasks capture a basis, but never move coefficients.

    @cached_property
    def vectors(self) -> Any:
        """One combination per column of a CSC matrix, or None if there is none."""
        blocks = list(self._find()) if self._find else []
        return sparse.csc_array(sparse.hstack(blocks, "csc")) if blocks else None

    @cached_property
    def _upper(self) -> Matrix:
        gram = (self.vectors.T @ self.vectors).toarray()
        return lapack.dpotrf(gram + len(gram) * _RIDGE * np.diag(gram.diagonal()))[0]

    def removed_from(self, coef: Matrix) -> Matrix:
        """Return the shortest coefficients with the same fit.

        With all dummies beside an intercept, a level that was never seen is then
        predicted as about the mean level, and not as zero.
        """
        if self.vectors is None:
            return coef
        return (
            coef - self.vectors @ lapack.dpotrs(self._upper, self.vectors.T @ coef)[0]
        )
