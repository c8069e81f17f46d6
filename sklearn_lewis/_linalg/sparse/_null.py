"""The combinations of columns that are zero in every row."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..._types import Indices, Matrix, Vector
from .._rounding import without_traces
from .._square import regularised_cholesky
from ._factor import SparseFactor, SparseGram, schur_complement

# The ridge on the null vectors' Gram matrix, per vector and relative to its diagonal.
# They may be nearly dependent.
_RIDGE = 1e-13


def pivots_of(gram: SparseGram, least: float) -> tuple[Indices, Vector]:
    """Order the columns after the levels by pivoted Cholesky.

    Also return each one's ``1 - R**2`` on those before it, as long as that is above
    ``least``. Any later column seems dependent.
    """
    norms = np.sqrt(gram.corner.diagonal())
    scales = np.where(norms > 0, 1 / norms, 0)
    scales[gram.unused] = 0
    schur = schur_complement(gram) * scales * scales[:, None]
    upper, pivots, rank, _ = lapack.dpstrf(schur, tol=least)
    rank *= schur.diagonal().max() > least  # LAPACK always takes one pivot.
    order = pivots.astype(np.intp) - 1 if rank else np.arange(len(norms))
    return order, upper.diagonal()[:rank] ** 2


def null_steps(factor: SparseFactor, chosen: Indices, amounts: Matrix) -> Matrix:
    """Return amounts of some unused columns, less their fit by the used ones."""
    steps = np.zeros((factor.n_levels + len(factor.scales), amounts.shape[1]))
    steps[factor.n_levels + chosen] = amounts
    return steps - factor.solve(factor.gram @ steps)


def flat_directions(gram: SparseGram, least: float) -> Matrix:
    """Return the null vectors of a Gram matrix that its unused columns do not give."""
    spare = flat = gram.unused[:0]
    if gram.corner.size:
        order, shares = pivots_of(gram, least)
        spare = order[len(shares) :]
        flat = np.setdiff1d(spare, gram.unused)
    if not len(flat):
        return np.empty((len(gram.diagonal()), 0))
    return null_steps(
        SparseFactor(replace(gram, unused=spare), 0.0), flat, np.eye(len(flat))
    )


def as_sparse_vectors(vectors: Matrix, norms: Vector) -> Any:
    """Return combinations of columns of these norms, as the columns of a CSC matrix."""
    vectors = without_traces(vectors, norms)
    return sparse.csc_array(vectors / np.abs(vectors).max(axis=0))


class NullSpace:
    """The null vectors, found only when asked for, since weights do not need them."""

    def __init__(
        self,
        find: Callable[[], Iterator[Any]] | None = None,
        intercept: int | None = None,  # Its position, if there is one.
    ) -> None:
        self._find, self._intercept = find, intercept

    def joined(self, vectors: Any) -> "NullSpace":
        """Return the space with the columns of a CSC matrix added."""
        find = self._find or tuple
        return NullSpace(lambda: itertools.chain(find(), [vectors]), self._intercept)

    def __reduce__(self) -> tuple[Any, ...]:
        return NullSpace, ()  # Tasks capture a basis, but never move coefficients.

    @cached_property
    def vectors(self) -> Any:
        """One combination per column of a CSC matrix, or None if there is none."""
        blocks = list(self._find()) if self._find else []
        return sparse.csc_array(sparse.hstack(blocks, "csc")) if blocks else None

    @cached_property
    def _slopes(self) -> Any:
        """The vectors as rows, without their entries for the intercept."""
        is_slope = np.arange(self.vectors.shape[0]) != self._intercept
        return self.vectors.T @ sparse.diags_array(1.0 * is_slope)

    @cached_property
    def _upper(self) -> Matrix:
        gram = (self._slopes @ self._slopes.T).toarray()
        return regularised_cholesky(gram, len(gram) * _RIDGE * gram.diagonal())

    def removed_from(self, coef: Matrix) -> Matrix:
        """Return the coefficients with the same fit and the shortest slopes.

        With all dummies beside an intercept, a level that was never seen is then
        predicted as the mean level.
        """
        if self.vectors is None:
            return coef
        return coef - self.vectors @ lapack.dpotrs(self._upper, self._slopes @ coef)[0]
