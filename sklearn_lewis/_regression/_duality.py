"""Prove how near the best fit some coefficients are, from a dual point on all rows.

For any ``u`` and any step, Hölder's inequality gives

    norm(r - Y step) >= (r'u - step' Y'u) / dual_norm(u).

``Y'u`` is zero but for rounding. Its size is bounded here, and so is the best step.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._rows import Chunk, add, reduce_values
from .._types import ROUNDOFF, Vector
from ._moment import moment_bound, moment_sums
from ._norms import merge_power_sums, power_sum
from ._problem import FitProblem, Proposal

_LEAST_SINGULAR = 0.7  # Of Y, in a whitened problem.


@dataclass(frozen=True)
class GapProof:
    gap: float  # A bound on norm / best norm - 1.
    floor: float = 0.0  # What rounding the coefficients to float64 can add to it.
    rounding: float = 0.0  # The part of it that allows for rounding in the proof.

    def rules_out(self, tol: float) -> bool:
        """Whether it is nearly all rounding, and that alone is more than ``tol``."""
        return tol + self.floor < self.rounding and self.gap < 1.5 * self.rounding


def prove_gap(problem: FitProblem, proposal: Proposal) -> GapProof:
    """Bound the gap of a proposal, with every rounding allowed for."""
    rows, basis, loss, rank = problem.rows, problem.basis, problem.loss, problem.rank
    layout, coef, dual, p = rows.layout, proposal.coef, proposal.dual(), loss.p
    q = loss.dual_p

    def per_row(chunk: Chunk) -> tuple[Vector, Vector, Vector]:
        """Return the residuals, the dual point, and the size of the terms of each r."""
        terms = chunk.scaled(chunk.sizes().times(np.abs(coef)))
        return basis.residual(chunk, coef), dual(chunk), terms

    def norms(r: Vector, u: Vector, terms: Vector) -> tuple[Any, ...]:
        return (
            power_sum(np.abs(r) * loss.tilt(r, 1 / p), p),
            power_sum(np.abs(u) / loss.tilt(u, 1 / p), q),
            power_sum(terms, p),
        )

    def merge_norms(left: Any, right: Any) -> tuple[Any, ...]:
        return tuple(map(merge_power_sums, left, right, (p, q, p)))

    def on_chunk(chunk: Chunk) -> tuple[Any, ...]:
        r, u, terms = per_row(chunk)
        sums = np.array([r @ u, u @ u])
        return moment_sums(basis, chunk, u), sums, norms(r, u, terms)

    def merge(left: Any, right: Any) -> tuple[Any, ...]:
        return (
            add(left[0], right[0]),
            left[1] + right[1],
            merge_norms(left[2], right[2]),
        )

    moments, (product, dual_square), powers = rows.reduce(on_chunk, combine=merge)
    if layout.group_sizes is not None:
        squares = rows.unit_sums(lambda c: np.column_stack(per_row(c)) ** 2, width=3)
        powers = reduce_values(
            lambda _, block: norms(*np.sqrt(block).T), squares, combine=merge_norms
        )
    norm, dual_norm, terms = (
        top * total ** (1 / power)
        for (top, total), power in zip(powers, (p, q, p), strict=True)
    )
    least_tilt = (2 * min(loss.quantile, 1 - loss.quantile)) ** (1 / p)
    terms *= (2 * max(loss.quantile, 1 - loss.quantile)) ** (1 / p)
    rounding_of_fit = (basis.n_terms + 8) * ROUNDOFF * terms
    if norm <= rounding_of_fit or not rank:
        return GapProof(0.0)
    floor = rounding_of_fit / norm
    if not dual_norm:
        return GapProof(np.inf, floor)

    depth = rows.n_merges(layout.chunk_rows) + 8
    residual_error = basis.residual_rounding * terms
    moment, moment_error = moment_bound(basis, moments, np.sqrt(dual_square), rows)
    # |step| <= |Y step|_2 / 0.7, and |Y step|_p <= |r|_p + |best r|_p.
    to_euclidean = layout.n_units ** max(1 / 2 - 1 / p, 0)
    step = 2 * norm / least_tilt * to_euclidean / _LEAST_SINGULAR
    # Sums of non-negative terms, r'u (nearly one), powers, and the row factors.
    n_roundings = min(layout.chunk_rows, layout.n_rows) + depth + rows.group_sum_depth()
    relative = 4 * (n_roundings + 1500 * layout.is_scaled) * ROUNDOFF
    lower = (product - step * moment) / dual_norm - residual_error - relative * norm
    has_proof = problem.is_whitened and lower > 0
    gap = (norm + residual_error) / lower - 1 if has_proof else np.inf
    rounding = (2 * residual_error + step * moment_error / dual_norm) / norm
    return GapProof(float(gap), floor, float(rounding + relative))
