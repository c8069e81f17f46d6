"""Rough quantiles of one number per row, in one read."""

from dataclasses import dataclass

import numpy as np

from .._rows import reduce_values
from .._types import Values, Vector

# The low bits of a float that are dropped, which leaves eight bins to a factor of two.
_BIN_SHIFT = 49
_LAST_FINITE_BIN = (0x7FF << (52 - _BIN_SHIFT)) - 1


@dataclass(frozen=True)
class Histogram:
    """Quantiles of absolute values to within an eighth, from one reduction.

    They do not change at all when an outlier grows.
    """

    cumulative: np.ndarray

    @classmethod
    def of(cls, values: Values, *counts: Values) -> "Histogram":
        """Count each value once, or as often as ``counts`` says."""

        def count(start: int, block: Vector, own: Vector | None = None) -> np.ndarray:
            bins = np.abs(block).view(np.int64) >> _BIN_SHIFT
            return np.bincount(bins, own, minlength=1 << (63 - _BIN_SHIFT))

        return cls(np.cumsum(reduce_values(count, values, *counts)))

    def covering(self, count: float) -> tuple[float, int]:
        """Return a limit with at least ``count`` values below it, and their number."""
        index = int(np.searchsorted(self.cumulative, min(count, self.cumulative[-1])))
        bits = np.int64((min(index, _LAST_FINITE_BIN) + 1) << _BIN_SHIFT)
        return float(bits.view(np.float64)), int(self.cumulative[index])

    def typical(self, share: float = 0.5) -> float:
        """Return a quantile of the finite values other than 0, or 0 if none is."""
        n_zero, total = self.cumulative[0], self.cumulative[_LAST_FINITE_BIN]
        if n_zero == total:
            return 0.0
        return self.covering(n_zero + max(share * (total - n_zero), 1))[0]

    def below(self, limit: float) -> int:
        """Count the values below a limit, which is rounded down to that of a bin."""
        index = np.float64(limit).view(np.int64) >> _BIN_SHIFT
        return int(self.cumulative[index - 1]) if index else 0


def thinned(values: Vector) -> Vector:
    """Return enough of some values in memory for a rough quantile."""
    return values[:: len(values) // 2000 | 1]
