"""Prove how near the best fit some coefficients are, from a dual point on all rows.

For any ``u`` and any step, Hölder's inequality gives

    norm(r - Y step) >= (r'u - step' Y'u) / dual_norm(u).

``Y'u`` is zero but for rounding. Its size is bounded here, and so is the best step.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._rows import Chunk, precise_product, precise_product_error, reduce_values
from .._types import ROUNDOFF, Matrix, Vector
from ._norms import merge_power_sums, power_sum
from ._problem import FitProblem, Proposal

# Y'u is summed in blocks of this many rows, which keeps its rounding bound small.
_SUM_BLOCK = 128

# The smallest singular value of a whitened problem, and the largest.
_SINGULAR_VALUES = (0.7, 1.3)


@dataclass(frozen=True)
class GapProof:
    gap: float  # A bound on norm / best norm - 1.
    floor: float = 0.0  # What rounding the coefficients to float64 can add to it.
    rounding: float = 0.0  # The part of it that allows for rounding in the proof.


def _blocked_sum(u: Vector, Y: Matrix) -> Vector:
    count = len(u) // _SUM_BLOCK
    size = count * _SUM_BLOCK
    stack = Y[:size].reshape(count, _SUM_BLOCK, Y.shape[1])
    blocks = u[:size].reshape(count, 1, _SUM_BLOCK) @ stack
    return blocks.sum(axis=(0, 1)) + u[size:] @ Y[size:]


def prove_gap(problem: FitProblem, proposal: Proposal) -> GapProof:
    """Bound the gap of a proposal, with every rounding allowed for."""
    rows, basis, loss, rank = problem.rows, problem.basis, problem.loss, problem.rank
    layout, coef, dual, p = rows.layout, proposal.coef, proposal.dual(), loss.p
    q = loss.dual_p
    is_precise, has_groups = basis.is_precise, layout.group_sizes is not None

    def per_row(chunk: Chunk, Y: Matrix) -> tuple[Vector, Vector, Vector]:
        """Return the residuals, the dual point, and the size of the terms of each r."""
        terms = chunk.scaled(np.abs(chunk.dense()) @ np.abs(coef))
        return basis.residual(chunk, coef), dual(chunk, Y), terms

    def norms(r: Vector, u: Vector, terms: Vector) -> tuple[Any, ...]:
        return (
            power_sum(np.abs(r) * loss.tilt(r, 1 / p), p),
            power_sum(np.abs(u) / loss.tilt(u, 1 / p), q),
            power_sum(terms, p),
        )

    def merge_norms(left: Any, right: Any) -> tuple[Any, ...]:
        return tuple(map(merge_power_sums, left, right, (p, q, p)))

    def on_chunk(chunk: Chunk) -> tuple[Vector, Any]:
        Y = basis.rows(chunk)
        r, u, terms = per_row(chunk, Y)
        moment = precise_product(u[None], Y)[0] if is_precise else _blocked_sum(u, Y)
        return np.append(moment, [r @ u, u @ u]), norms(r, u, terms)

    def merge(left: Any, right: Any) -> tuple[Vector, Any]:
        return left[0] + right[0], merge_norms(left[1], right[1])

    sums, powers = rows.reduce(on_chunk, combine=merge)
    if has_groups:
        squares = rows.unit_sums(
            lambda c: np.square(np.column_stack(per_row(c, basis.rows(c)))), width=3
        )
        powers = reduce_values(
            lambda _, block: norms(*np.sqrt(block).T), squares, combine=merge_norms
        )
    norm, dual_norm, terms = (
        top * total ** (1 / power)
        for (top, total), power in zip(powers, (p, q, p), strict=True)
    )
    least_tilt = (2 * min(loss.quantile, 1 - loss.quantile)) ** (1 / p)
    terms *= (2 * max(loss.quantile, 1 - loss.quantile)) ** (1 / p)
    rounding_of_fit = (layout.n_columns + 8) * ROUNDOFF * terms
    if norm <= rounding_of_fit or not rank:
        return GapProof(0.0)
    floor = rounding_of_fit / norm

    depth = rows.n_merges(layout.chunk_rows) + 8
    residual_error = rounding_of_fit
    if is_precise:
        residual_error = 4 * precise_product_error(layout.n_columns) * terms
        sum_error = depth * ROUNDOFF + precise_product_error(layout.chunk_rows)
    else:
        sum_error = (depth + _SUM_BLOCK + layout.chunk_rows // _SUM_BLOCK) * ROUNDOFF
    smallest, biggest = _SINGULAR_VALUES
    moment_error = (basis.rounding + sum_error) * biggest * np.sqrt(rank * sums[-1])
    moment = np.linalg.norm(sums[:-2]) + moment_error
    # |step| <= |Y step|_2 / smallest, and |Y step|_p <= |r|_p + |best r|_p.
    step = 2 * norm / least_tilt * layout.n_units ** max(1 / 2 - 1 / p, 0) / smallest
    # Sums of non-negative terms, r'u (nearly one), powers, and the row factors.
    n_roundings = min(layout.chunk_rows, layout.n_rows) + depth + rows.group_sum_depth()
    relative = 4 * (n_roundings + 1500 * layout.is_scaled) * ROUNDOFF
    lower = (sums[-2] - step * moment) / dual_norm - residual_error - relative * norm
    gap = (
        (norm + residual_error) / lower - 1
        if problem.is_whitened and lower > 0
        else np.inf
    )
    rounding = (2 * residual_error + step * moment_error / dual_norm) / norm
    return GapProof(float(gap), floor, float(rounding))
