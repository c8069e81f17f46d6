"""The fast solver: between passes, minimise over a sample of the rows.

Far from the solution, the sample is a working set that collects the rows which
matter. Near it, the sample is calibrated to the exact gradient, and each pass gains
as many digits as the sample's curvature has right.
"""

from collections.abc import Iterator

import numpy as np

from .._rows import Basis
from ._minimize import minimize
from ._model import Model, draw_model, most_rows
from ._pass import Iterate, Problem, advance, measure

# The first sample. Its curvature is then within about a tenth of the true one.
_ROWS_PER_COLUMN = 200
_FEWEST_ROWS = 2000

# Below this distance per column, H is regular enough to calibrate to.
_NEAR = 0.5

# A pass that gains less than this factor gets a larger sample.
_GOOD_GAIN = 8.0
_GROWTH = 2.5

# Passes without progress before the proven step is taken.
_PATIENCE = 4


def newton(problem: Problem, basis: Basis) -> Iterator[Iterate]:
    """Yield better and better iterates. A safeguard makes them converge."""
    p, rank = problem.p, basis.rank
    limit = most_rows(rank)
    n_rows = max(
        _ROWS_PER_COLUMN * rank, _FEWEST_ROWS, problem.rows.layout.n_rows // 40
    )
    n_rows = min(n_rows, limit)
    model: Model | None = None
    is_fresh = False  # Whether the model was drawn by nearly final weights.
    best = current = measure(problem, basis)
    n_failures = n_draws = 0
    while True:
        yield current
        if p == 2 or n_failures >= _PATIENCE:
            best = current = advance(problem, best, best.safe_step())
            model, is_fresh, n_failures = None, False, 0
            continue

        is_near = current.distance < _NEAR * np.sqrt(rank)
        if model is None or not (model.is_complete or (is_fresh and is_near)):
            certain = _heavy_units(model, p, n_rows)
            powers = (p / 2,) if is_near and p <= 8 else _powers(p, is_near)
            model, n_draws = None, n_draws + 1  # Frees the old one first.
            model = draw_model(problem, current, n_rows, powers, certain, n_draws)
            is_fresh = is_near

        if model.is_complete:
            goal = problem.tol / (4 * max(p, 2))
        else:
            goal = max(current.distance / 200, problem.tol / (8 * max(p, 2)))
        if is_near and not (model.is_complete and current.distance > 1e-3):
            goal = min(goal, current.distance / 4)
            change, _ = minimize(model.calibrated(current.gram, p), p, goal)
            model = model.changed(change)
        else:
            change, model = minimize(model, p, goal if model.is_complete else 0.1)

        previous, current = current, advance(problem, current, change)
        if _made_progress(best, current):
            best, n_failures = current, 0
        else:
            n_failures += 1
        is_slow = current.distance * _GOOD_GAIN > previous.distance
        if (is_near and is_slow) or n_failures:
            is_fresh = is_fresh and n_rows == limit and not n_failures
            n_rows = min(int(_GROWTH * n_rows), limit)


def _powers(p: float, is_near: bool) -> tuple[float, ...]:
    """Sample by flatter weights too, so that rows about to matter are there."""
    flatter = (p / 6,) if is_near else (1.0, 3.0)
    return (p / 2, *(power for power in flatter if power < p / 2 or power == 1))


def _heavy_units(model: Model | None, p: float, n_rows: int) -> np.ndarray:
    """Return the units that the last solution rested on, lest it be undone."""
    if model is None:
        return np.empty(0, dtype=np.intp)
    own_weight = model.weights(p) * np.exp(-model.log_count)
    return model.positions[own_weight > model.units.sizes * model.rank / n_rows]


def _made_progress(best: Iterate, current: Iterate) -> bool:
    """Say whether the objective fell by a share of what the safe step promises.

    Very near the solution that is lost in rounding, and the distance decides.
    """
    if best.distance < 1e-3:
        return current.distance < 0.9 * best.distance
    promised = min(best.distance, 1) ** 2 / (4 * max(best.p, 2))
    return best.objective - current.objective > promised / 10
