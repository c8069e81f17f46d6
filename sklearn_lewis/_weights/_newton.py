"""The fast solver: between passes over all rows, minimise over a sample of them.

That sample is the surrogate problem. A pass gives the reweighted Gram matrix ``H``,
which is the identity at the solution, and its *distance* ``|H - I|``. Far from the
solution, the surrogate is a working set that collects the rows which matter. Near it,
the surrogate is calibrated to the exact gradient, and each pass gains as many digits as
the sampled curvature has right.
"""

from collections.abc import Iterator

import numpy as np

from .._linalg import DenseBasis
from .._types import Matrix
from ._anderson import AndersonSteps
from ._minimize import minimize, unit_weights
from ._pass import Iterate, Watch, WeightsProblem, advance, measure
from ._pilot import pilot_basis
from ._surrogate import Pool, Surrogate, draw_surrogate, most_rows

# The size of a surrogate. Its curvature is then within about a tenth of the true one.
# On very tall data a larger one costs little beside a pass, and saves passes.
_ROWS_PER_COLUMN = 200
_FEWEST_ROWS = 2000
_SHARE_OF_ROWS = 1 / 40

# The relative size of the first surrogate, which only has to lead to a better one.
_ROUGH_SHARE = 0.4

# An iterate is *near* if its distance is below _NEAR * sqrt(rank). Its H is then
# regular enough to calibrate a surrogate to.
_NEAR = 0.5

# The distance below which the curvature is no longer worth computing again.
_LINEAR = 0.2

# A surrogate is only a sample, so solving it exactly would be wasted. These are the
# distances to which it is solved.
_FAR_GOAL = 0.1  # Times the root of the rank, while the iterate is not near.
_NEAR_GOAL = 0.02  # Times the distance of the iterate, once that is near.

# The least factor by which a step must cut the distance, or its surrogate is too small.
_GOOD_GAIN = 8.0
_GROWTH = 2.5  # The factor by which the next surrogate then grows.

# The largest p at which a far iterate's surrogate is drawn by leverage alone.
_MILD_P = 6

# From _LOOSE_TOL up, small surrogates are enough. Up to _MILD_P, the first _POOLS of
# them are drawn from a `Pool`, during the pass before.
_LOOSE_TOL = 1e-2
_POOLS = 2

# A *pilot* sample gives the starting basis. Its size is the larger of a count per
# column and a share of all rows. It needs _LEAST_SAVING times as many rows to pay.
_PILOT_ROWS_PER_COLUMN, _PILOT_SHARE, _LEAST_SAVING = 140, 1 / 300, 12

# Passes without progress before the safe step is taken.
_PATIENCE = 4

# The distance below which the objective and a surrogate's solution are mostly rounding.
_VERY_NEAR = 1e-3


def sampled_newton(problem: WeightsProblem, basis: DenseBasis) -> Iterator[Iterate]:
    """Yield better and better iterates. A safeguard makes them converge."""
    search = _NewtonSearch(problem, basis)
    while True:
        yield search.current
        if search.needs_safe_step:
            search.take_safe_step()
            continue
        if search.needs_new_surrogate:
            search.draw_surrogate()
        search.take_newton_step()


