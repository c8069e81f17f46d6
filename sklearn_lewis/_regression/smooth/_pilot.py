"""A start for Newton's method on tall data: the fit of a sample of the rows."""

import itertools

import numpy as np

from ..._draw import draw_in_block
from ..._linalg import DenseBasis
from ..._objective import top_and_power_sum
from ..._rows import (
    WORKSPACE_FLOATS,
    MemoryRows,
    concatenate,
    map_values,
    reduce_values,
)
from ..._types import Indices, Values, Vector
from .._histogram import Histogram
from .._problem import FitProblem
from ._newton import smooth_newton

# The size of the sample.
_ROWS_PER_COLUMN = 150
_FEWEST_ROWS = 1500

# The least ratio of the data's size to the sample's at which a sample pays.
_LEAST_SAVING = 8

# The p from which a few large residuals decide the fit, and one draw misses some. The
# sample is then drawn again, with the rows that its fit has served worst.
_REDRAW_FROM = 6.0
_MOST_REDRAWS = 6

# The largest p at which a warm start may skip the stages of smaller exponents.
_LARGEST_WARM_P = 128

_MOST_STEPS = 100  # Of Newton's method, on one sample.


def pilot_fit(problem: FitProblem, coef: Vector) -> Vector | None:
    """Improve on least squares from a sample, or return None if that would not pay."""
    layout, rank, p = problem.rows.layout, problem.rank, problem.loss.p
    n_rows = min(max(_ROWS_PER_COLUMN * rank, _FEWEST_ROWS), WORKSPACE_FLOATS // rank)
    size = n_rows / min(layout.n_rows / layout.n_units, rank + 1)
    if layout.n_units < _LEAST_SAVING * size or n_rows < 20 * rank:
        return None
    # A pass over sparse rows, or over condensed groups, is as cheap as the sample's.
    if problem.condensed or not isinstance(problem.basis, DenseBasis):
        return None
    chances = map_values(lambda _, block: block * size / rank, problem.leverage())
    norms = problem.norms(coef)
    for n_redraws in range(1 + _MOST_REDRAWS * (p >= _REDRAW_FROM)):
        chances = _raised(chances, norms, min(p, 4.0), size / (1 + n_redraws))
        units, probabilities = reduce_values(
            draw_in_block, chances, combine=concatenate
        )
        coef, sample_top = _fit_sample(
            problem, coef, units, probabilities, n_redraws > 0
        )
        if p >= _REDRAW_FROM:
            norms = problem.norms(coef)
            # Done when no row outside the sample outweighs those in it by much.
            if p * np.log(top_and_power_sum(norms, np.inf)[0] / sample_top) < 0.5:
                break
    return coef


def _raised(chances: Values, norms: Values, power: float, size: float) -> Values:
    """Raise each unit's chance to its share of the loss, and the worst ones' to 1."""
    top, total = top_and_power_sum(norms, power)
    worst = Histogram.of(norms).covering(len(norms) - size / 8)[0]

    def on_block(start: int, chance: Vector, norm: Vector) -> Vector:
        share = size / total * (norm / top) ** power
        return np.maximum(np.maximum(chance, share), norm >= worst)

    return map_values(on_block, chances, norms)


def _fit_sample(
    problem: FitProblem,
    coef: Vector,
    units: Indices,
    probabilities: Vector,
    is_warm: bool,
) -> tuple[Vector, float]:
    """Return the sample's fit, and its largest residual norm."""
    rank, p = problem.rank, problem.loss.p
    gathered, residual = problem.basis.gather(problem.rows, units, coef)
    both = np.column_stack([gathered.rows.to_matrix(), residual])
    both *= gathered.spread(probabilities ** (-1 / p))[:, None]
    groups = None if gathered.starts is None else gathered.spread(np.arange(len(units)))
    basis = DenseBasis(np.eye(rank + 1, rank), np.eye(rank, rank + 1))
    rows = MemoryRows.of(both, groups=groups)
    sample = FitProblem(rows, basis, problem.loss, tol=1e-3 / p)
    steps = smooth_newton(
        sample, np.eye(rank + 1)[-1], is_warm=is_warm and p <= _LARGEST_WARM_P
    )
    for proposal in itertools.islice(steps, _MOST_STEPS):
        if proposal.is_ready:
            break
    moved = problem.basis.moved(coef, -proposal.coef[:-1])
    return moved, sample.norms(proposal.coef).max()
