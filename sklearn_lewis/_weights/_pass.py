"""One pass over the rows: the weights that a basis implies, and their certificate.

With ``Y = X @ T``, let ``q`` be the squared norms of its rows or groups. The weights
are ``w = q ** (p/2)``, and they are exact when ``H = Y' diag(w / q) Y`` is ``I``.
They then sum to the rank, which is called ``n`` here. A ridge adds a term to ``H``, and
takes its share of that sum. Everything is kept in logarithms, so that no ``p``
overflows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._draw import Shortlist
from .._linalg import Basis, DenseBasis, Probes, TriangularMap, symmetric_power
from .._rows import Chunk, GroupGrams, Rows, add, gram_matrix, map_values, reduce_values
from .._types import (
    LEAST_POWER,
    LOG_RANGE,
    ROUNDOFF,
    SAFE_SQUARES,
    Matrix,
    Values,
    Vector,
)
from ._certificate import Rounding, error_bound
from ._ridge import Balance, RidgeTerm

# Short chunks round less in their sums, for a pass that needs every digit.
_PRECISE_CHUNK_ROWS = 256


# Lists rows for a later draw. It sees each chunk of a pass, its basis and its log q.
Watch = Callable[[Chunk, DenseBasis, Vector], Shortlist]

# A pair (shift, matrix) that stands for exp(shift) * matrix, which could overflow.
ShiftedGram = tuple[float, Matrix]

# What a pass makes of some chunks: their part of H, and what a `Watch` listed.
_Measured = tuple[ShiftedGram, Shortlist | None]


@dataclass(frozen=True)
class WeightsProblem:
    """Which weights are wanted, and how precisely."""

    rows: Rows
    p: float
    tol: float
    is_warm: bool = False  # Whether the first basis comes from earlier passes.
    alpha: float = 0.0  # The strength of the ridge.
    guess: Values | None = None  # Sparse rows start at this log q of similar rows.

    def ridge_in(self, basis: DenseBasis) -> RidgeTerm:
        if not self.alpha:
            return RidgeTerm()
        penalised = basis.matrix[: self.rows.layout.n_features]
        return RidgeTerm.of(penalised, np.log(self.alpha))


@dataclass(frozen=True)
class Weighing:
    """The weights that one pass found, and what is proven of them."""

    p: float
    basis: Basis | Probes
    log_q: Values
    balance: Balance
    distance: float  # Frobenius norm of H - I, or a bound on it.
    error_bound: float
    rounding_floor: float  # What the bound would be if H came out as I.

    @property
    def log_total(self) -> float:
        """What is subtracted from ``(p/2) log q`` to give the weights' logarithms."""
        return self.balance.log_total

    @property
    def dimension(self) -> float:
        """The sum of the weights: the rank, or a ridge's effective dimension."""
        return self.balance.row_share * self.basis.rank

    @property
    def log_scale(self) -> float:
        """The log of the factor on the basis that makes weights sum to `dimension`."""
        return -self.log_total / self.p

    def weights(self) -> Values:
        half_p, log_total = self.p / 2, self.log_total
        return map_values(lambda _, x: np.exp(half_p * x - log_total), self.log_q)

    def sum_of_squares(self) -> float:
        """Add up the squared lengths of all units in the Lewis basis."""
        log_sum = log_power_sums(self.log_q, [1])[0]
        return float(np.exp(log_sum + 2 * self.log_scale))


@dataclass(frozen=True)
class Iterate(Weighing):
    """The outcome of one pass in a dense basis."""

    basis: DenseBasis
    gram: Matrix  # H for those weights. Its trace is n.
    watched: Shortlist | None = None  # The sum of what a `Watch` made of the chunks.
    grams: GroupGrams | None = None  # Of the groups, if the pass condensed them.
    ridge: RidgeTerm = field(default_factory=RidgeTerm)

    @property
    def objective(self) -> float:
        """The function of the basis that the Lewis basis minimises."""
        return self.balance.objective(self.p, self.basis.rank) - 2 * self.basis.log_det

    def safe_step(self) -> Matrix:
        """Return a change of basis that is proven to lower the objective."""
        return symmetric_power(self.gram, -min(1 / 2, 1 / self.p))


