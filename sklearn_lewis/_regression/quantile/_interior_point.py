"""Mehrotra's predictor-corrector method for a quantile, on blocks of rows in memory.

    minimise  sum c(e) |e|  over e = r - Y step
    maximise  r'u           over Y'u = 0,  2 quantile - 2 <= u <= 2 quantile

``low`` and ``high`` are the distances of ``u`` from its bounds, and ``e`` is split
into ``above - below``. At the optimum ``low * below`` and ``high * above`` are 0.

Most rows settle on their side long before the end. They are then set aside, with ``u``
at its bound. If one turns out to have crossed the fit, the path resumes with them all.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._linalg import Block, Factor, Gram, mehrotra_step, stacked
from ..._rows import add, ordered_map
from ..._types import Matrix, Summary, Vector
from .._histogram import thinned

_MOST_ITERATIONS = 200
_MOST_NARROWED_ITERATIONS = 50

# The predictor's length below which the corrector's second-order term is scaled down.
_SHORT_STEP = 0.1

# For `_barrier_shares`. From 0.5 to 0.75, tail quantiles take the fewest iterations.
_BARRIER_POWER = 0.6

# A row is *open* until it has settled: u is within the share _SETTLED_ROOM of the way
# from a bound to 0, and its leverage in the Newton system is below _SETTLED_LEVERAGE.
_SETTLED_ROOM = 0.06
_SETTLED_LEVERAGE = 0.02

# Settled rows are set aside from _FEWEST_ROWS on, once at most _OPEN_SHARE are open.
_FEWEST_ROWS = 3000
_OPEN_SHARE = 0.35

_BLOCK_ROWS = 45_000  # The rows of a block whose variables still stay in cache.


# What a violated bound may cost the proof, as a multiple of the solver's `goal` for the
# duality gap. That goal is at most a thousandth of the tolerance, so this leaves room.
_MOST_OVERSHOOT = 100
_MOST_CLIPS = 4


@dataclass
class _PathRows:
    """Rows and their variables. Each iteration calls the next five methods in turn."""

    Y: Block
    e: Vector
    low: Vector
    high: Vector
    below: Vector
    above: Vector

    @property
    def state(self) -> tuple[Vector, ...]:
        return self.e, self.low, self.high, self.below, self.above

    def linearise(self, quantile: float) -> tuple[Gram, Vector]:
        """Return the Newton system of the predictor, which aims at the optimum."""
        self.weights = 1 / (self.below / self.low + self.above / self.high)
        self.u = self.low + (2 * quantile - 2)
        return self.Y.gram(self.weights), (self.u + self.weights * self.e) @ self.Y

    def predict(self, d_step: Vector) -> Vector:
        """Return the inverses of the longest steps, and two terms of the gap there."""
        left = self.e - self.Y @ d_step
        d_u = self.weights * left
        rise, fall = self.rates = d_u / self.low, d_u / self.high
        limits = max(-rise.min(), fall.max()), 1 + max(rise.max(), -fall.min())
        return np.array([*limits, d_u @ self.below - d_u @ self.above, d_u @ left])

    def aim(self, mu: Vector, trust: float) -> Vector:
        """Return the target of the corrector, which allows for the path's curvature."""
        rise, fall = self.rates
        self.aim_below = mu[0] / self.low + (trust * self.below) * rise * (rise + 1)
        self.aim_above = mu[1] / self.high + (trust * self.above) * fall * (fall - 1)
        self.aimed = self.e + self.aim_below - self.aim_above
        return (self.u + self.weights * self.aimed) @ self.Y

    def correct(self, d_step: Vector) -> tuple[float, float]:
        """Return the inverses of the longest steps."""
        fitted = self.Y @ d_step
        d_u = self.weights * (self.aimed - fitted)
        rise, fall = d_u / self.low, d_u / self.high
        d_below = self.aim_below / self.below - rise  # Relative changes, plus 1.
        d_above = self.aim_above / self.above + fall
        self.changes = fitted, d_u, d_below, d_above
        del self.rates, self.aim_below, self.aim_above, self.aimed, self.u
        return max(-rise.min(), fall.max()), 1 - min(d_below.min(), d_above.min())

    def advance(self, t_u: float, t_e: float, quantile: float) -> tuple[float, int]:
        """Take the step. Return the gap, and the count of rows far from a bound."""
        fitted, d_u, d_below, d_above = vars(self).pop("changes")
        d_u *= t_u
        self.low += d_u
        self.high -= d_u
        self.e -= t_e * fitted
        self.below *= t_e * d_below + (1 - t_e)
        self.above *= t_e * d_above + (1 - t_e)
        return self.gap(), int(np.count_nonzero(self.has_room(quantile)))

    def gap(self) -> float:
        return float(self.low @ self.below + self.high @ self.above)

    def has_room(self, quantile: float) -> np.ndarray:
        is_low = self.low < _SETTLED_ROOM * (2 - 2 * quantile)
        return ~is_low & (self.high > _SETTLED_ROOM * 2 * quantile)


