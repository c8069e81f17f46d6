"""Proven bounds on the relative error of weights. The docs derive each of them.

``q`` is a row's squared norm in the basis, and ``w = q ** (p/2)`` its weight. ``H`` is
the Gram matrix of the rows, weighted by ``w / q``. At the solution it is the identity.
"""

from dataclasses import dataclass

import numpy as np

from .._types import LOG_RANGE, ROUNDOFF, Vector


@dataclass(frozen=True)
class Rounding:
    """What floating point can have done to one pass."""

    row: float  # Relative error of a row after the change of basis.
    norm_depth: int  # Additions behind one squared norm.
    gram_depth: int  # Additions behind one entry of the Gram matrix.
    log_size: float  # Size of the terms that were added up to give log w.

    def multiplier(self, p: float) -> float:
        """Bound the error in the logarithm of a row's factor ``q ** (p/2 - 1)``."""
        # Squaring doubles a row's error, and p/2 + 1 is at least either exponent of q.
        log_q = 2 * self.row + self.norm_depth * ROUNDOFF
        # A logarithm is right to its last bit, which is 2 roundings of its size. It is
        # then multiplied and shifted. No weight above 0 has one beyond LOG_RANGE.
        logs = 4 * ROUNDOFF * (LOG_RANGE + self.log_size)
        return (p / 2 + 1) * log_q + logs

    def gram(self, rank: int, largest: float) -> float:
        """Bound the Frobenius norm of the error in the Gram matrix, factors given."""
        # Errors E in the rows add Y'E + E'Y, with |E| at most row * sqrt(rank).
        from_rows = 2 * self.row * np.sqrt(rank * largest)
        # The terms add up to the trace. Eigenvalues are taken to be right to 2 * rank
        # roundings of it, which is far more than LAPACK loses.
        return float(from_rows + (self.gram_depth + 2 * rank) * ROUNDOFF * rank)


def error_bound(eigenvalues: Vector, p: float, rounding: Rounding) -> float:
    """Bound ``abs(weights / exact - 1)``, from the spectrum of the pass's Gram matrix.

    The computed factors are exact for a matrix whose rows were rescaled a little. One
    bound leads to the weights of that matrix, and a second from there to ours.
    """
    rank = len(eigenvalues)
    if not rounding.row < 1e-2:
        return np.inf
    # A tenth more covers the terms of second order, given the limit above.
    multiplier = 1.1 * rounding.multiplier(p)
    noise = 1.1 * rounding.gram(rank, eigenvalues[-1])
    decrement = float(np.linalg.norm(eigenvalues - 1)) + noise
    extremes = eigenvalues[0] - noise, eigenvalues[-1] + noise
    log_error = log_error_bound(p, decrement, extremes, multiplier, rank)
    # The rescaling changes each weight directly, and so does working it out at the end.
    return float(np.expm1(log_error + 2 * multiplier))


def log_error_bound(
    p: float,
    decrement: float,
    extremes: tuple[float, float],
    multiplier: float = 0.0,
    rank: int = 0,
) -> float:
    """Bound ``abs(log(weights / exact))``, from bounds on ``|H - I|`` and H's spectrum.

    ``multiplier`` bounds the errors in the logarithms of the factors that made ``H``.
    """
    log_error = np.inf
    if p < 4 and extremes[0] > 0:  # The Cohen-Peng map is a contraction.
        step = max(np.log(extremes[1]), -np.log(extremes[0]))
        log_error = p / 2 * (step + multiplier) / (1 - abs(p / 2 - 1))

    if p >= 2 and decrement < 0.5:  # A convex function plus -log det.
        radius = decrement / (1 - decrement)
        # The largest s / (1 + (p/2 - 1) s^2) for s in [0, 1].
        response = 1 / np.sqrt(2 * p - 4) if p > 4 else 2 / p
        drift = multiplier * p / 2 * np.sqrt(rank) * response
        log_error = min(log_error, -p / 2 * np.log1p(-radius) + drift)
    return float(log_error)
