"""Large groups, each condensed to the Gram matrix of its rows of ``[Y, r]``.

The group loss depends on the rows through those matrices alone, so a solver can iterate
without reading a row. They only propose a fit. Its proof reads the rows themselves.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack

from .._linalg import Basis, DenseBasis, DenseBlock, DenseGram
from .._rows import Chunk, Gathered, GroupGrams, Rows
from .._types import ROUNDOFF, Indices, Matrix, Vector
from ._quadratics import Quadratics

# The largest size of the Gram matrices, over that of the rows, at which condensing
# pays. The minimax solver reads the rows less often than Newton's method does.
_MOST_SHARE, _MOST_SHARE_AT_INFINITY = 0.6, 0.2

# The largest relative error of a basis that can turn coefficients back into a step.
_MOST_ROUNDING = 1e-10

# The most noise, relative to the median group's residual norm. The origin is then off
# by at most 100 times that norm.
_MOST_NOISE = 1e-6


@dataclass(frozen=True)
class CondensedGroups:
    """``r`` is the residual at ``origin``. At other fits it is ``[Y, r] @ [d, 1]``."""

    grams: GroupGrams
    basis: DenseBasis
    origin: Vector

    @classmethod
    def of(cls, rows: Rows, basis: Basis, origin: Vector, p: float) -> Self | None:
        """Read the rows once. Return None if condensing is slow or too imprecise."""
        most = _MOST_SHARE_AT_INFINITY if p == np.inf else _MOST_SHARE
        pays = p != 2 and rows.layout.condensed_share <= most
        if not (pays and isinstance(basis, DenseBasis)):
            return None
        if basis.is_precise or basis.rounding > _MOST_ROUNDING:
            return None
        both = np.column_stack([basis.head, origin])

        def on_chunk(chunk: Chunk) -> Matrix:
            return chunk.scaled(chunk.times(both))

        return cls(rows.group_grams(on_chunk, basis.rank + 1), basis, origin)

    def _combination(self, coef: Vector) -> Vector:
        return np.append(self.basis.inverse @ (coef - self.origin), 1)

    def _products(self, left: Vector, right: Vector) -> Vector:
        return self.grams.inner_products(np.outer(left, right))

    def norms(self, coef: Vector) -> Vector:
        own = self._combination(coef)
        return np.sqrt(np.maximum(self._products(own, own), 0))

    def noise(self, coef: Vector) -> float:
        """Return about what cancellation among the squares does to a typical norm."""
        moved = np.linalg.norm(self._combination(coef)[:-1])
        return float(moved * np.sqrt(ROUNDOFF / len(self.grams)))

    def resolves(self, coef: Vector) -> bool:
        """Say whether `noise` is negligible at this fit.

        It is not if an outlier has drawn the origin far away. That outlier then hides
        from the gap what the other groups have lost.
        """
        return bool(self.noise(coef) <= _MOST_NOISE * np.median(self.norms(coef)))

    def leverage(self) -> Vector:
        return self.grams.traces(self.basis.rank)

    def line_products(self, coef: Vector, step: Vector) -> Matrix:
        """Return ``r'r``, ``r'd`` and ``d'd`` for each group, with ``d = Y @ step``."""
        r, d = self._combination(coef), np.append(step, 0)
        squares = np.maximum([self._products(r, r), self._products(d, d)], 0)
        return np.column_stack([squares[0], self._products(r, d), squares[1]])

    def moments(self, coef: Vector) -> Matrix:
        """Return ``Y'r`` for each group, as a row."""
        own = self._combination(coef)
        return self.grams.map(lambda matrices: matrices[:, :-1] @ own)

    def gram(self, weights: Vector) -> DenseGram:
        """Return the sum of each group's ``Y'Y`` times its weight."""
        return DenseGram(self.grams.total(weights)[:-1, :-1])

    def quadratics(self, units: Indices, coef: Vector) -> Quadratics:
        """Replace each of these groups by a few rows that have its Gram matrix."""
        both = np.concatenate([_square_root(own) for own in self.grams.matrices(units)])
        Y = DenseBlock(np.asfortranarray(both[:, :-1]))
        starts = np.arange(0, len(both), self.grams.width)
        return Quadratics(Gathered(Y, starts), both @ self._combination(coef))


def _square_root(gram: Matrix) -> Matrix:
    """Return a square ``R`` with ``R'R = gram``, by pivoted Cholesky.

    The columns are brought to length 1 first, lest small residuals count as rounding.
    """
    norms = np.sqrt(gram.diagonal())
    scales = np.where(norms > 0, 1 / norms, 0)
    upper, pivots, rank, _ = lapack.dpstrf(gram * scales * scales[:, None])
    upper[rank:] = 0
    return np.triu(upper)[:, np.argsort(pivots)] * norms