def rows_and_logs(
    chunk: Chunk, basis: Callable[[Chunk], Matrix]
) -> tuple[Matrix, Vector, Vector]:
    """Return the rows in the basis, their log squared lengths, and ``log q``.

    A row that is too small or too large to square comes back rescaled. ``log q`` is for
    the row before that, and includes its row factor.
    """
    Y = basis(chunk)
    squares = np.einsum("ij,ij->i", Y, Y).astype(np.float64, copy=False)
    log_q = log_length = np.log(squares)
    low, high = SAFE_SQUARES
    if len(Y) and not low < squares.min() <= squares.max() < high:
        extreme = np.flatnonzero((squares <= low) | (squares >= high))
        size = np.abs(Y[extreme]).max(axis=1)
        Y[extreme] /= np.where(size > 0, size, 1)[:, None]
        log_length[extreme] = np.log(np.maximum((Y[extreme] ** 2).sum(axis=1), 1))
        log_q = log_length.copy()
        log_q[extreme] += 2 * np.log(size)
    if chunk.log_scale is not None:
        log_q = log_q + 2 * chunk.log_scale
    return Y, log_length, log_q


def scaled_rows(chunk: Chunk, basis: DenseBasis, log_q: Vector | None = None) -> Matrix:
    """Return rows in the basis, scaled so that each row or group has norm 1.

    ``log_q`` is that of all groups, and is not needed without groups.
    """
    Y, log_length, own = rows_and_logs(chunk, basis)
    share = 0.0 if log_q is None else own - log_q[chunk.groups]
    Y *= np.where(own > -np.inf, np.exp((share - log_length) / 2), 0)[:, None]
    return Y


def log_norms(rows: Rows, basis: DenseBasis | Probes) -> Values:
    """Return ``log q`` for every row or group."""

    def per_row(chunk: Chunk) -> Vector:
        return rows_and_logs(chunk, basis)[2]

    if rows.layout.group_sizes is None:
        return rows.map(per_row)
    q = rows.unit_sums(lambda chunk: np.exp(per_row(chunk)))
    log_q = np.log(q)
    extreme = (q <= SAFE_SQUARES[0]) | (q >= SAFE_SQUARES[1])
    if extreme.any():
        sums = rows.group_sums(
            lambda c: (c.groups, per_row(c)), q.shape, ufunc=np.logaddexp
        )
        log_q[extreme] = sums[extreme]
    if not basis.is_precise:
        return log_q
    estimate = np.where(log_q > -np.inf, log_q, 0)

    def split_shares(chunk: Chunk) -> Matrix:
        """Split each row's share of its group so that the high parts add exactly."""
        share = np.exp(per_row(chunk) - estimate[chunk.groups])
        high = (share + 4) - 4
        return np.column_stack([high, share - high])

    return estimate + np.log(rows.unit_sums(split_shares, width=2).sum(axis=1))


def log_power_sums(log_q: Values, powers: Sequence[float]) -> Vector:
    """Return the logarithm of ``sum(q ** power)`` for each power."""
    floor = np.log(LEAST_POWER)

    def on_block(start: int, block: Vector) -> Vector:
        if (top := block.max()) == -np.inf:
            return np.full(len(powers), top)
        sums = [np.exp(np.maximum(a * (block - top), floor)).sum() for a in powers]
        return np.log(sums) + np.multiply(powers, top)

    return reduce_values(on_block, log_q, combine=np.logaddexp)


def log_mean_power(log_q: Values, p: float, rank: int) -> float:
    """Return the logarithm of ``sum(q ** (p/2)) / rank``."""
    return float(log_power_sums(log_q, [p / 2])[0] - np.log(rank))


