"""Block weights of large groups: condense each to its Gram matrix, and solve on those.

A pass condenses the groups in the present basis, which also measures that basis. The
condensed groups stand for all rows, so the next pass mostly has only to prove their
solution. Only that last pass enters the proof, so what a change of basis does to the
rounding of a Gram matrix needs no bound.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from .._linalg import DenseBasis, as_triangular
from .._rows import GroupGrams, Rows, largest_log_factor
from .._types import ROUNDOFF, SAFE_SQUARES, Matrix, Vector
from ._certificate import Rounding
from ._minimize import Solver, conjugate_gradients, minimize
from ._pass import Iterate, WeightsProblem, certified, log_norms, rescaled
from ._ridge import RidgeTerm

# The largest log row factor. Beyond it, a Gram matrix could be too ill-conditioned.
_MOST_LOG_FACTOR = 20.0

# The least factor by which a pass must cut `Iterate.distance`. Otherwise the solver for
# rows takes over.
_LEAST_GAIN = 2.0


@dataclass(frozen=True)
class CondensedSurrogate:
    """All groups as `Units`, after a change from the basis of their matrices."""

    grams: GroupGrams
    change: Matrix
    log_q: Vector
    traces: Vector  # The values of q before the change.
    ridge: RidgeTerm
    log_count = 0.0

    @classmethod
    def of(cls, grams: GroupGrams, ridge: RidgeTerm) -> "CondensedSurrogate":
        traces = grams.traces()
        return cls(grams, np.eye(grams.width), np.log(traces), traces, ridge)

    @property
    def rank(self) -> int:
        return self.grams.width

    def gram(self, weights: Vector) -> Matrix:
        total = self.grams.total(self._per_q(weights))
        return self.change.T @ total @ self.change

    def forms(self, matrix: Matrix) -> Vector:
        moved = self.change @ matrix @ self.change.T
        return self._per_q(self.grams.inner_products(moved))

    def changed(self, change: Matrix) -> "CondensedSurrogate":
        ridge, change = self.ridge.changed(change), self.change @ change
        metric = change @ change.T
        noise = ROUNDOFF * np.trace(metric) * self.traces
        q = np.maximum(self.grams.inner_products(metric), noise)
        return replace(self, change=change, log_q=np.log(q), ridge=ridge)

    def curvature_solver(self, weights: Vector, a: float, accuracy: float) -> Solver:
        def apply(matrix: Matrix) -> Matrix:
            return matrix + self.gram(a * weights * self.forms(matrix))

        return lambda target: conjugate_gradients(apply, target, accuracy)

    def _per_q(self, values: Vector) -> Vector:
        return np.where(self.traces > 0, values * np.exp(-self.log_q), 0)


def condensed_newton(
    problem: WeightsProblem, basis: DenseBasis
) -> Generator[Iterate, None, DenseBasis]:
    """Yield iterates. Where rounding or range is in the way, return the last basis."""
    p, tol = problem.p, problem.tol
    log_size, distance = largest_log_factor(problem.rows), np.inf
    while log_size <= _MOST_LOG_FACTOR and (
        current := _measure(problem, basis, log_size)
    ):
        yield current
        if not current.distance * _LEAST_GAIN < distance:
            break
        assert current.grams is not None
        try:
            surrogate = CondensedSurrogate.of(current.grams, current.ridge)
            change = minimize(surrogate, p, tol / (4 * max(p, 2)))[0]
            basis = as_triangular(basis.then(rescaled(change, current)))
        except np.linalg.LinAlgError:  # The step has left the range of a float.
            break
        if current.rounding_floor > tol / 2:
            basis = basis.precise()
            break
        distance = current.distance
        del current, surrogate
    return basis


def _measure(
    problem: WeightsProblem, basis: DenseBasis, log_size: float
) -> Iterate | None:
    """Make one pass. Return None if a group is too small or too large to square."""
    rows, p, rank = problem.rows, problem.p, basis.rank
    grams = rows.group_grams(basis.rows, rank)
    groups = CondensedSurrogate.of(grams, RidgeTerm())
    if not _are_in_range(rows, basis, groups.traces):
        return None
    log_w = p / 2 * groups.log_q
    shift = log_w.max()
    depth = rows.group_gram_depth()
    rounding = Rounding(
        # A row's factor is exp(log(weight) / p - log(group size) / 2). The exponent is
        # off by 4 roundings of the size of its terms, and the rest adds 4.
        row=basis.rounding + 4 * (log_size + np.log(rows.layout.n_rows) + 1) * ROUNDOFF,
        # Each square is a product, and the trace adds up one sum per column.
        norm_depth=depth + 1 + rank,
        # A term is a product of two entries. Its factor takes two exps, of 2 roundings
        # each, and two products. Then comes the division by the mean weight.
        gram_depth=depth + grams.total_depth + 8,
        # The shift is within the logarithm of the groups' number of their total.
        log_size=np.log(len(grams) * rank),
    )
    gram = groups.gram(np.exp(log_w - shift))
    found = certified(problem, basis, groups.log_q, (shift, gram), rounding)
    return replace(found, grams=grams)


def _are_in_range(rows: Rows, basis: DenseBasis, q: Vector) -> bool:
    """Say whether each squared norm is far from overflow and underflow, or truly 0."""
    low, high = SAFE_SQUARES
    if not np.all((q == 0) | ((q > low) & (q < high))):
        return False
    return bool(q.all() or np.all(log_norms(rows, basis)[q == 0] == -np.inf))