@dataclass(frozen=True)
class _End:
    """Where a run along the central path has ended."""

    step: Vector
    u: Vector
    is_optimal: bool


def follow_path(
    Ys: Sequence[Block], norms: Vector, r: Vector, quantile: float, accuracy: float
) -> tuple[Vector, Vector]:
    """Return the best step and the dual point, from the feasible point u = 0."""
    # The mean residual, with the few very large ones of long rows cut off.
    longest = 10 * np.median(thinned(norms))
    size = np.minimum(np.abs(r), longest).mean() or np.abs(r).mean()
    low, high = 2 - 2 * quantile, 2 * quantile
    shares = _barrier_shares(quantile)
    slacks = size * low * high / shares.prod() * shares / [low, high]
    blocks = []
    for Y, e in zip(Ys, split_like(r, Ys), strict=True):
        sides = np.maximum(-e, 0) + slacks[0], np.maximum(e, 0) + slacks[1]
        bounds = np.full(len(e), low), np.full(len(e), high)
        blocks.append(_PathRows(Y, e.copy(), *bounds, *sides))
    goal, aside = accuracy * size * low * high * len(r), np.zeros(Ys[0].shape[1])
    end = _follow(_joined(blocks), aside, quantile, goal, _MOST_ITERATIONS)
    return end.step, within_bounds(Ys, end.u, r, quantile, goal)


def _barrier_shares(quantile: float) -> Vector:
    """Weigh the barriers of the two bounds.

    With equal weights, the many rows on one side of a tail quantile would hold the fit
    far out, and the few on the other would cross it one iteration at a time.
    """
    shares = np.array([1 - quantile, quantile]) ** _BARRIER_POWER
    return 2 * shares / shares.sum()


