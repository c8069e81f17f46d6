"""Minimise the smoothed norm along a step, from a few numbers per row or group."""

import functools

import numpy as np

from ..._objective import LpLoss, merge_power_sums
from ..._rows import Chunk, persist_on_cluster, reduce_values
from ..._types import LEAST_POWER, Matrix, Values, Vector
from .._problem import FitProblem

# The slope at which the search ends, as a share of the slope at the start.
_FLAT = 0.1
_MOST_TRIALS = 40


def line_search(
    problem: FitProblem, coef: Vector, step: Vector, smoothing: float
) -> float:
    """Return a good multiple of the step, or 0 if none lowers the norm."""
    line = _line(problem, coef, step)
    start_norm, start_slope, _ = _evaluate(line, problem.loss, smoothing, 0.0)
    if not start_slope < 0:
        return 0.0
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(_MOST_TRIALS):
        norm, slope, curvature = _evaluate(line, problem.loss, smoothing, length)
        is_lower = slope <= 0 or norm <= start_norm * (1 + 1e-14)
        if is_lower and abs(slope) <= -_FLAT * start_slope:
            return length
        low, high = (length, high) if slope < 0 else (low, length)
        if high - low < 1e-3 * low:
            break
        length -= slope / curvature  # Newton's step, kept well inside the bracket.
        if high == np.inf:
            length = min(length, 8 * low) if length > low else 2 * low
        elif not low + (high - low) / 20 < length < high - (high - low) / 20:
            length = (low + high) / 2 if low else high / 5
    return low


def _line(problem: FitProblem, coef: Vector, step: Vector) -> Values:
    """Return ``a, b, c`` for each row or group.

    After ``t`` steps its squared residual is ``(a - t b)^2 + c``. Rows have no ``c``.
    """
    rows, basis = problem.rows, problem.basis

    def pair(chunk: Chunk) -> Matrix:
        return np.column_stack([basis.residual(chunk, coef), basis.times(chunk, step)])

    if rows.layout.group_sizes is None:
        return persist_on_cluster(rows.map(pair, width=2))

    rr, rd, dd = problem.line_products(coef, step).T
    along = np.where(dd > 0, rd / np.sqrt(dd), 0)
    return np.column_stack([along, np.sqrt(dd), np.maximum(rr - along**2, 0)])


def _evaluate(
    line: Values, loss: LpLoss, smoothing: float, length: float
) -> tuple[float, float, float]:
    """Return the smoothed norm at this length, and its first two derivatives."""
    p = loss.p

    def on_block(start: int, block: Matrix) -> tuple[float, Vector]:
        rate = block[:, 1]
        along = block[:, 0] - length * rate
        rest = smoothing**2 + (block[:, 2] if block.shape[1] == 3 else 0.0)
        squares = along * along + rest
        top = squares.max()
        if top == 0:
            return 0.0, np.zeros(3)
        squares = np.maximum(squares / top, LEAST_POWER ** (2 / max(p, 2)))
        weights = loss.irls_weight(along, squares)
        along /= np.sqrt(top)
        ratios = rate * rate * loss.curvature_ratio(along, rest / top, squares)
        sums = [weights @ squares, -weights @ (along * rate), weights @ ratios]
        return np.sqrt(top), np.array(sums)

    merge = functools.partial(merge_power_sums, p=p - np.arange(3))
    top, (total, first, second) = reduce_values(on_block, line, combine=merge)
    if top == 0:
        return 0.0, 0.0, 1.0
    root = total ** (1 / p)
    curvature = (second - (p - 1) * first * first / total) * root / total / top
    return top * root, first * root / total, curvature
