"""Lewis weights of hundreds of dense columns, where a pass is two matrix products.

Solving a sample of the rows would there cost more than the passes that it saves. So the
state is a factor ``d`` for each row, and the basis in which ``Y' diag(d) Y = I``. With
``q`` a row's squared norm there, the solution has ``d`` in proportion to
``q ** (p/2 - 1)``. One pass moves each factor toward that, and adds up the Gram matrix
``H`` of the moved factors. Its *distance* is ``|H - I|``. Anderson's method then mixes
the factors of past passes. ``H`` is linear in them, so the mixture needs no second
read. A ridge is added to each ``H`` with its share of the trace. Such passes prove
nothing; an ordinary one at the end does.
"""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack
from scipy.special import softmax

from .._linalg import (
    DenseBasis,
    Precision,
    TriangularMap,
    as_triangular,
    symmetric_power,
)
from .._rows import Chunk, Rows
from .._types import Matrix, Vector
from ._anderson import anderson_shares
from ._certificate import error_bound
from ._pass import (
    Iterate,
    ShiftedGram,
    WeightsProblem,
    log_mean_power,
    log_weighted_gram,
    measure,
    merge_shifted,
    negligible_log_share,
    pass_rounding,
    rows_and_logs,
    shifted_gram,
)
from ._ridge import Balance

_SAMPLE_ROWS = 500  # They set the scale of the first pass.
_MEMORY = 8  # The past passes that are mixed.

# The least leverage that a row's step assumes. Its own factor changes its q in
# proportion to its leverage, but similar rows move together.
_LEAST_LEVERAGE = 0.12

# The largest rise of a log factor in one pass, above p = 2: a row that rose more could
# swamp the rest. Below p = 2, the rows that rise are the short ones.
_MOST_RISE = 1.0

# The largest ratio by which a mixture may change a factor, or its oldest pass goes.
_MOST_RATIO = 3.0

# The least ratio of the expected distance to float32's noise, for a pass in float32.
_ABOVE_NOISE = 3.0

# The total weight of the *light* rows, those of least weight. They hardly move the
# basis, so their steps are neither damped nor mixed. A pass does not even read the
# lightest of them, as long as the error from that stays below the error that the solver
# expects to have two passes later. Often that is most rows.
_LIGHT_WEIGHT = 0.1

# The distance below which a row's last norm says enough of whether it is light.
_SKIP_BELOW = 3.0

_MOST_CHUNK_GROWTH = 5  # Limits the memory that a run of heavy rows takes.

# The share of its distance that the first pass is expected to leave.
_FIRST_GAIN = 0.3

_MOST_LOG_SCALE = 100.0  # Keeps the entries of a basis far inside the range of a float.

# The general solver takes over after _PATIENCE passes that do not halve the distance,
# or after _MOST_PROOFS proofs that fall short.
_PATIENCE = 12
_MOST_PROOFS = 4

# Above p = _MILD_P, a leverage above _HIGH_LEVERAGE makes the last digits slow. The
# general solver then takes over as soon as the distance is below _NEAR.
_MILD_P, _HIGH_LEVERAGE, _NEAR = 6, 0.8, 0.01


@dataclass(frozen=True)
class _Move:
    """What one pass has made of the factors."""

    log_factors: Vector
    changes: Vector  # Of those logarithms.
    gram: Matrix  # For those factors, in the reference basis.


def wide_anderson(
    problem: WeightsProblem, basis: DenseBasis
) -> Generator[Iterate, None, DenseBasis]:
    """Yield iterates. If they are slow, or rounding is in the way, return a basis."""
    if problem.rows.layout.is_scaled:
        basis = _whitened_with_factors(problem, basis)
    search, n_proofs = _FactorSearch(problem, basis), 0
    while n_proofs < _MOST_PROOFS:
        if search.expected_bound <= problem.tol / 2:
            n_proofs += 1
            yield (proven := _prove(problem, search.basis))
            if proven.rounding_floor > problem.tol:
                break
        if (current := search.move_factors()) is None:
            break
        yield current
        if search.is_too_slow or not search.mix_factors():
            break
    return search.best_basis


def _whitened_with_factors(problem: WeightsProblem, basis: DenseBasis) -> DenseBasis:
    """Return a basis in which the rows, times their own factors, are orthonormal."""
    rows, ridge = problem.rows, problem.ridge_in(basis)
    shift, gram = log_weighted_gram(rows, basis, np.zeros(rows.layout.n_rows))
    if problem.alpha:
        of_ridge = ridge.log_mean, ridge.added_to(np.zeros_like(gram), 1.0)
        shift, gram = merge_shifted((shift, gram), of_ridge)
    scale = np.exp(np.clip(-shift / 2, -_MOST_LOG_SCALE, _MOST_LOG_SCALE))
    return basis.then(scale * symmetric_power(gram, -1 / 2))