def _joined(blocks: list[_PathRows]) -> list[_PathRows]:
    """Join neighbours into blocks that are worth a thread's while."""
    blocks = [block for block in blocks if len(block.e)]
    sizes = np.array([len(block.e) for block in blocks])
    n_pairs = -(-sizes.sum() // (2 * _BLOCK_ROWS))
    count = 1 if sizes.sum() <= _BLOCK_ROWS else 2 * n_pairs
    numbers = (np.cumsum(sizes) - sizes / 2) * count // sizes.sum()

    def join(parts: list[_PathRows]) -> _PathRows:
        if len(parts) == 1:
            return parts[0]
        state = zip(*(part.state for part in parts), strict=True)
        return _PathRows(
            stacked([part.Y for part in parts]), *map(np.concatenate, state)
        )

    runs = (np.flatnonzero(numbers == number) for number in np.unique(numbers))
    return [join([blocks[index] for index in run]) for run in runs]


def _each(blocks: list[_PathRows], method: Callable[[_PathRows], Summary]) -> Matrix:
    return np.array(list(ordered_map(method, blocks)))


def _total(blocks: list[_PathRows], method: Callable[[_PathRows], Summary]) -> Summary:
    return functools.reduce(add, ordered_map(method, blocks))


@dataclass
class _BlockSystem:
    """The `PathSystem` of all blocks. ``u`` and ``e`` take steps of their own."""

    blocks: list[_PathRows]
    factor: Factor
    moment: Vector
    aside: Vector
    quantile: float
    gap: float

    def predict(self) -> float:
        d_step = self.factor.solve(self.moment + self.aside)
        found = _each(self.blocks, partial(_PathRows.predict, d_step=d_step))
        t_u, t_e = 1 / np.maximum(found[:, :2].max(axis=0), 1)
        # The second-order term is for a full step, and says little if that is far off.
        self.trust = min(t_u, t_e) if min(t_u, t_e) < _SHORT_STEP else 1.0
        first, second = found[:, 2:].sum(axis=0)
        return (
            self.gap * (1 - t_e) + (t_u * (1 - t_e) - t_e) * first - t_u * t_e * second
        )

    def correct(self, gap: float) -> Vector:
        n_pairs = 2 * sum(len(block.e) for block in self.blocks)
        mu = gap / n_pairs * _barrier_shares(self.quantile)
        aim = partial(_PathRows.aim, mu=mu, trust=self.trust)
        self.d_step = self.factor.solve(_total(self.blocks, aim) + self.aside)
        correct = partial(_PathRows.correct, d_step=self.d_step)
        self.falls = _each(self.blocks, correct).max(axis=0)
        return self.falls


def _follow(
    blocks: list[_PathRows], aside: Vector, quantile: float, goal: float, most: int
) -> _End:
    """Iterate until the gap is at the goal. ``aside`` is Y'u of the settled rows."""
    n_rows, step = sum(len(block.e) for block in blocks), np.zeros(len(aside))
    gap = first_gap = sum(block.gap() for block in blocks)
    n_open, most_open = n_rows, _OPEN_SHARE * n_rows * (n_rows >= _FEWEST_ROWS)
    for _ in range(most):
        if not goal < gap < 1e3 * first_gap:
            break
        gram, moment = _total(blocks, partial(_PathRows.linearise, quantile=quantile))
        factor = gram.factor()
        if n_open < most_open and gap > 1e3 * goal:
            end = _narrowed(blocks, factor, aside, quantile, goal)
            if end is not None:
                return _End(step + end.step, end.u, is_optimal=True)
            most_open = n_open / 3

        system = _BlockSystem(blocks, factor, moment, aside, quantile, gap)
        t_u, t_e = mehrotra_step(system, gap, goal / 100)
        if not np.isfinite(system.d_step.sum() + system.falls.sum()):
            break
        advance = partial(_PathRows.advance, t_u=t_u, t_e=t_e, quantile=quantile)
        gap, n_open = _total(blocks, advance)
        step += t_e * system.d_step
    return _End(step, _balanced_dual(blocks, aside, quantile), gap <= goal)


def _narrowed(
    blocks: list[_PathRows], factor: Factor, aside: Vector, quantile: float, goal: float
) -> _End | None:
    """Finish without the settled rows. Return None if they were needed."""

    def split(
        block: _PathRows,
    ) -> tuple[list[_PathRows], list[np.ndarray], list[Vector], Vector]:
        is_open = block.weights * block.Y.forms(factor) > _SETTLED_LEVERAGE
        is_open |= block.has_room(quantile)
        u = (2 * quantile - 2.0 * (block.e < 0)) * ~is_open
        index = np.flatnonzero(is_open)
        kept = _PathRows(block.Y[index], *(values[index] for values in block.state))
        return [kept], [is_open], [u], u @ block.Y

    kept, masks, duals, more = _total(blocks, split)
    is_open, u = np.concatenate(masks), np.concatenate(duals)
    if not 0 < is_open.mean() < 2 * _OPEN_SHARE:
        return None
    end = _follow(
        _joined(kept), aside + more, quantile, goal, _MOST_NARROWED_ITERATIONS
    )
    e = np.concatenate(_total(blocks, lambda block: [block.e - block.Y @ end.step]))
    if not end.is_optimal or np.abs(e[e * u < 0]).sum() > goal:
        return None
    u[is_open] = end.u
    if overshoots(u, e, quantile, goal):  # The open rows cannot balance the rest.
        return None
    return _End(end.step, u, is_optimal=True)


def _balanced_dual(blocks: list[_PathRows], aside: Vector, quantile: float) -> Vector:
    """Return ``u``, corrected for the drift of ``Y'u`` from 0 in the last steps."""
    low = np.concatenate([block.low for block in blocks])
    high = np.concatenate([block.high for block in blocks])
    u = np.where(low < high, low + (2 * quantile - 2), 2 * quantile - high)
    return balanced([block.Y for block in blocks], u, np.minimum(low, high), aside)


def split_like(values: Vector, Ys: Sequence[Block]) -> list[Vector]:
    """Cut one value per row into those of each block."""
    return np.split(values, np.cumsum([len(Y) for Y in Ys[:-1]]))


def balanced(
    Ys: Sequence[Block], u: Vector, room: Vector, outside: Vector | float = 0.0
) -> Vector:
    """Return ``u`` with ``Y'u + outside = 0``, where ``outside`` is other rows' sum.

    The remaining imbalance is spread over the rows, in proportion to ``room``, which is
    each one's distance from its bound.
    """

    def system(part: tuple[Block, Vector, Vector]) -> tuple[Gram, Vector]:
        Y, own, weights = part
        return Y.gram(weights), own @ Y

    parts = list(zip(Ys, split_like(u, Ys), split_like(room, Ys), strict=True))
    gram, moment = functools.reduce(add, ordered_map(system, parts))
    change = gram.factor().solve(moment + outside)
    return u - room * np.concatenate([Y @ change for Y in Ys])


def overshoots(u: Vector, r: Vector, quantile: float, goal: float) -> bool:
    """Say whether ``u`` is too far beyond a bound.

    The proof must shrink all of ``u`` until it is within the bounds. So it loses that
    share of the whole loss, however few rows overshoot.
    """
    share = max(u.max() / (2 * quantile), u.min() / (2 * quantile - 2)) - 1
    return bool(share * (u @ r) > _MOST_OVERSHOOT * goal)


def within_bounds(
    Ys: Sequence[Block], u: Vector, r: Vector, quantile: float, goal: float
) -> Vector:
    """Hold rows that overshoot at their bounds, and let the others balance them.

    That is needed where the loss is nearly flat in a direction, so that all the rows
    of that direction are near a bound.
    """
    least, most = 2 * quantile - 2, 2 * quantile
    for _ in range(_MOST_CLIPS):
        if not overshoots(u, r, quantile, goal):
            break
        u = np.clip(u, least, most)
        u = balanced(Ys, u, np.minimum(u - least, most - u))
    return u
