"""The linear algebra of the solvers, on an array or on a `SplitMatrix` alike."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._rows import Gathered, weighted_gram
from .._sparse import Factor, SparseBasis, SplitGram, SplitMatrix
from .._types import ROUNDOFF, TINY, Matrix, Vector


def gram_of(Y: Any, weights: Vector) -> Any:
    """Return ``Y' diag(weights) Y``, for weights that are not negative."""
    return Y.gram(weights) if isinstance(Y, SplitMatrix) else weighted_gram(Y, weights)


def stacked(parts: Sequence[Any]) -> Any:
    """Put matrices below each other."""
    if isinstance(parts[0], SplitMatrix):
        return SplitMatrix.stacked(parts)
    return np.concatenate([part.T for part in parts], axis=1).T


def split_like(values: Vector, parts: Sequence[Any]) -> list[Vector]:
    """Cut one value per row into those of each matrix."""
    return np.split(values, np.cumsum([len(part) for part in parts[:-1]]))


def with_column(Y: Any, column: Vector) -> Any:
    """Append a column."""
    if isinstance(Y, SplitMatrix):
        return Y.with_column(column)
    return np.column_stack([Y, column])


def unit_moments(units: Gathered, residual: Vector) -> Any:
    """Return ``Y_g' r_g`` for each unit, as a row."""
    terms, sizes = units.rows * residual[:, None], units.sizes
    if isinstance(terms, SplitMatrix) and units.starts is not None:
        return terms.summed(units.spread(np.arange(len(sizes))), len(sizes))
    return units.total(terms)


def cholesky(matrix: Matrix) -> Matrix:
    """Factor a positive semidefinite matrix, with the least ridge that allows it."""
    ridge = 1e-16 * np.diag(matrix) + 1e-24 * np.trace(matrix) + TINY
    for _ in range(12):
        factor, failed = lapack.dpotrf(matrix + np.diag(ridge))
        if not failed:
            break
        ridge *= 30
    return factor


@dataclass(frozen=True)
class _DenseFactor:
    upper: Matrix

    def solve(self, target: Vector) -> Vector:
        return lapack.dpotrs(self.upper, target)[0]


def factor_of(matrix: Any) -> Factor | _DenseFactor:
    """Factor a positive semidefinite matrix."""
    if isinstance(matrix, SplitGram):
        return Factor(matrix)
    return _DenseFactor(cholesky(matrix))


def forms_of(Y: Any, factor: Any) -> Vector:
    """Return ``y' G^-1 y`` for each row, from `factor_of` ``G``."""
    if isinstance(Y, SplitMatrix):
        return Y.forms(factor)
    whitened = Y @ lapack.dtrtri(factor.upper)[0]
    return np.einsum("ij,ij->i", whitened, whitened)


def damped_solver(hessian: Any, basis: Any) -> Callable[[Vector, float], Vector]:
    """Return a solver of ``hessian + damping * Y'Y``, never below its noise."""
    if isinstance(basis, SparseBasis):
        metric = basis.factor.gram
        noise = 4 * ROUNDOFF * np.nanmax(hessian.diagonal() / metric.diagonal())
        factored = functools.cache(lambda shift: Factor(hessian + metric * shift))
        return lambda target, damping: factored(noise + damping).solve(target)
    curvatures, axes = np.linalg.eigh(hessian)
    curvatures = np.maximum(curvatures, 4 * ROUNDOFF * curvatures[-1])
    return lambda target, damping: axes @ (target @ axes / (curvatures + damping))


def longest_step(*pairs: tuple[Vector, Vector]) -> float:
    """Return the longest step, up to 1, with each ``value + step * change >= 0``."""
    steepest = min(float(np.min(change / value)) for value, change in pairs)
    return 1 / max(-steepest, 1.0)


def thinned(values: Vector) -> Vector:
    """Return enough of the values for a rough quantile."""
    return values[:: len(values) // 2000 | 1]
