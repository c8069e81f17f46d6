"""Penalised quantile regression by SciPy's ``linprog``, for tables that are not tall.

minimise  sum s (q above + (1 - q) below) + penalty sum(plus + minus)
over      X (plus - minus) + intercept + above - below = y,  all but intercept >= 0

The tolerances of ``linprog`` are absolute, so it gets the problem free of all units.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import OptimizeResult, linprog

from ..._linalg import with_data
from ..._objective import LpLoss, Objective
from ..._rows import Chunk, Table, with_ones
from ..._types import ROUNDOFF, Vector
from .._problem import Fit
from ..proof import is_exact_fit

# The largest target and cost, as multiples of a typical one. HiGHS takes 1e20 for
# infinity, and its tolerances of 1e-7 must not be below the rounding of the largest.
_LARGEST_TARGET, _LARGEST_COST = 1e12, 1e8

# The most rows and coefficients of an exact fit that is refined to its last bits.
_MOST_REFINED = 3000


@dataclass(frozen=True)
class _Program:
    """The rows of positive weight, with the largest weight at 1."""

    X: sparse.csr_array
    y: Vector
    weights: Vector
    quantile: float
    penalty: float
    intercept: bool

    def residuals(self, coef: Vector) -> Vector:
        return self.y - Chunk(self.X, self.intercept).times(coef)


def fit_by_linprog(
    table: Table, objective: Objective[LpLoss], intercept: bool, **options: Any
) -> tuple[Fit, str]:
    """Return the fit of a table in memory, and what the solver said if it failed.

    The gap is NaN if there is nothing to prove it with.
    """
    assert table.y is not None
    quantile, alpha = objective.loss.quantile, objective.penalty.l1 / 2
    weights = table.with_max_weight_one().row_weights()
    kept = np.flatnonzero(weights)
    X, penalty = sparse.csr_array(table.X[kept], dtype=float), alpha * weights.sum()
    program = _Program(X, table.y[kept], weights[kept], quantile, penalty, intercept)
    coef, dual, result = _solve_without_units(program, options)

    gap = np.nan
    if (exact := _as_exact_fit(program, coef)) is not None:
        coef, gap = exact, 0.0
    elif penalty and dual is not None:
        gap = _proven_gap(program, coef, dual)
    fit = Fit(coef, 0, result.nit, gap, converged=result.success)
    return fit, "" if result.success else result.message


def _solve_without_units(
    program: _Program, options: dict[str, Any]
) -> tuple[Vector, Vector | None, OptimizeResult]:
    """Return the coefficients, the dual point if there is one, and SciPy's result."""
    X, weights, quantile = program.X, program.weights, program.quantile
    n_rows, width = X.shape
    largest = Chunk(X).largest_entries()
    column_units = np.where(largest > 0, largest, 1)
    # Distinct targets count once, so that weights and repeated rows get the same units.
    targets = np.unique(program.y)
    centre = targets[len(targets) // 2] * program.intercept
    y, y_unit = program.y - centre, 1.0
    if len(sizes := np.abs(targets[targets != centre] - centre)):
        y_unit = max(np.median(sizes), sizes.max() / _LARGEST_TARGET)
    # From twice the total weight on, a penalty holds its coefficient at 0 anyway.
    penalties = np.minimum(program.penalty / column_units, 2 * weights.sum())
    cost_unit = 1.0
    if program.penalty and largest.any():
        cost_unit = np.clip(np.median(penalties[largest > 0]), 1 / _LARGEST_COST, 1)

    A = with_data(X, X.data / column_units[X.indices])
    ones = sparse.csr_array(np.ones((n_rows, 1)) * program.intercept)
    identity = sparse.eye(n_rows)
    equations = sparse.hstack([A, -A, ones, -ones, identity, -identity], format="csc")
    if not options["method"].startswith("highs"):
        equations = equations.toarray()
    sides = quantile * weights, (1 - quantile) * weights
    costs = np.concatenate([penalties, penalties, [0, 0], *sides]) / cost_unit
    result = linprog(costs, A_eq=equations, b_eq=y / y_unit, **options)
    if result.x is None:
        raise RuntimeError(f"linprog found no fit: {result.message}")

    plus, minus, (up, down) = np.split(result.x[: 2 * width + 2], [width, 2 * width])
    constant = [centre + y_unit * (up - down)] * program.intercept
    coef = np.append((plus - minus) * y_unit / column_units, constant)
    marginals = result.eqlin.marginals if "eqlin" in result else None
    return coef, None if marginals is None else cost_unit * marginals, result


def _as_exact_fit(program: _Program, coef: Vector) -> Vector | None:
    """Return the coefficients, refined, if the objective is 0 to the rounding of y."""
    X, y, width = program.X, program.y, program.X.shape[1]
    if program.penalty and coef[:width].any():
        return None
    used, whole = np.flatnonzero(coef), Chunk(X, program.intercept, y)
    if len(used) and max(len(used), len(y)) <= _MOST_REFINED:
        A = (with_ones(X) if program.intercept else X)[:, used].toarray()
        units, coef = np.abs(A).max(axis=0), coef.copy()
        residuals = whole.precise_times(np.append(-coef, 1)[:, None])[:, 0]
        coef[used] += np.linalg.lstsq(A / units, residuals, rcond=None)[0] / units
    table = Table(X, np.full(width, 2 * ROUNDOFF), y)
    rows = table.rows(intercept=program.intercept, target=True)
    return coef if is_exact_fit(rows, np.append(-coef, 1), len(used) + 1) else None


def _proven_gap(program: _Program, coef: Vector, dual: Vector) -> float:
    """Bound the least objective by a dual point, allowing for what that violates.

    A best fit has ``|coef|_1 <= value / penalty``. With an intercept, a row is on it.
    """
    X, y, weights, quantile = program.X, program.y, program.weights, program.quantile
    (n_rows, width), penalty, entries = X.shape, program.penalty, abs(X)
    # No term goes through more than a sum over the rows and one over the columns. The
    # other 8 are the intercept and the target, a weight's scaling, the quantile's
    # subtraction, two products, the last addition, and one for the second order.
    rounding = (n_rows + width + 8) * ROUNDOFF
    r = program.residuals(coef)
    value = weights @ (r * (quantile - (r < 0))) + penalty * np.abs(coef[:width]).sum()
    terms = np.abs(y) + Chunk(entries, program.intercept).times(np.abs(coef))
    value += rounding * (weights @ terms + value)

    u = np.clip(dual, (quantile - 1) * weights, quantile * weights)
    most_coef, sizes = value / penalty, np.abs(u)
    moments = np.abs(u @ X) + rounding * (sizes @ entries + penalty)
    excess = np.max(moments - penalty, initial=0)
    most_intercept = program.intercept * (np.abs(y).max() + entries.max() * most_coef)
    imbalance = abs(u.sum()) + rounding * sizes.sum()
    least = y @ u - rounding * (np.abs(y) @ sizes)
    least -= excess * most_coef + imbalance * most_intercept
    return float(value / least - 1) if least > 0 else np.inf