def _prove(problem: WeightsProblem, basis: DenseBasis) -> Iterate:
    """Make an ordinary pass, in extended precision if rounding is in its way."""
    rounding = pass_rounding(problem, basis, basis.rounding)
    floor = error_bound(np.ones(basis.rank), problem.p, rounding)
    precision = Precision.SPLIT if floor > problem.tol / 2 else Precision.DOUBLE
    return measure(problem, basis, through=TriangularMap(basis, precision))


class _FactorSearch:
    """The factors, their basis, and the moves that led there.

    The basis is the reference basis times the inverse of a triangular ``root``.
    """

    def __init__(self, problem: WeightsProblem, basis: DenseBasis) -> None:
        self._problem = problem
        self._reference = self.basis = self.best_basis = as_triangular(basis)
        self._root = np.eye(basis.rank)
        self._history: list[_Move] = []
        self._distances: list[float] = []
        self._is_single = True
        zeros: Vector = np.zeros(problem.rows.layout.n_rows)
        self._log_factors = self._leverage = zeros
        self._log_q = zeros  # Of each row, when it was last read.
        self._is_light = zeros > 0
        self._offset, self._first_spread = self._look_at_a_sample()

    @property
    def is_too_slow(self) -> bool:
        is_peaked = self._problem.p > _MILD_P and self._leverage.max() > _HIGH_LEVERAGE
        if is_peaked and self._distances[-1] < _NEAR:
            return True
        earlier, recent = self._distances[:-_PATIENCE], self._distances[-_PATIENCE:]
        return not min(recent) < min(earlier, default=np.inf) / 2

    @property
    def expected_bound(self) -> float:
        """Estimate what an ordinary pass would now prove, rounding aside."""
        p = self._problem.p
        if not self._distances:  # Below p = 2, H is no further off than the factors.
            return self._first_spread if p < 2 else np.inf
        damping = max(1 + (p / 2 - 1) * max(self._leverage.max(), _LEAST_LEVERAGE), 1)
        return max(p / 2, 1 / 2) * damping * self._expected_distance

    @property
    def _expected_distance(self) -> float:
        if not self._distances:
            return 1.0
        *earlier, last = self._distances
        return last * (min(last / earlier[-1], 1) if any(earlier[-1:]) else _FIRST_GAIN)

    def _in_basis(self) -> TriangularMap:
        single = TriangularMap(self.basis, Precision.SINGLE)
        if self._is_single and self._expected_distance > _ABOVE_NOISE * single.noise:
            return single
        self._is_single = False
        return TriangularMap(self.basis, Precision.DOUBLE)

    def _look_at_a_sample(self) -> tuple[float, float]:
        """Return the first `_offset`, and the spread of ``(p/2 - 1) log q``."""
        rows, p, in_basis = self._problem.rows, self._problem.p, self._in_basis()
        n_rows = rows.layout.n_rows
        positions = np.arange(0, n_rows, max(n_rows // _SAMPLE_ROWS, 1))
        log_q = rows.take(positions, lambda chunk: rows_and_logs(chunk, in_basis)[2])
        if not len(log_q := log_q[log_q > -np.inf]):
            return 0.0, np.inf
        return _offset(0.0, log_q, p), float(abs(p / 2 - 1) * np.std(log_q))

    def _light_and_read_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Say which rows are light, and which ones the next pass has to read."""
        last_two = self._distances[-2:]
        if len(last_two) < 2 or last_two[1] >= _SKIP_BELOW or not last_two[0]:
            is_read = np.ones(len(self._log_q), dtype=bool)
            return ~is_read, is_read
        # A factor may still lag far behind the one that the row's norm asks for.
        asked = (self._problem.p / 2 - 1) * self._log_q - self._offset
        weights = np.nan_to_num(np.exp(np.fmax(self._log_factors, asked) + self._log_q))
        gain = last_two[1] / last_two[0]
        # A pass that gains nothing may have skipped rows that are no longer light.
        share = min(last_two[1] * gain**2, 1) if gain < 1 else 0
        ordered, totals = np.sort(weights), _LIGHT_WEIGHT * np.array([1, share])
        heavy, read = ordered[np.searchsorted(np.cumsum(ordered[:-1]), totals)]
        return weights < heavy, weights >= read

    def move_factors(self) -> Iterate | None:
        """Make one pass. Return None if its numbers have left the range of a float."""
        rows, p, rank = self._problem.rows, self._problem.p, self.basis.rank
        in_basis, offset = self._in_basis(), self._offset
        negligible = negligible_log_share(rows)

        def on_chunk(
            chunk: Chunk,
            log_factors: Vector,
            earlier_log_q: Vector,
            is_light: np.ndarray,
            is_read: np.ndarray,
        ) -> tuple[ShiftedGram, Matrix]:
            read = chunk if is_read.all() else chunk[np.flatnonzero(is_read)]
            log_q = earlier_log_q.copy()
            Y, log_length, log_q[is_read] = rows_and_logs(read, in_basis)
            moved = log_factors + _changes(log_factors, log_q, is_light, p, offset)
            gram = shifted_gram(Y, log_length, (moved + log_q)[is_read], negligible)
            return gram, np.column_stack([log_q, moved])

        self._is_light, is_read = self._light_and_read_rows()
        values = self._log_factors, self._log_q, self._is_light, is_read
        (shift, gram), both = _in_longer_chunks(rows, is_read.mean()).reduce_and_map(
            on_chunk, *values, combine=merge_shifted, width=2
        )
        if not (np.isfinite(shift) and np.isfinite(gram).all()):
            return None
        mean = np.trace(gram, dtype=np.float64) / rank
        log_q, ridge = both[:, 0].copy(), self._problem.ridge_in(self.basis)
        balance = Balance.of(log_mean_power(log_q, p, rank), ridge.log_mean, p)
        gram = gram.astype(np.float64) / mean * balance.row_share
        gram = ridge.added_to(gram, balance.ridge_share)
        moved = both[:, 1] - shift - np.log(mean) + balance.log_row_share
        self._remember(moved, log_q, gram)
        distance = self._distances[-1]
        return Iterate(p, self.basis, log_q, balance, distance, np.inf, 0.0, gram)

    def _remember(self, moved: Vector, log_q: Vector, gram: Matrix) -> None:
        distance = float(np.linalg.norm(gram - np.eye(len(gram))))
        if distance < min(self._distances, default=np.inf):
            self.best_basis = self.basis
        self._distances.append(distance)
        self._offset = _offset(self._log_factors, log_q, self._problem.p)
        self._log_q, self._leverage = log_q, np.exp(moved + log_q)
        half = blas.dtrmm(1.0, self._root, gram.T, side=True)
        gram = blas.dtrmm(1.0, self._root, half, trans_a=True, overwrite_b=True)
        move = _Move(moved, moved - self._log_factors, gram)
        self._history = [*self._history[1 - _MEMORY :], move]

    def mix_factors(self) -> bool:
        """Go to the mixture of the moves. Return False if it has no basis."""
        self._log_factors, gram = self._mixture()
        self._root, failed = lapack.dpotrf(gram)
        if not failed:
            head = blas.dtrsm(1.0, self._root, self._reference.head, side=True)
            inverse = blas.dtrmm(1.0, self._root, self._reference.inverse)
            self.basis = DenseBasis(head, inverse)
        return not failed

    def _mixture(self) -> tuple[Vector, Matrix]:
        """Return the factors whose changes cancel most, and their Gram matrix."""
        history, last = self._history, self._history[-1].log_factors
        changes = np.stack([move.changes for move in history])
        changes *= np.sqrt(self._leverage) * ~self._is_light
        products = changes @ changes.T
        matters = self._leverage > np.exp(negligible_log_share(self._problem.rows))
        matters &= ~self._is_light
        while True:
            shares = anderson_shares(products[-len(history) :, -len(history) :])
            pairs = list(zip(shares, history, strict=True))
            ratios = sum(a * np.exp(move.log_factors - last) for a, move in pairs)
            ratios = np.where(matters, ratios, 1)
            if len(history) == 1 or np.abs(np.log(ratios)).max() < np.log(_MOST_RATIO):
                gram = sum((a * move.gram for a, move in pairs), np.zeros(()))
                return last + np.log(ratios), gram
            del history[0]


def _in_longer_chunks(rows: Rows, share_read: float) -> Rows:
    """Lengthen the chunks, so that the rows read in each are worth a Gram matrix."""
    size = int(rows.layout.chunk_rows * min(1 / share_read, _MOST_CHUNK_GROWTH))
    return rows.in_chunks_of(size) if share_read < 1 else rows


def _offset(log_factors: Vector | float, log_q: Vector, p: float) -> float:
    """Return the mean of ``log(q ** (p/2 - 1) / d)``, weighted by leverage."""
    residuals = np.where(log_q > -np.inf, (p / 2 - 1) * log_q - log_factors, 0)
    return float(np.nan_to_num(softmax(log_factors + log_q) @ residuals))


def _changes(
    log_factors: Vector, log_q: Vector, is_light: np.ndarray, p: float, offset: float
) -> Vector:
    """Return a Newton step for each row's own equation, in the logarithm of ``d``."""
    a, leverage = p / 2 - 1, np.exp(np.minimum(log_factors + log_q, 0))
    steps = a * log_q - offset - log_factors
    steps /= 1 + a * np.maximum(leverage, _LEAST_LEVERAGE) * ~is_light
    if p > 2:
        np.minimum(steps, _MOST_RISE, out=steps)
    return np.where(log_q > -np.inf, steps, 0)
