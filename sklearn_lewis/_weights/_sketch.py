"""Estimate the Lewis weights of wide rows from a few random directions, the *probes*.

The state is a factor ``d`` for each row or group. A round estimates the forms
``q = x' (X' diag(d) X + alpha I)^-1 x``, and moves ``d`` toward ``q ** (p/2 - 1)``.
There the weights ``q ** (p/2)`` equal the leverages ``d q``. Nothing here is proven.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._linalg import Probes, probe_solver
from .._progress import Progress
from .._rows import Chunk, Rows, map_values, persist, reduce_values
from .._types import Indices, SolverOptions, Values, Vector
from .._warnings import warn_unconverged
from ._pass import Weighing, log_norms, log_power_sums
from ._ridge import Balance

# The probes at p = 2, where over 99.9% of the forms are then within a factor of 2. A
# weight is a form to the power p/2, so above that they grow with (p/2)**2.
_PROBES, _MOST_PROBES = 64, 1024

# Below p = 2, a row that alone carries a direction keeps the full error of its form,
# and gains some from the factor that the round before gave it.
_PROBES_BELOW_2 = 80

# The largest standard deviation of a log weight that gets no warning. Above it, a tenth
# of the weights are off by a factor of 2.
_MOST_DEVIATION = 0.4

# A unit has settled if abs(log(weight / leverage)) is within _SETTLED. The rounds end
# when the others hold at most _UNSETTLED_SHARE of all weight, or _UNSETTLED_WEIGHT.
_SETTLED = 0.4
_UNSETTLED_SHARE, _UNSETTLED_WEIGHT = 1e-3, 0.3

# The largest `_expected_growth` that counts as settled, below p = 2.
_MOST_GROWTH = 0.1

_MOST_ROUNDS = 200

# Hashed features leave most columns empty. From _MANY_COLUMNS on, the others are copied
# out if their share is below _MOST_USED.
_MANY_COLUMNS, _MOST_USED = 3000, 0.75

# The least slope of -log q in log d that a step assumes, for stability above p = 2. For
# one row the slope is its leverage, but similar rows move together.
_LEAST_RESPONSE = 0.5
_LONGEST_STEP = 2.0  # Below p = 2, as a multiple of Cohen and Peng's.

# How low the estimated leverage may be of a row that alone carries a direction.
_LONE_LEVERAGE = 0.65

_MOST_LOG_RIDGE = 300.0  # Beside factors of at most 1, it stays within a float's range.

# The ratio of sample weights at which the lighter row is lost in the sums' rounding.
_WIDEST_WEIGHTS = 1e20

# Keeps rounding from lifting the sum of the weights above a rank that is known.
_BELOW_THE_RANK = 1e-10


def sketch_weights(
    rows: Rows, p: float, options: SolverOptions, progress: Progress
) -> tuple[Weighing, int]:
    """Return the estimates and the number of passes. Warn if they are doubtful."""
    passes = _PassCounter(progress, options.max_iter)
    used = _used_features(rows)
    search = _SketchSearch(
        rows if used is None else rows.with_features(used), p, options, passes
    )
    for _ in range(_MOST_ROUNDS):
        if search.is_settled or not (search.is_solved and passes.may_go_on()):
            break
        search.make_round()
    passes.end()
    if (doubt := search.doubt()) and not progress.was_stopped:
        warn_unconverged(f"The sketched Lewis weights at p={p:g} may be off. {doubt}")
    return search.weighing(used), passes.count


def _used_features(rows: Rows) -> Indices | None:
    """Return the columns of ``X`` that have entries, if many more are empty."""
    layout = rows.layout
    if layout.n_features < _MANY_COLUMNS:
        return None
    in_halves = rows.in_chunks_of(-(-layout.n_rows // 2))
    used = np.flatnonzero(in_halves.reduce(Chunk.counts))
    return used if 0 < len(used) < _MOST_USED * layout.n_features else None


class _PassCounter:
    """Counts the passes, and reports each of them."""

    def __init__(self, progress: Progress, max_iter: int | None) -> None:
        self.progress, self.max_iter = progress, max_iter
        self.count, self._is_over = 0, False
        progress.begin()

    def end(self) -> None:
        if not self._is_over:
            self.count += 1
            was_stopped = self.progress.end(self.count, np.inf)
            self._is_over = was_stopped or self.count == self.max_iter

    def may_go_on(self) -> bool:
        """End a pass, and begin the next if one is allowed."""
        self.end()
        if not self._is_over:
            self.progress.begin()
        return not self._is_over


@dataclass(frozen=True)
class _Round:
    """What the probes say of some factors. All but `probes` are logarithms."""

    probes: Probes
    shift: float  # Subtracted from the log row factors, which lengthens the probes.
    log_d: Values
    log_q: Values
    log_weight: float  # The sum of the weights.
    log_leverage: float  # The sum of the leverages.


class _SketchSearch:
    """The latest round, and the step from it to the next."""

    def __init__(
        self, rows: Rows, p: float, options: SolverOptions, passes: _PassCounter
    ) -> None:
        self._rows, self._p, self._alpha, self._passes = rows, p, options.alpha, passes
        wanted = (
            min(_PROBES * np.square(p / 2), _MOST_PROBES) if p >= 2 else _PROBES_BELOW_2
        )
        n_probes = options.n_probes or min(math.ceil(wanted), rows.layout.n_columns)
        announce = passes.progress.start_solver
        self._solver = probe_solver(rows, n_probes, options.seed, announce)
        self._log_sizes = _largest_log_factors(rows)
        # Each row starts with its sample weight, whatever its length.
        start = map_values(
            lambda _, x: np.where(x > -np.inf, (p - 2) * x, x), self._log_sizes
        )
        self._round = self._estimate(start)

    def make_round(self) -> None:
        self._round = self._estimate(self._next_factors())

    def _estimate(self, log_d: Values) -> _Round:
        rows, log_ridge = self._rows, np.log(self._alpha) / 2
        shift = reduce_values(
            lambda _, a, b: (a / 2 + b).max(), log_d, self._log_sizes, combine=max
        )
        shift = float(max(shift, log_ridge - _MOST_LOG_RIDGE))

        def per_row(chunk: Chunk) -> Vector:
            return np.exp(log_d[chunk.groups] / 2 + _log_factors(chunk) - shift)

        if rows.layout.group_sizes is None:
            factors = np.exp(log_d / 2 + self._log_sizes - shift)
        else:
            factors = rows.map(per_row)
        root_alpha = float(np.exp(log_ridge - shift))
        probes = self._solver.solve(factors, root_alpha, self._passes.may_go_on)
        log_q = persist(log_norms(rows, probes) - 2 * shift)
        log_weight = float(log_power_sums(log_q, [self._p / 2])[0])
        log_leverage = float(log_power_sums(log_d + log_q, [1])[0])
        return _Round(probes, shift, log_d, log_q, log_weight, log_leverage)

    @property
    def is_solved(self) -> bool:
        return self._round.probes.is_solved

    @property
    def is_settled(self) -> bool:
        """Whether the weights are near the leverages, but for a harmless factor."""
        found, power = self._round, self._p / 2 - 1
        if found.log_leverage == -np.inf:
            return True
        if power < 0 and abs(self._expected_growth) > _MOST_GROWTH:
            return False
        harmless = self._response * (found.log_weight - found.log_leverage)

        def share(start: int, log_d: Vector, log_q: Vector) -> float:
            residuals = _residuals(log_d, log_q, power) - harmless
            larger = log_d + log_q + np.maximum(residuals, 0) - found.log_leverage
            return float(np.exp(larger) @ (np.abs(residuals) > _SETTLED))

        allowed = _UNSETTLED_WEIGHT / max(np.exp(found.log_leverage), 1)
        unsettled = reduce_values(share, found.log_d, found.log_q)
        return bool(unsettled <= max(allowed, _UNSETTLED_SHARE))

    @property
    def _response(self) -> float:
        """A lower bound on the slope of ``-log q`` in a common shift of ``log d``."""
        dimension = np.exp(self._round.log_leverage)
        return min(dimension / self._round.probes.rank, 1.0) if self._alpha else 1.0

    @property
    def _expected_growth(self) -> float:
        """What one more step for the factors' scale would add to their log leverage."""
        excess, response = (
            self._round.log_weight - self._round.log_leverage,
            self._response,
        )
        return excess * (1 - response) / (1 + (self._p / 2 - 1) * response)

    def _next_factors(self) -> Values:
        """Take Newton's step for each unit's own equation, and for their scale."""
        found, power = self._round, self._p / 2 - 1

        def damping(response: Vector | float) -> Vector:
            if power > 0:
                return 1 + power * np.maximum(response, _LEAST_RESPONSE)
            return np.maximum(1 + power * response, 1 / _LONGEST_STEP)

        def mean_residual(start: int, log_d: Vector, log_q: Vector) -> float:
            shares = np.exp(log_d + log_q - found.log_leverage)
            return float(shares @ _residuals(log_d, log_q, power))

        mean = reduce_values(mean_residual, found.log_d, found.log_q)
        # Below p = 2 a lower bound on the response is safe, so this step has no limit.
        response = self._response
        common = mean / (damping(response) if power > 0 else 1 + power * response)

        def moved(start: int, log_d: Vector, log_q: Vector, most: Vector) -> Vector:
            own = _residuals(log_d, log_q, power) - mean
            own /= damping(np.minimum(np.exp(log_d + log_q) / most / _LONE_LEVERAGE, 1))
            return np.where(log_q > -np.inf, log_d + own + common, -np.inf)

        return persist(map_values(moved, found.log_d, found.log_q, self._most_weights))

    @property
    def _most_weights(self) -> Values:
        """The most that each unit can weigh."""
        layout = self._rows.layout
        if layout.group_sizes is None:
            return np.ones_like(self._log_sizes)
        return np.minimum(layout.group_sizes, layout.n_columns)

    def weighing(self, used: Indices | None) -> Weighing:
        """Scale the weights, cut those that are too large, and sum them to the rank."""
        found, p = self._round, self._p
        if found.log_leverage == -np.inf:
            log_total = 0.0
        else:
            log_sum = np.log(found.probes.rank) - _BELOW_THE_RANK
            if self._alpha or not found.probes.is_rank_known:
                log_sum = min(log_sum, found.log_leverage + self._expected_growth)
            log_total = found.log_weight - log_sum

        def capped(start: int, log_q: Vector, most: Vector) -> Vector:
            below = np.log(most) + log_total - _BELOW_THE_RANK
            return np.minimum(log_q, 2 / p * below) + 2 * found.shift

        # Like the probes, these are for the scaled factors.
        log_q = map_values(capped, found.log_q, self._most_weights)
        balance = Balance(log_total + p * found.shift)
        total = np.exp(log_power_sums(log_q, [p / 2])[0] - balance.log_total)
        length = np.exp(found.shift) * self._alpha**-0.5 if self._alpha else 0.0
        probes = replace(
            found.probes, rank=math.ceil(total), features=used, ridge_length=length
        )
        return Weighing(p, probes, log_q, balance, np.inf, np.inf, 0.0)

    def doubt(self) -> str:
        """Say why the estimates cannot be trusted and what to change, if so."""
        probes, p, passes = self._round.probes, self._p, self._passes
        is_settled = probes.is_solved and self.is_settled
        if passes.count == passes.max_iter and not is_settled:
            return f"They had not settled after {passes.count} passes. Raise max_iter."
        if not probes.is_solved:
            cure = "Raise alpha" if self._alpha else "Give an alpha above 0, such as 1"
            return (
                "Conjugate gradients did not converge, since too many columns nearly "
                f"repeat others. {cure}, and cap any sample weights that dwarf others."
            )
        if probes.is_blinded:
            return (
                "A few rows are so large that float64 cannot resolve the others beside "
                "them. Replace huge codes for missing values."
            )
        if probes.uncentred:
            return (
                f"The columns {self._rows.layout.names.describe(probes.uncentred)} are "
                "nearly constant, so what they add may be lost. Centre them, or use "
                "LewisWeightSampler with fit_intercept=True."
            )
        if p > 2 and (deviation := p / 2 * probes.variance**0.5) > _MOST_DEVIATION:
            return (
                f"With {probes.matrix.shape[1]} probes, a typical one is off by a "
                f"factor of {np.exp(min(deviation, 99)):.2g}. Raise n_probes, use a "
                'smaller p, or use solver="auto".'
            )
        if not is_settled:
            return (
                f"They had not settled after {passes.count} passes. Use a p nearer to "
                '2, or solver="auto".'
            )
        if probes.null.size and p * _spread(self._log_sizes) > np.log(_WIDEST_WEIGHTS):
            return (
                "The sample weights differ so much that a direction of the lightest "
                'rows may be lost. Use solver="auto", or weights of a narrower range.'
            )
        return ""


def _residuals(log_d: Vector, log_q: Vector, power: float) -> Vector:
    """Return the logarithm of each weight over its leverage."""
    return np.where(log_q > -np.inf, power * log_q - log_d, 0)


def _log_factors(chunk: Chunk) -> Vector:
    return np.zeros(len(chunk)) if chunk.log_scale is None else chunk.log_scale


def _largest_log_factors(rows: Rows) -> Values:
    """Return the logarithm of the largest row factor in each unit."""
    if rows.layout.group_sizes is None:
        return persist(rows.in_chunks_of(rows.layout.n_rows).map(_log_factors))
    shape = (rows.layout.n_units,)
    return rows.group_sums(
        lambda c: (c.groups, _log_factors(c)), shape, ufunc=np.maximum
    )


def _spread(logs: Values) -> float:
    """Return the largest finite value less the least."""

    def extremes(start: int, block: Vector) -> Vector:
        return np.array([block.max(), (-block[block > -np.inf]).max(initial=-np.inf)])

    return float(reduce_values(extremes, logs, combine=np.maximum).sum())
