"""A Gram matrix whose leading block is diagonal."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Indices, Matrix, Vector


@dataclass(frozen=True)
class SplitGram:
    """The symmetric matrix ``[[diag(levels), cross], [cross', corner]]``."""

    levels: Vector
    cross: Any  # An array, or a CSR matrix.
    corner: Matrix
    unused: Indices  # Columns of the corner that a `Factor` is to leave out.

    def __add__(self, other: "SplitGram") -> "SplitGram":
        return replace(
            self,
            levels=self.levels + other.levels,
            cross=self.cross + other.cross,
            corner=self.corner + other.corner,
        )

    def __mul__(self, factor: float) -> "SplitGram":
        levels, cross = self.levels * factor, self.cross * factor
        return replace(self, levels=levels, cross=cross, corner=self.corner * factor)

    def __matmul__(self, vectors: Matrix) -> Matrix:
        first, rest = vectors[: len(self.levels)], vectors[len(self.levels) :]
        top = (self.levels * first.T).T + self.cross @ rest
        return np.concatenate([top, self.cross.T @ first + self.corner @ rest])

    def padded(self) -> "SplitGram":
        """Return the Gram matrix of the same rows with a column of zeros appended."""
        if sparse.issparse(self.cross):
            cross = self.cross.copy()
            cross.resize((len(self.levels), len(self.corner) + 1))
        else:
            cross = np.pad(self.cross, [(0, 0), (0, 1)])
        return replace(self, cross=cross, corner=np.pad(self.corner, (0, 1)))

    def diagonal(self) -> Vector:
        return np.concatenate([self.levels, self.corner.diagonal()])
