"""Prove how near the best fit some coefficients are, from a dual point on all rows.

For any ``u`` and any step, Hölder's inequality gives

    norm(r - Y step) >= (r'u - step' Y'u) / dual_norm(u).

Here ``r`` holds the residuals, and ``Y`` the whitened columns. ``Y'u`` is zero but for
rounding. Its size is bounded here, and so is the best step. The *tilt* is the factor by
which a quantile weighs a residual's loss, by its sign.
"""

from dataclasses import dataclass

import numpy as np

from ..._linalg import LEAST_SINGULAR, MomentSums
from ..._objective import PowerSum, merge_power_sums, power_sum
from ..._rows import VALUES_BLOCK, Chunk, Rows, add, reduce_values
from ..._types import LOG_RANGE, ROUNDOFF, Matrix, Vector
from .._problem import FitProblem, Proposal
from ._exact_fit import is_exact_fit

# A row's factor is exp(log(weight) / p - log(group size) / 2), and no logarithm of a
# float is larger than LOG_RANGE. So the exponent is off by 2 LOG_RANGE roundings from
# the logarithms, which are right to their last bit, and by LOG_RANGE each from the
# division and the subtraction. Scaling the weights adds 1, the exponential 2, and the
# product with the dual point 1.
_FACTOR_ROUNDINGS = 4 * LOG_RANGE + 4

# The roundings of a norm, apart from those of its sum. A residual is rounded twice and
# takes its factor: 3. The tilt is a subtraction, a power and a product: 4. The division
# by the largest value, the power, the root and the last product: 6. Then the exponents
# 1/p and 1/q are off by 2 roundings, which the logarithm of 2**63 rows makes 88, and
# that of a tilt down to 1e-17 makes 40.
_NORM_ROUNDINGS = 3 + 4 + 6 + 88 + 40

# The roundings, beyond one per term, by which a solver's coefficients may be off. They
# decide when to stop and when to test for an exact fit, and are no part of the bound.
_FIT_ROUNDINGS = 8

# Two power sums are merged by a division, a power, a product and an addition.
_MERGE_ROUNDINGS = 5

# What a chunk gives: its part of Y'u, of r'u and u'u, and of the three norms. With
# groups, that last part is the three sums of squares for each group instead.
_ChunkSums = tuple[tuple[MomentSums, Vector, Matrix], list[PowerSum]]


@dataclass(frozen=True)
class GapProof:
    gap: float  # A bound on norm / best norm - 1.
    floor: float = 0.0  # What rounding the coefficients to float64 can add to it.
    rounding: float = 0.0  # The part of it that allows for rounding in the proof.

    def rules_out(self, tol: float) -> bool:
        """Whether the gap is nearly all rounding, which alone is more than ``tol``."""
        return tol + self.floor < self.rounding and self.gap < 1.5 * self.rounding


@dataclass(frozen=True)
class _Sums:
    """What one read of the rows gives, for residuals ``r`` and a dual point ``u``."""

    norm: float  # Of r, under the loss.
    dual_norm: float  # Of u.
    terms: float  # The same norm of the sizes of the terms of r, at the larger tilt.
    product: float  # r'u.
    dual_length: float  # The Euclidean norm of u.
    moments: MomentSums  # For the bound on Y'u.


def prove_gap(problem: FitProblem, proposal: Proposal) -> GapProof:
    """Bound the gap of a proposal, with every rounding allowed for."""
    rows, basis, loss = problem.rows, problem.basis, problem.loss
    if not problem.rank:  # Every fit predicts 0.
        return GapProof(0.0)
    sums = _read(problem, proposal)
    norm = sums.norm
    rounding_of_fit = (basis.n_terms + _FIT_ROUNDINGS) * ROUNDOFF * sums.terms
    if norm <= rounding_of_fit and is_exact_fit(rows, proposal.coef, basis.n_terms):
        return GapProof(0.0)
    floor = rounding_of_fit / norm if norm else np.inf
    if not (norm and sums.dual_norm):
        return GapProof(np.inf, floor)

    residual_error = basis.residual_rounding * sums.terms
    moment, moment_error = basis.bound_moment(sums.moments, sums.dual_length, rows)
    # The best step changes the residuals by at most |r| + |best r| <= 2 |r|. That is
    # taken to the plain p-norm, to the Euclidean one, and through Y to the step.
    least_tilt = (2 * min(loss.quantile, 1 - loss.quantile)) ** (1 / loss.p)
    to_euclidean = rows.layout.n_units ** max(1 / 2 - 1 / loss.p, 0)
    step = 2 * (norm + residual_error) / least_tilt * to_euclidean / LEAST_SINGULAR
    relative = _relative_rounding(rows)
    along_dropped = _gain_along_dropped(problem, sums.terms)

    lower = (sums.product - step * moment) / sums.dual_norm
    lower -= residual_error + along_dropped + relative * norm
    has_proof = problem.is_whitened and lower > 0
    gap = (norm + residual_error) / lower - 1 if has_proof else np.inf
    rounding = (2 * residual_error + step * moment_error / sums.dual_norm) / norm
    return GapProof(float(gap), float(floor), float(rounding + relative))