def _group_depth(rows: Rows, basis: DenseBasis) -> int:
    """Count the roundings that groups add to a squared norm in `log_norms`."""
    depth, n_rows = rows.group_sum_depth(), rows.layout.n_rows
    if not depth:
        return 0
    # Split shares leave 4 roundings each to a plain sum, and then two additions.
    additions = depth * n_rows * 4 * ROUNDOFF + 2 if basis.is_precise else depth
    # A row's logarithm rounds 4 times. Weighted by their shares, those of a group's
    # rows are larger than its own by their entropy, which is at most log(n_rows).
    return int(additions + 4 * np.log(n_rows)) + 1


def shifted_gram(
    Y: Matrix, log_length: Vector, log_w: Vector, negligible: float
) -> ShiftedGram:
    """Return ``shift`` and the sum of ``exp(log_w - shift) u u'`` over directions u.

    It overwrites ``Y`` and ``log_w``.
    """
    shift = log_w.max(initial=-np.inf)
    if shift == -np.inf:
        return shift, np.zeros((Y.shape[1], Y.shape[1]))
    log_factor = np.subtract(log_w, shift, out=log_w)
    if log_factor.min() < negligible:  # Also keeps slow subnormals out of BLAS.
        kept = np.flatnonzero(log_factor >= negligible)
        Y = Y.T.take(kept, 1).T
        log_length, log_factor = log_length[kept], log_factor[kept]
    log_factor -= log_length
    log_factor /= 2
    Y *= np.exp(log_factor, out=log_factor).astype(Y.dtype, copy=False)[:, None]
    return shift, gram_matrix(Y)


def merge_shifted(left: ShiftedGram, right: ShiftedGram) -> ShiftedGram:
    low, high = (left, right) if left[0] < right[0] else (right, left)
    if low[0] == -np.inf:
        return high
    return high[0], high[1] + np.exp(low[0] - high[0]) * low[1]


def negligible_log_share(rows: Rows) -> float:
    """Return the log relative weight below which rows, all together, are rounding."""
    return float(np.log(ROUNDOFF / rows.layout.n_rows))


def _chunk_rows(basis: DenseBasis) -> int | None:
    return _PRECISE_CHUNK_ROWS if basis.is_precise else None


def log_weighted_gram(rows: Rows, basis: DenseBasis, log_factor: Values) -> ShiftedGram:
    """Return ``Y' diag(exp(log_factor)) Y`` as a shift and a matrix.

    There is one factor per row or per group.
    """
    negligible = negligible_log_share(rows)
    per_group = None if rows.layout.group_sizes is None else log_factor

    def on_chunk(chunk: Chunk, per_row: Values = None) -> ShiftedGram:
        Y, log_length, log_q = rows_and_logs(chunk, basis)
        factor = per_row if per_group is None else per_group[chunk.groups]
        log_w = np.where(log_q > -np.inf, factor + log_q, -np.inf)
        return shifted_gram(Y, log_length, log_w, negligible)

    values = [log_factor] if per_group is None else []
    return rows.reduce(
        on_chunk, *values, combine=merge_shifted, chunk_rows=_chunk_rows(basis)
    )


