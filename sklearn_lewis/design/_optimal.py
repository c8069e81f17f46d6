"""The D-optimal design: solve on a working set, add the worst units, and repeat."""

import numpy as np

from .._draw import draw_by_priority
from .._linalg import symmetric_power
from .._progress import SILENT, Progress
from .._types import Indices, Vector
from ._candidates import Assessment, Candidates
from ._interior_point import optimal_masses

# A round adds at least this many units, and more for more columns or a large support.
_FEWEST_ADDED = 100
_ADDED_PER_COLUMN = 4

# The share of those that are the very worst. The others are spread over all units of
# too much variance, as on a fine grid the worst are all neighbours of one point.
_WORST_SHARE = 0.5

# A working set is solved this much better than the last design, or than the goal.
_ROUND_GAIN = 1e-3

# The interior point method is not asked for more than rounding leaves it.
_FINEST_GAP = 1e-14

# Units leave the working set only until this many rounds have failed to raise the
# bound. From then on the set grows, so the rounds cannot cycle.
_SETBACKS = 6
_MAX_ROUNDS = 200

# The first working set has this share of the mean unit's information, at least, in
# every direction.
_LEAST_INFORMATION = 1e-3

# Traces add up to less than this times 1 / rank. Every direction rests on a share of
# about 1 / rank at least, so none is lost with them.
_TRACE_MASS = 1e-2


def d_optimal(
    candidates: Candidates, tol: float, progress: Progress = SILENT
) -> tuple[Vector, Assessment]:
    """Return the allocation with the best proven efficiency that was reached."""
    rank = candidates.rank
    if not rank:
        allocation = candidates.uniform()
        return allocation, candidates.assess(allocation)

    working, basis = _spanning_units(candidates), candidates.basis
    finest = max(min(tol, 1.0) * _ROUND_GAIN, _FINEST_GAP)
    goal = (
        finest if len(working) == candidates.data.n_units else max(finest, _ROUND_GAIN)
    )
    best: tuple[Vector, Assessment] | None = None
    n_setbacks = 0
    for n_round in range(1, _MAX_ROUNDS + 1):
        mass, slack = optimal_masses(candidates.gather(working, basis), goal)
        allocation = np.zeros(candidates.data.n_units)
        allocation[working] = mass / mass.sum()
        current = candidates.assess(allocation)
        if best is None or current.efficiency_bound > best[1].efficiency_bound:
            best = allocation, current
        else:
            n_setbacks += 1
        gap = 1 - best[1].efficiency_bound
        progress.end(n_round, gap)

        in_support = mass * len(mass) / rank > slack
        excess = current.variances - max(rank, current.variances[working].max())
        is_solved = excess.max() <= rank * finest
        if gap <= tol or (is_solved and goal == finest):
            break
        if n_setbacks < _SETBACKS:
            working = working[in_support | (slack < gap)]
        added = _worst_units(excess, _n_added(rank, len(working)), n_round)
        working, basis = np.union1d(working, added), current.basis
        goal = finest if is_solved else max(finest, min(goal, gap * _ROUND_GAIN))
    assert best is not None
    return _without_traces(candidates, *best, tol, finest)


def _n_added(rank: int, n_kept: int) -> int:
    return max(_FEWEST_ADDED, _ADDED_PER_COLUMN * rank, n_kept // 2)


def _worst_units(excess: Vector, count: int, stream: int) -> Indices:
    """Pick units of positive excess: the largest, and a sample in proportion to it."""
    units = np.flatnonzero(excess > 0)
    if len(units) <= count:
        return units
    scores = excess[units]
    n_worst = int(_WORST_SHARE * count)
    worst = np.argpartition(-scores, n_worst)[:n_worst]
    scores[worst] = 0
    drawn = draw_by_priority(scores, count - n_worst, stream=stream)[0]
    return units[np.concatenate([worst, drawn])]


def _spanning_units(candidates: Candidates) -> Indices:
    """Return a first working set, with some information in every direction."""
    rank, n_units, basis = candidates.rank, candidates.data.n_units, candidates.basis
    count = _n_added(rank, 0)
    if n_units <= 2 * count:
        return np.arange(n_units)
    is_chosen = np.zeros(n_units)
    least = _LEAST_INFORMATION / n_units
    while True:
        variances = candidates.rows.unit_sums(basis.squared_norms) * (1 - is_chosen)
        is_chosen[_worst_units(variances, count, 0)] = 1.0
        information = candidates.information(is_chosen, candidates.basis)
        if np.linalg.eigvalsh(information)[0] > least:
            return np.flatnonzero(is_chosen)
        # In this basis, the units that would supply a missing direction stand out.
        ridged = information + least * np.eye(rank)
        basis = candidates.basis.then(symmetric_power(ridged, -1 / 2))


def _without_traces(
    candidates: Candidates,
    allocation: Vector,
    assessment: Assessment,
    tol: float,
    goal: float,
) -> tuple[Vector, Assessment]:
    """Remove the traces that an interior point leaves off the support, if tol allows.

    Zeroing them upsets the other shares a little, so those are solved again.
    """
    n_used = np.count_nonzero(allocation)
    slack = 1 - assessment.variances / assessment.variances.max()
    zeroed = np.where(allocation * n_used > slack, allocation, 0)
    trials = [zeroed]
    support = np.flatnonzero(zeroed * n_used * candidates.rank > _TRACE_MASS)
    if len(support) < n_used and tol < _TRACE_MASS**2:
        units = candidates.gather(support, assessment.basis)
        solved = np.zeros_like(zeroed)
        solved[support] = optimal_masses(units, goal)[0]
        trials.insert(0, solved)
    needed = min(1 - tol, assessment.efficiency_bound - _FINEST_GAP)
    for trial in trials:
        trial /= trial.sum()
        after = candidates.assess(trial)
        if after.efficiency_bound >= needed:
            return trial, after
    return allocation, assessment
