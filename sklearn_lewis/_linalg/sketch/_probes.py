"""The probes, and what a solver of weights may ask of whatever finds them."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from ..._rows import Chunk, thin_product
from ..._types import Indices, Matrix, Values, Vector

# Rows of float32 are multiplied in that type if the relative error stays below
# _SINGLE_ROUNDING, and the columns' scales are within a factor of _SINGLE_RANGE of 1.
_SINGLE_ROUNDING = 1e-3
_SINGLE_RANGE = 1e15


@dataclass(frozen=True)
class Probes:
    """Directions such that ``|x @ matrix| ** 2`` estimates ``x' G^-1 x``."""

    matrix: Matrix
    scales: Vector  # Bring each weighted column near length 1. A zero column has 0.
    null: Matrix  # Random sums of the combinations of columns that were found zero.
    rank: int  # The rank of the weighted rows, or else an upper bound on it.
    is_rank_known: bool
    variance: float  # The approximate variance of the logarithm of an estimate.
    is_solved: bool = True  # False if an iteration was cut short.
    is_blinded: bool = False  # Whether a few huge rows have hidden the others.
    uncentred: Sequence[int] = ()  # Nearly constant columns, which may have been lost.
    # The columns of X that the arrays are about, if the others were left out as empty.
    features: Indices | None = None
    ridge_length: float = 0.0  # Of a row that has only a 1, in an empty column.

    is_precise = False

    def __call__(self, chunk: Chunk) -> Matrix:
        """Return the rows times the probes, with no copy of the rows."""
        n_features, matrix = chunk.X.shape[1], self.matrix
        if chunk.X.dtype == np.float32 and self._single is not None:
            matrix = self._single
        times = operator.matmul if sparse.issparse(chunk.X) else thin_product
        product = times(chunk.X, matrix[:n_features]).astype(np.float64, copy=False)
        if chunk.n_columns > n_features:
            product += chunk.added() @ self.matrix[n_features:]
        return product

    def on_all_columns(self, n_features: int) -> "Probes":
        """Put back the empty columns, in which only a ridge gives a row a length."""
        if self.features is None:
            return self
        n_added, n_probes = len(self.matrix) - len(self.features), self.matrix.shape[1]
        n_columns = n_features + n_added
        places = np.append(self.features, np.arange(n_features, n_columns))
        matrix = np.random.default_rng(0).standard_normal((n_columns, n_probes))
        matrix *= (
            self.ridge_length / np.sqrt(np.einsum("ij,ij->i", matrix, matrix))[:, None]
        )
        scales = np.full(n_columns, self.ridge_length)
        null = np.zeros((n_columns, self.null.shape[1]))
        matrix[places], scales[places], null[places] = (
            self.matrix,
            self.scales,
            self.null,
        )
        return replace(self, matrix=matrix, scales=scales, null=null, features=None)

    @cached_property
    def _single(self) -> Matrix | None:
        used = self.scales[self.scales > 0]
        if not np.all(np.abs(np.log(used)) < np.log(_SINGLE_RANGE)):
            return None
        lengths = np.sqrt(np.einsum("ij,ij->i", self.matrix, self.matrix))
        growth = np.linalg.norm(lengths[self.scales > 0] / used)
        is_safe = np.finfo(np.float32).eps * growth < _SINGLE_ROUNDING
        return self.matrix.astype(np.float32) if is_safe else None


class ProbeSolver(Protocol):
    """Finds probes for one table, again and again.

    Its random numbers stay the same. So the estimates change only as the factors do,
    and an iteration on them can settle.
    """

    def solve(
        self, factors: Values, root_alpha: float, may_go_on: Callable[[], bool]
    ) -> Probes:
        """Return the probes for a factor on each row, of at most 1.

        It asks ``may_go_on`` before each pass but the first.
        """
