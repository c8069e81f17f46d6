"""The outcome of an exact fit, and what to tell the user if it falls short."""

from dataclasses import dataclass

from .._types import Vector


@dataclass(frozen=True)
class Fit:
    coef: Vector  # For the columns of [X, 1].
    rank: int
    n_iter: int
    gap: float
    converged: bool  # Whether the gap is within the tolerance, or the rounding of y.
    was_cut_short: bool = False
    is_at_floor: bool = False  # Whether rounding the coefficients explains the gap.
    lost_columns: str = ""  # Names those of a direction that float64 cannot resolve.

    def shortfall(self, tol: float, can_raise_tol: bool = True) -> str:
        """Say what was proven and what to change, for a fit that did not converge."""
        if self.lost_columns:
            return (
                f"has no proven gap. The columns {self.lost_columns} depend on each "
                "other but for their last digits, which float64 coefficients cannot "
                "use, and the best fit may need those. Centre the columns, before any "
                "powers are taken, or drop one if they are meant to be dependent."
            )
        advice = "Raise max_iter" if self.was_cut_short else "Centre and scale X and y"
        if self.is_at_floor:
            advice = (
                "The residuals are so small beside y, or beside the terms of the "
                "predictions, that float64 coefficients cannot hold the best fit. "
                "Unless y is a function of X, centre both and look for huge values"
            )
        return (
            f"proved a gap of {self.gap:.1e} after {self.n_iter} iterations, above "
            f"tol={tol:g}. {advice}{', or raise tol' * can_raise_tol}."
        )
