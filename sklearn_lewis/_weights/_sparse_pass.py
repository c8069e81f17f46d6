"""One pass over sparse rows: the weights that a guess implies, and their certificate.

The guess is at ``log q`` for each row or group, where ``q`` is its squared norm in the
Lewis basis. The weights are ``w = q ** (p/2)``. As for dense rows, they are exact when
the Gram matrix ``H`` of the rows, weighted by ``w / q``, is the identity.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._linalg import (
    GRAM_TERM_ROUNDINGS,
    SparseBasis,
    SparseBlock,
    SparseFactor,
    SparseGram,
    factor_mismatch,
    inner_roundings,
    sparse_penalty_rows,
)
from .._rows import Chunk, Rows, map_values, persist, reduce_values
from .._types import LOG_RANGE, ROUNDOFF, Matrix, Values, Vector
from ._certificate import log_error_bound
from ._pass import Weighing, WeightsProblem, log_mean_power
from ._ridge import Balance

# Limits within which no square underflows: on the size of a log row factor, on that of
# log d for the factors d = q ** (p/2 - 1), and on the least form q.
MOST_LOG_SCALE = 100.0
_MOST_LOG_FACTOR = 350.0
_LEAST_FORM = 1e-150

# The largest rounding error at which a factor of 1.1 covers its second-order terms.
_MOST_NOISE = 1e-2


@dataclass(frozen=True)
class SparseWeighing(Weighing):
    """The outcome of one pass. Its basis's `metric` is the factored Gram matrix."""

    basis: SparseBasis
    leverage: Values
    exact_bound: float  # What the bound would be with no rounding.


@dataclass(frozen=True)
class _Allowance:
    """What rounding can have done to a pass, in the notation of `measure_sparse`."""

    in_gram: float = 0.0  # The norm of T'GT - I.
    in_forms: float = 0.0  # Bounds the roots of sum(l (r e)^2) and of sum(l r e^2).
    largest: float = 0.0  # The largest of the errors e in log r, and of those in log w.

    def bound(self, p: float, distance: float, ratios: Vector) -> float:
        """Bound the error of the weights, from the least and the largest ``r``."""
        noise = self.in_gram + self.in_forms
        if not (noise + self.largest < _MOST_NOISE and distance < np.inf):
            return np.inf
        widening = 1 + 1.1 * (noise + self.largest)
        own = distance * widening + self.in_gram
        distance = own + self.in_forms
        least = max(1 - distance, ratios[0] / widening)
        most = min(1 + distance, ratios[1] * widening)
        log_error = log_error_bound(p, distance, (least, most))
        if p > 4 and log_error < _MOST_NOISE:
            # The errors in r act as sample weights, which move the basis less. On the
            # way, the exact weights stay as near to l r as the first bound says.
            sharper = log_error_bound(p, own, (least, most), 1.1 * self.in_forms, 1)
            log_error = min(log_error, sharper)
        return float(np.expm1(log_error + self.largest))


def measure_sparse(
    problem: WeightsProblem, basis: SparseBasis, guess: Values, log_size: float
) -> SparseWeighing:
    """Read the rows twice: for the ``G`` of a guess at ``log q``, and for its forms.

    ``log_size`` bounds the size of the logarithms of the row factors.

    Any factors ``d`` give a Gram matrix ``G``, and the forms ``q = y' G^-1 y``. In a
    basis that makes ``G`` the identity, ``H - I`` is the sum of ``(r - 1) d y y'``,
    where ``r = q ** (p/2 - 1) / d``. So ``|H - I|^2 <= sum(l (r - 1)^2)``, with
    ``l = d q``. A ridge is part of both ``G`` and ``H``, and so has an ``r`` of 1.
    """
    rows, p, power = problem.rows, problem.p, problem.p / 2 - 1

    def log_factors(start: int, block: Vector) -> Vector:
        log_d = np.clip(power * block, -_MOST_LOG_FACTOR, _MOST_LOG_FACTOR)
        return np.where(block > -np.inf, log_d, 0)

    log_d = map_values(log_factors, guess)
    factor = SparseFactor(
        _gram(problem, basis, log_d), 0.0, is_precise=basis.is_precise
    )
    basis = replace(basis, metric=factor)
    found = _logs_and_errors(rows, basis, log_size)
    log_q, errors = found[:, 0], found[:, 1]
    log_mean = log_mean_power(log_q, p, basis.rank)
    log_total = 0.0 if problem.alpha else log_mean  # A ridge in G has set the scale.

    def on_block(
        start: int, log_q: Vector, error: Vector, log_d: Vector
    ) -> tuple[Vector, Vector]:
        at = slice(None) if log_q.min() > -np.inf else log_q > -np.inf
        log_q, log_d, largest = log_q[at], log_d[at], error.max()
        log_r, roots = power * log_q - log_d - log_total, np.exp((log_d + log_q) / 2)
        excess = np.exp((power + 0.5) * log_q - log_d / 2 - log_total) - roots
        # The two exponents round 8 times at most, each by a share of these terms. The
        # 2 makes 16 roundings of 1, for three exponentials and the subtraction.
        logs = (abs(power) + 1) * abs(log_q) + abs(log_d) + (abs(log_total) + 2)
        r_error = (abs(power) + 1) * error[at] + 8 * ROUNDOFF * logs
        noise = r_error * (roots + abs(excess))
        tops = largest, log_r.max(initial=-np.inf), -log_r.min(initial=np.inf)
        return np.array([excess @ excess, noise @ noise]), np.array(tops)

    squares, (error, log_most, log_least) = reduce_values(
        on_block,
        *(log_q, errors, log_d),
        combine=lambda a, b: (a[0] + b[0], np.maximum(a[1], b[1])),
    )
    distance, in_forms = np.sqrt(squares) * [1, 1.1]
    in_gram = 1.1 * factor_mismatch(factor, _depth(problem, basis), basis.n_terms)
    # The logarithms of r and of w each take 4 more roundings of their size.
    error = 1.1 * (abs(power) + 1) * error + 8 * ROUNDOFF * (LOG_RANGE + abs(log_total))
    allowance = _Allowance(in_gram, in_forms, error)
    if problem.alpha:
        log_least, log_most = max(log_least, 0), max(log_most, 0)
    ratios = np.exp([-log_least, log_most])
    return SparseWeighing(
        p,
        basis,
        log_q,
        Balance(log_total, log_mean - log_total),
        distance=float(distance) if distance < np.inf else np.inf,
        error_bound=allowance.bound(p, distance, ratios),
        rounding_floor=allowance.bound(p, 0.0, np.ones(2)),
        leverage=map_values(lambda _, a, b: np.exp(a + b), log_d, log_q),
        exact_bound=_Allowance().bound(p, distance, ratios),
    )


