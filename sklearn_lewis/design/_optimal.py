"""The D-optimal design: solve on a working set, add the worst units, and repeat."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from .._draw import draw_by_priority
from .._linalg import Direction, PairedSystem, mehrotra_step, symmetric_power
from .._progress import SILENT, Progress
from .._rows import Gathered
from .._types import ROUNDOFF, Indices, Matrix, Vector
from ._candidates import Assessment, Candidates

# The least units that a round adds. It adds more for more columns or a large support.
_FEWEST_ADDED = 100
_ADDED_PER_COLUMN = 4

# The share of added units that have the very largest variances. The others are spread
# over all units of too much variance, as on a fine grid the worst are all neighbours.
_WORST_SHARE = 0.5

# The gap to which a working set is solved, relative to the last design's, or to tol.
_ROUND_GAIN = 1e-3

# The interior point method is not asked for more than rounding leaves it.
_FINEST_GAP = 1e-14

# Units leave the working set only until _SETBACKS rounds have failed to raise the
# bound. From then on the set grows, so the rounds cannot cycle.
_SETBACKS = 6
_MAX_ROUNDS = 200

# The first working set's least information in any direction, over the mean unit's.
_LEAST_INFORMATION = 1e-3

# *Traces*, the tiny shares off the support, add up to less than _TRACE_MASS / rank.
# Every direction rests on a share of about 1 / rank at least, so none is lost.
_TRACE_MASS = 1e-2


# About 10 steps are usual. The limits only end a run that rounding has stalled.
_MAX_STEPS = 80
_STALLED_STEPS = 6

# The largest share of the information in any direction that a step may remove. The
# linear model of the variances fails beyond that.
_LARGEST_LOSS = 0.6

# The most floats of a Newton system that is formed. Beyond, conjugate gradients run.
_DIRECT_FLOATS = 9_000_000
_CG_TOLERANCE = 1e-4
_CG_STEPS = 300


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


def optimal_masses(units: Gathered[Matrix], tol: float) -> tuple[Vector, Vector]:
    """Return masses with an efficiency of about ``1 - tol``, and their slacks.

    It maximises ``log det M(u) - sum(u)`` over masses ``u >= 0``. With variances ``d``
    and slacks ``s >= 0``, the optimum has ``d + s = 1`` and ``u * s = 0``, and so
    ``sum(u) = n``. The Hessian has the entries ``trace(M^-1 C_i M^-1 C_j)``, where
    ``C_i`` is the Gram matrix of unit i. It is singular when the optimum is not unique,
    and the term ``s / u`` of the Newton system makes up for that.
    """
    n_units, rank = len(units.sizes), units.rows.shape[1]
    mass: Vector = np.full(n_units, rank / n_units)
    slack: Vector = np.ones(n_units)
    best, best_gap, n_stalled = (mass, slack), np.inf, 0
    for _ in range(_MAX_STEPS):
        units = _whitened(units, mass)
        variances = units.total(np.einsum("ij,ij->i", units.rows, units.rows))
        gap = max(variances.max() * mass.sum() / rank - 1, mass @ slack / rank)
        if gap < best_gap:
            best, best_gap, n_stalled = (mass, slack), gap, 0
        elif best_gap < np.sqrt(ROUNDOFF):
            n_stalled += 1
        if gap <= tol or n_stalled == _STALLED_STEPS:
            break
        mass, slack = _step(units, variances, mass, slack, tol)
    return best


def _information(units: Gathered[Matrix], mass: Vector) -> Matrix:
    return (units.rows.T * units.spread(mass)) @ units.rows


def _whitened(units: Gathered[Matrix], mass: Vector) -> Gathered[Matrix]:
    factor = np.linalg.cholesky(_information(units, mass))
    return replace(units, rows=units.rows @ lapack.dtrtri(factor, lower=1)[0].T)


def _step(
    units: Gathered[Matrix], variances: Vector, mass: Vector, slack: Vector, tol: float
) -> tuple[Vector, Vector]:
    """Take Mehrotra's predictor and corrector step."""
    solve = _hessian_solver(units, variances, slack / mass)

    def direction(products: Vector | float, _: object) -> Direction:
        d_mass = solve(variances - 1 + products / mass)
        d_slack = (products - slack * d_mass) / mass - slack
        return Direction(d_mass, d_slack, np.empty(0))

    system, gap = PairedSystem(mass, slack, direction), float(mass @ slack)
    # Products that run ahead of the equations d + s = 1 would jam at the boundary.
    residual = float(mass @ np.abs(variances + slack - 1))
    least_gap = max(min(residual / 100, gap), tol * mass.sum() / 10)
    (length,) = mehrotra_step(system, gap, least_gap)
    d_mass, d_slack, _ = system.step
    loss = -np.linalg.eigvalsh(_information(units, d_mass))[0]
    length = min(length, _LARGEST_LOSS / max(loss, _LARGEST_LOSS))
    return mass + length * d_mass, slack + length * d_slack


def _hessian_solver(
    units: Gathered[Matrix], variances: Vector, diagonal: Vector
) -> Callable[[Vector], Vector]:
    """Return a solver for the Hessian plus a diagonal, where ``M`` is the identity."""
    hessian = _hessian(units)
    if hessian is None:
        return _iterative_solver(units, variances, diagonal)
    own = hessian.diagonal().copy()
    jitter = 16 * ROUNDOFF
    while True:  # Rounding can leave a singular Hessian slightly indefinite.
        np.fill_diagonal(hessian, own * (1 + jitter) + diagonal)
        factor, failed = lapack.dpotrf(hessian.T, lower=1, clean=0)
        if not failed or jitter > 1:
            return lambda right: lapack.dpotrs(factor, right, lower=1)[0]
        jitter *= 100


def _hessian(units: Gathered[Matrix]) -> Matrix | None:
    """Form the Hessian in the cheaper of two ways, unless it takes too much memory."""
    Y, n_units = units.rows, len(units.sizes)
    n_rows, rank = Y.shape
    by_rows, by_units = n_rows**2, n_units * max(rank**2, n_units)
    if min(by_rows, by_units) > _DIRECT_FLOATS:
        return None
    if units.starts is not None and by_units < by_rows:
        blocks = np.split(Y, units.starts[1:])
        grams = np.array([(block.T @ block).ravel() for block in blocks])
        return grams @ grams.T
    products = Y @ Y.T
    products *= products
    return products if units.starts is None else units.total(units.total(products).T)


def _iterative_solver(
    units: Gathered[Matrix], variances: Vector, diagonal: Vector
) -> Callable[[Vector], Vector]:
    Y, shape = units.rows, (len(diagonal), len(diagonal))
    scale = variances**2 / units.sizes + diagonal

    def times(change: Vector) -> Vector:
        response = np.einsum("ij,ij->i", Y @ _information(units, change), Y)
        return units.total(response) + diagonal * change

    # The scaled system has a diagonal near 1, however far apart the masses are.
    root = np.sqrt(scale)
    system = LinearOperator(shape, lambda x: times(x / root) / root, dtype=float)
    return lambda right: (
        cg(system, right / root, rtol=_CG_TOLERANCE, maxiter=_CG_STEPS)[0] / root
    )