class _NewtonSearch:
    """The latest and the best iterate, and the surrogate that proposes the next."""

    def __init__(self, problem: WeightsProblem, basis: DenseBasis) -> None:
        p, layout, rank = problem.p, problem.rows.layout, basis.rank
        is_loose = problem.tol >= _LOOSE_TOL
        self._problem = problem
        self._uses_pools = is_loose and p <= _MILD_P and layout.group_sizes is None
        share = 0 if is_loose else int(_SHARE_OF_ROWS * layout.n_rows)
        wanted = max(_ROWS_PER_COLUMN * rank, _FEWEST_ROWS, share)
        self._most_rows = most_rows(rank)
        self._n_rows = min(wanted, self._most_rows)  # Of the next surrogate.
        if self._uses_pools:  # A few digits are never worth a copy of all rows.
            affordable = max(self._n_rows, layout.n_rows // 2)
            self._most_rows = min(self._most_rows, affordable)
        self._surrogate: Surrogate | None = None
        self._anderson: AndersonSteps | None = None
        self._pool: Pool | None = None
        self._may_be_kept = False  # The surrogate was drawn when near, and has worked.
        self._n_failures = self._n_draws = 0
        if size := _pilot_size(problem, rank):  # It takes the first surrogate's place.
            basis, self._n_draws = pilot_basis(problem.rows, basis, p, size), 1
        self._best = self.current = measure(problem, basis, self._prepare_pool())

    @property
    def needs_safe_step(self) -> bool:
        # At p = 2 the safe step is exact.
        return self._problem.p == 2 or self._n_failures >= _PATIENCE

    @property
    def needs_new_surrogate(self) -> bool:
        if self._surrogate is None:
            return True
        is_good = self._may_be_kept and self._is_near
        return not (is_good or self._surrogate.is_complete)

    def take_safe_step(self) -> None:
        """Step from the best iterate in a way that must lower the objective."""
        best = self._best
        self._best = self.current = advance(self._problem, best, best.safe_step())
        self._surrogate = self._anderson = self._pool = None
        self._may_be_kept, self._n_failures = False, 0

    def draw_surrogate(self) -> None:
        """Sample the rows by their norms in the present basis."""
        problem, pool, size = self._problem, self._pool, self._n_rows
        certain = _heavy_units(None if pool else self._surrogate, problem.p, size)
        powers = _powers(problem.p, self._is_near)
        self._surrogate = self._anderson = None  # Frees memory for the new one.
        self._n_draws += 1
        is_rough = self._n_draws == 1 and not self._is_near
        if is_rough and problem.rows.layout.n_rows > size:
            size = int(_ROUGH_SHARE * size)
        if pool is None:
            self._surrogate = draw_surrogate(
                problem, self.current, size, powers, certain, self._n_draws
            )
        else:
            size = min(size, pool.size)
            self._surrogate = pool.surrogate(
                problem.rows, self.current, powers[0], size
            )
        self._may_be_kept = self._is_near

    def take_newton_step(self) -> None:
        """Change the basis as the surrogate proposes, and measure that on all rows."""
        previous, was_near = self.current, self._is_near
        try:
            change = self._propose_change()
            self.current = advance(
                self._problem, previous, change, self._prepare_pool()
            )
        except np.linalg.LinAlgError:
            # The step has left the range of a float. The iterate stays, and is yielded
            # again before the safe step.
            self._n_failures = _PATIENCE
            return
        if _made_progress(self._best, self.current):
            self._best, self._n_failures = self.current, 0
        else:
            self._n_failures += 1
        is_slow = self.current.distance * _GOOD_GAIN > previous.distance
        if (was_near and is_slow) or self._n_failures:
            self._ask_for_larger_surrogate()

    @property
    def _is_near(self) -> bool:
        return self.current.distance < _NEAR * np.sqrt(self.current.basis.rank)

    def _propose_change(self) -> Matrix:
        surrogate, current, p = self._surrogate, self.current, self._problem.p
        assert surrogate is not None
        if not (self._anderson or surrogate.is_complete) and current.distance < _LINEAR:
            self._anderson = AndersonSteps(surrogate.calibrated(current.gram, p), p)
        if self._anderson:
            return self._anderson.change(current.gram)
        change, self._surrogate = _solve_surrogate(
            self._problem, current, surrogate, self._is_near
        )
        return change

    def _ask_for_larger_surrogate(self) -> None:
        if self._n_rows < self._most_rows or self._n_failures:
            self._may_be_kept = False
        self._n_rows = min(int(_GROWTH * self._n_rows), self._most_rows)

    def _prepare_pool(self) -> Watch | None:
        """Decide whether the next draw comes from a pool that the next pass fills."""
        p, rows = self._problem.p, self._problem.rows
        is_wanted = self._uses_pools and p != 2 and self._n_draws < _POOLS
        if not is_wanted or rows.layout.n_rows <= self._n_rows:
            self._pool = None
            return None
        self._pool = Pool((1.0, p / 2), self._n_rows, self._n_draws)
        return self._pool.watch if rows.is_lazy else None


def _pilot_size(problem: WeightsProblem, rank: int) -> int:
    """Return the rows of a pilot, or 0 where the solver is to start without one."""
    layout, p = problem.rows.layout, problem.p
    if problem.tol < _LOOSE_TOL:  # A first surrogate is then the better start.
        return 0
    is_orthonormal = not (problem.is_warm or layout.is_scaled or problem.alpha)
    if not is_orthonormal or layout.group_sizes is not None or p == 2 or p > _MILD_P:
        return 0
    size = max(
        _PILOT_ROWS_PER_COLUMN * rank, _FEWEST_ROWS, _PILOT_SHARE * layout.n_rows
    )
    size = min(size, most_rows(rank) / 3)  # Long rows may add twice as many.
    return int(size) if layout.n_rows > _LEAST_SAVING * size else 0


def _solve_surrogate(
    problem: WeightsProblem, current: Iterate, surrogate: Surrogate, is_near: bool
) -> tuple[Matrix, Surrogate]:
    """Return the change of basis that the surrogate asks for, and its outcome."""
    p, distance = problem.p, current.distance
    if surrogate.is_complete:
        goal = problem.tol / (4 * max(p, 2))
        # Below _VERY_NEAR, calibration removes the surrogate's own rounding.
        if distance > _VERY_NEAR:
            return minimize(surrogate, p, goal)
        goal = min(goal, distance / 4)
    elif is_near:
        goal = _NEAR_GOAL * distance
    else:
        return minimize(surrogate, p, _FAR_GOAL * np.sqrt(surrogate.rank))
    change, _ = minimize(surrogate.calibrated(current.gram, p), p, goal)
    return change, surrogate.changed(change)


def _powers(p: float, is_near: bool) -> tuple[float, ...]:
    """Return the powers of the squared norms to draw rows by.

    ``p / 2`` gives the weights. When far, the leverage, at 1, misses no direction,
    and 3 finds the rows that will matter on the way from there to a large p.
    """
    if is_near:
        return (p / 2,)
    return (p / 2, 1.0, 3.0) if p > _MILD_P else (1.0,)


def _heavy_units(surrogate: Surrogate | None, p: float, n_rows: int) -> np.ndarray:
    """Return the last surrogate's heaviest units, lest the next undo its gain."""
    if surrogate is None:
        return np.empty(0, dtype=np.intp)
    # A unit is heavy if it weighs more than its rows would in an even sample.
    own_weight = unit_weights(surrogate, p)[0] * np.exp(-surrogate.log_count)
    return surrogate.positions[
        own_weight > surrogate.units.sizes * surrogate.rank / n_rows
    ]


def _made_progress(best: Iterate, current: Iterate) -> bool:
    """Say whether the objective fell by a share of what the safe step promises.

    Very near the solution that is lost in rounding, and the distance decides.
    """
    if best.distance < _VERY_NEAR:
        return current.distance < 0.9 * best.distance
    # That step gains about the squared distance, over the largest curvature.
    promised = min(best.distance, 1) ** 2 / (4 * max(best.p, 2))
    return best.objective - current.objective > promised / 10