def _relative_rounding(rows: Rows) -> float:
    """Bound what the sums, the powers and the row factors can do to the gap.

    The norm and the dual norm each err by their own roundings. The sum ``r'u`` errs by
    a share of ``sum(abs(r * u))``, which is at most twice the product of the two norms
    if ``r'u > 0``. An error in the factors moves both this norm and the best one.
    """
    layout = rows.layout
    n_additions = min(layout.chunk_rows, layout.n_rows)
    n_merges = rows.n_merges(layout.chunk_rows)
    in_product = n_additions + n_merges + 4  # The residual's 3, and the product with u.
    if layout.group_sizes is not None:  # Their norms are added up in blocks of values.
        n_additions = rows.group_sum_depth() + min(layout.n_units, VALUES_BLOCK)
        n_merges = layout.n_units // VALUES_BLOCK
    in_norm = n_additions + _MERGE_ROUNDINGS * n_merges + _NORM_ROUNDINGS
    return 2 * (in_norm + in_product + _FACTOR_ROUNDINGS * layout.is_scaled) * ROUNDOFF


def _gain_along_dropped(problem: FitProblem, terms: float) -> float:
    """Allow for other coefficients that differ from ours along a dropped direction.

    If that direction is not exactly zero, its remainder changes their residuals. Where
    their terms are no larger than ours, those of the difference are twice ours at most.
    """
    found = problem.remainders
    if found is None:
        return 0.0
    return 2 * terms * float(found.sizes[~found.is_zero].max(initial=0))


def _read(problem: FitProblem, proposal: Proposal) -> _Sums:
    rows, basis, loss = problem.rows, problem.basis, problem.loss
    coef, dual, p, q = proposal.coef, proposal.dual(), loss.p, loss.dual_p

    def per_row(chunk: Chunk) -> tuple[Vector, Vector, Vector]:
        """Return the residuals, the dual point, and the size of the terms of each r."""
        terms = chunk.scaled(chunk.sizes().times(np.abs(coef)))
        return basis.residual(chunk, coef), dual(chunk), terms

    def norms(r: Vector, u: Vector, terms: Vector) -> list[PowerSum]:
        return [
            power_sum(loss.costs(r), p),
            power_sum(np.abs(u) / loss.tilt(u, 1 / p), q),
            power_sum(terms, p),
        ]

    def merge_norms(left: list[PowerSum], right: list[PowerSum]) -> list[PowerSum]:
        triples = zip(left, right, (p, q, p), strict=True)
        return [merge_power_sums(*triple) for triple in triples]

    layout = rows.layout
    has_groups = layout.group_sizes is not None
    n_bins = layout.n_units if has_groups and layout.n_units <= layout.chunk_rows else 0

    def on_chunk(chunk: Chunk) -> _ChunkSums:
        r, u, _ = columns = per_row(chunk)
        binned = [np.bincount(chunk.units, x * x, n_bins) for x in columns if n_bins]
        squares = np.array(binned, dtype=float)
        sums = basis.moment_sums(chunk, u), np.array([r @ u, u @ u]), squares
        return sums, [] if has_groups else norms(*columns)

    def merge(left: _ChunkSums, right: _ChunkSums) -> _ChunkSums:
        powers = [] if has_groups else merge_norms(left[1], right[1])
        return add(left[0], right[0]), powers

    sums, powers = rows.reduce(on_chunk, combine=merge)
    moments, (product, dual_square), squares = sums
    if has_groups:
        squares = squares.T
        if not n_bins:  # So many groups take a second read.
            squares = rows.unit_sums(lambda c: np.column_stack(per_row(c)) ** 2, 3)
        powers = reduce_values(
            lambda _, block: norms(*np.sqrt(block).T), squares, combine=merge_norms
        )
    norm, dual_norm, terms = (
        top * total ** (1 / power)
        for (top, total), power in zip(powers, (p, q, p), strict=True)
    )
    terms *= (2 * max(loss.quantile, 1 - loss.quantile)) ** (1 / p)
    return _Sums(norm, dual_norm, terms, product, np.sqrt(dual_square), moments)