def measure(
    problem: WeightsProblem,
    basis: DenseBasis,
    watch: Watch | None = None,
    through: TriangularMap | None = None,
) -> Iterate:
    """Make one pass. With groups it reads the rows twice: for ``q``, then for ``H``.

    Without groups, ``through`` may apply the basis in its own way.
    """
    rows, p, in_basis = problem.rows, problem.p, through or basis
    negligible = negligible_log_share(rows)

    def on_chunk(chunk: Chunk) -> tuple[_Measured, Vector]:
        Y, log_length, log_q = rows_and_logs(chunk, in_basis)
        seen = watch(chunk, basis, log_q) if watch else None
        return (shifted_gram(Y, log_length, p / 2 * log_q, negligible), seen), log_q

    def merge(left: _Measured, right: _Measured) -> _Measured:
        seen = add(left[1], right[1]) if watch else None
        return merge_shifted(left[0], right[0]), seen

    watched = None
    if rows.layout.group_sizes is None:
        ((shift, gram), watched), log_q = rows.reduce_and_map(
            on_chunk, combine=merge, chunk_rows=_chunk_rows(basis)
        )
        if watch:  # Lazy values would list the rows again at each use.
            log_q = log_norms(rows, basis)
    else:
        log_q = log_norms(rows, basis)
        shift, gram = log_weighted_gram(rows, basis, (p / 2 - 1) * log_q)
    rounding = pass_rounding(problem, basis, in_basis.rounding)
    found = certified(problem, basis, log_q, (shift, gram), rounding)
    return replace(found, watched=watched)


def pass_rounding(problem: WeightsProblem, basis: DenseBasis, row: float) -> Rounding:
    """Count the roundings of a pass, whose rows are each off by the share ``row``."""
    rows, p, rank = problem.rows, problem.p, basis.rank
    chunk_rows = _chunk_rows(basis) or rows.layout.chunk_rows
    return Rounding(
        row=row,
        # Rescaling an extreme row counts twice once squared, and so does an exp.
        norm_depth=rank + 4 + _group_depth(rows, basis),
        # A merge takes an exp and a product. So does each of a term's two entries, and
        # then come their product and the division by the mean weight.
        gram_depth=rows.gram_depth(chunk_rows) + 3 * rows.n_merges(chunk_rows) + 8,
        # With sample weights, log w also holds p times a log factor, which is within
        # LOG_RANGE, and the part of the row's own length that cancels it.
        log_size=(p + 2) * LOG_RANGE * rows.layout.is_scaled / max(p, 1),
    )


def certified(
    problem: WeightsProblem,
    basis: DenseBasis,
    log_q: Values,
    total: ShiftedGram,
    rounding: Rounding,
) -> Iterate:
    """Scale the ``H`` of a pass to a trace of n, and bound the weights' error by it."""
    (shift, gram), p, rank = total, problem.p, basis.rank
    mean_weight, ridge = np.trace(gram) / rank, problem.ridge_in(basis)
    balance = Balance.of(float(shift + np.log(mean_weight)), ridge.log_mean, p)
    gram = ridge.added_to(gram / mean_weight * balance.row_share, balance.ridge_share)
    log_size = rounding.log_size + abs(balance.log_total) - balance.log_row_share
    depth = rounding.gram_depth + ridge.roundings(problem.alpha, balance.log_total, p)
    rounding = replace(rounding, log_size=log_size, gram_depth=depth)
    eigenvalues = np.linalg.eigvalsh(gram)
    return Iterate(
        p,
        basis,
        log_q,
        balance,
        gram=gram,
        ridge=ridge,
        distance=float(np.linalg.norm(eigenvalues - 1)),
        error_bound=error_bound(eigenvalues, p, rounding),
        rounding_floor=error_bound(np.ones(rank), p, rounding),
    )


def rescaled(change: Matrix, current: Iterate) -> Matrix:
    """Keep the largest weights near 1, so that their logarithms round little.

    Below p = 2 that scale could leave the range of a float.
    """
    log_scale = np.clip(current.log_scale, -300, 300) if current.p >= 2 else 0.0
    return change * np.exp(log_scale)


def advance(
    problem: WeightsProblem,
    current: Iterate,
    change: Matrix,
    watch: Watch | None = None,
) -> Iterate:
    """Make the pass for a changed basis, in extended precision once it is needed."""
    basis = current.basis.then(rescaled(change, current))
    floor = current.rounding_floor
    if floor > problem.tol / 2 and (
        basis.is_precise or current.error_bound < 10 * floor or floor > 1e-2
    ):
        basis = basis.precise()
    return measure(problem, basis, watch)
