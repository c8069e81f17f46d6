"""The ridge's term in the reweighted Gram matrix ``H``, and the scale that it fixes.

For a basis ``T`` the term is ``R = alpha T' P T``, where ``P`` picks the features. A
factor ``s`` on the basis multiplies the weights by ``s ** p`` and ``R`` by ``s ** 2``.
Solvers always take the ``s`` that gives ``H`` the trace of the identity, ``n``. With no
ridge, that makes the weights sum to ``n``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._rows import gram_matrix, gram_sum_depth
from .._types import Matrix

# Newton's method finds the scale. It is slowest, at one step for each factor of e in
# p, when the rows and the ridge change places as the larger part.
_MOST_STEPS = 100
_SOLVED = 1e-15


@dataclass(frozen=True)
class Balance:
    """A scale of the basis, and the shares of the trace of ``H`` at that scale."""

    log_total: float  # Subtracted from the logarithms of the weights: -p log s.
    log_row_share: float = 0.0
    ridge_share: float = 0.0

    @classmethod
    def of(cls, log_mean: float, log_ridge: float, p: float) -> "Balance":
        """Find the scale from the logs of ``sum(w) / n`` and ``trace(R) / n``."""
        if log_ridge == -np.inf:
            return cls(log_mean)
        # The logarithm of the trace is convex, so steps from below never overshoot.
        log_total = max(log_mean, p / 2 * log_ridge)
        for _ in range(_MOST_STEPS):
            of_rows, of_ridge = log_mean - log_total, log_ridge - 2 / p * log_total
            excess = np.logaddexp(of_rows, of_ridge)
            slope = np.exp(of_rows - excess) + 2 / p * np.exp(of_ridge - excess)
            if excess < _SOLVED or log_total == (later := log_total + excess / slope):
                break
            log_total = float(later)
        ridge_share = float(np.exp(log_ridge - 2 / p * log_total))
        return cls(log_total, log_mean - log_total, ridge_share)

    @property
    def row_share(self) -> float:
        return float(np.exp(self.log_row_share))

    def objective(self, p: float, rank: int) -> float:
        """Return ``2/p sum(w) + trace(R) - n log(s ** 2)``, but for a constant.

        The Lewis basis minimises that, less the logarithm of ``det(T' T)``.
        """
        return 2 * rank / p * self.log_total + (1 - 2 / p) * rank * self.ridge_share


@dataclass(frozen=True)
class RidgeTerm:
    """``R`` as ``n exp(log_mean) root' root``, for a root of Frobenius norm 1."""

    log_mean: float = -np.inf
    root: Matrix | None = None  # None if there is no ridge.

    @classmethod
    def of(cls, penalised: Matrix, log_alpha: float) -> "RidgeTerm":
        """Return ``alpha`` times the Gram matrix of these rows of a basis."""
        if not (largest := np.abs(penalised).max()):
            return cls()
        root = penalised / largest
        norm = np.linalg.norm(root)
        log_trace = log_alpha + 2 * (np.log(largest) + np.log(norm))
        return cls(float(log_trace - np.log(root.shape[1])), root / norm)

    def changed(self, change: Matrix) -> "RidgeTerm":
        """Return the term in the basis ``T @ change``."""
        if self.root is None:
            return self
        return RidgeTerm.of(self.root @ change, self.log_mean + np.log(len(change)))

    def form(self, matrix: Matrix) -> float:
        """Return the inner product of a matrix with R, over the trace of R."""
        return 0.0 if self.root is None else float(np.vdot(self._shape, matrix))

    def added_to(self, gram: Matrix, share: float) -> Matrix:
        """Add R to the rows' part of H, at the scale where it has this share of n."""
        return gram if self.root is None else gram + share * len(gram) * self._shape

    def roundings(self, alpha: float, log_total: float, p: float) -> int:
        """Bound the roundings of one term of R in `added_to`."""
        if self.root is None:
            return 0
        # The exponent of its share is a sum of logarithms, each of which goes through 8
        # roundings of its size at most. That of the largest entry is within the others.
        sizes = 2 * (abs(np.log(alpha)) + abs(self.log_mean) + np.log(self.root.size))
        exponent = 8 * (sizes + 2 / p * abs(log_total))
        # Each of two entries is divided twice. Then come 3 products, an exp and a sum.
        return int(exponent) + gram_sum_depth(len(self.root)) + 11

    @cached_property
    def _shape(self) -> Matrix:
        assert self.root is not None
        return gram_matrix(self.root)