def _gram(problem: WeightsProblem, basis: SparseBasis, log_d: Values) -> SparseGram:
    rows = problem.rows
    per_group = None if rows.layout.group_sizes is None else log_d

    def weighted(Y: SparseBlock, d: Vector) -> SparseGram:
        return Y.precise_gram(d) if basis.is_precise else Y.gram(d)

    def on_chunk(chunk: Chunk, per_row: Values = None) -> SparseGram:
        d = np.exp(per_row if per_group is None else per_group[chunk.groups])
        return weighted(basis.block(chunk), d)

    gram = rows.reduce(on_chunk, *([log_d] if per_group is None else []))
    if not problem.alpha:
        return gram
    penalty_rows = sparse_penalty_rows(basis, rows.layout.n_features)
    return gram + weighted(penalty_rows, np.full(len(penalty_rows), problem.alpha))


def _depth(problem: WeightsProblem, basis: SparseBasis) -> float:
    """Bound the roundings of a term in `_gram`."""
    layout = problem.rows.layout
    size = min(layout.chunk_rows, layout.n_rows)
    n_merges = problem.rows.n_merges(size)
    if problem.alpha:  # Its rows are one more chunk, and each entry is rounded once.
        size, n_merges = max(size, layout.n_features), n_merges + 3
    in_chunk = inner_roundings(size) * basis.n_terms if basis.is_precise else size
    return in_chunk + n_merges + GRAM_TERM_ROUNDINGS


def _logs_and_errors(rows: Rows, basis: SparseBasis, log_size: float) -> Values:
    """Return ``log q`` for each unit, and a bound on its error."""
    factor = basis.factor
    reaches = np.column_stack([factor.reach, basis.row_errors(factor.reach)])
    n_pairs = basis.columns.n_terms * (basis.columns.n_terms + 1) // 2
    # A term of a form goes through the sum over pairs, or the two sums with the dense
    # columns. Besides there are its 2 products, 2 more with the row's factor, the 3
    # additions that join those sums, and 1 for the second order.
    depth = factor.form_depth + n_pairs + 2 * basis.n_terms + 8 + rows.group_sum_depth()

    def per_row(chunk: Chunk) -> Matrix:
        """Return the form, a bound on its terms, and the form of the row's error."""
        Y = basis(chunk)
        forms = Y.forms(factor)
        terms, moved = (chunk.remember("sizes of Y", Y, lambda: abs(Y)) @ reaches).T
        moved += basis.mapping_errors(chunk, factor.reach)
        terms[(forms < _LEAST_FORM) & (terms > 0)] = np.inf
        squares = np.stack([forms, terms * terms, moved * moved]).T
        return chunk.scaled(chunk.scaled(squares))

    def on_block(start: int, block: Matrix) -> Matrix:
        q, terms, moved = block.T
        log_q = np.log(q)
        # The logarithm is right to 2 roundings of its size. A row's factor is right to
        # 4 (log_size + 1), and is squared both in the form and in the Gram matrix.
        error = ROUNDOFF * (depth * terms / q + 2 * abs(log_q) + 16 * (log_size + 1))
        error += 2 * np.sqrt(moved / q)
        return np.stack([log_q, np.where(terms == 0, 0, error)]).T

    if rows.layout.group_sizes is None:
        return persist(rows.map(lambda chunk: on_block(0, per_row(chunk)), width=2))
    return map_values(on_block, rows.unit_sums(per_row, width=3), width=2)
