"""The quantile of a small table, by the simplex method of Barrodale and Roberts.

It goes from vertex to vertex. At each, as many rows as the rank are on the fit. One of
them leaves, and the fit moves along that edge for as long as the loss falls, past any
number of other rows. Only the side of those counts, so an outlier costs no digits.
"""

from dataclasses import dataclass

import numpy as np

from ..._draw import fixed_uniform
from ..._linalg import DenseBasis, stacked
from ..._rows import Chunk
from ..._types import RESIDUAL_NOISE, TINY, Indices, Matrix, Vector
from .._problem import FitProblem, Proposal
from ._vertex import vertex_through

# The pivots grow with the rank, and each reads all rows. A start near the best fit
# saves enough of them for this many times the rank.
_MOST_RANK, _MOST_ROWS, _NEAR_GAIN = 10, 20_000, 2.5

# Random changes of the targets, of this share of a typical residual, break ties.
_JITTER = 1e-9

# If the fit shrinks a typical residual by more than this, the jitter was too coarse.
_MOST_SHRINKAGE = 1e3

# The quantile is lowered by this share, so that of equally good fits the lowest wins.
_LOWERING = 1e-9

# A slope of the loss along an edge below this is rounding.
_FLAT = 1e-11

_MOST_PIVOTS_PER_COLUMN = 30

# A move is first looked for among this many of the nearest rows.
_NEAREST = 48


def suits_simplex(problem: FitProblem, *, is_near: bool = False) -> bool:
    """Say whether this method is quicker than an interior point method."""
    most_rank = _MOST_RANK * (_NEAR_GAIN if is_near else 1)
    is_small = problem.rank <= most_rank and problem.rows.layout.n_rows <= _MOST_ROWS
    return problem.is_quantile and is_small and isinstance(problem.basis, DenseBasis)


def simplex_fit(problem: FitProblem, coef: Vector) -> Proposal | None:
    """Fit all rows in memory. Return None if the fit is not to be trusted."""
    basis, quantile = problem.basis, problem.loss.quantile
    blocks, residuals = problem.rows.reduce(
        lambda chunk: ([basis.block(chunk)], [basis.residual(chunk, coef)])
    )
    Y, r = stacked(blocks).to_matrix(), np.concatenate(residuals)
    lengths = np.sqrt(np.einsum("ij,ij->i", Y, Y))
    # Least squares is mostly the better start, but it carries the size of an outlier.
    starts = [(_typical_distance(e, lengths), e) for e in (r, r - Y @ (r @ Y))]
    typical, start = min(starts, key=lambda pair: pair[0])
    jitter = _JITTER * typical * lengths * (fixed_uniform(0, len(r)) - 0.5)
    vertex = _Vertex.at_start(Y, start + jitter, quantile * (1 - _LOWERING))
    if not (typical and vertex.descend()):
        return None
    try:
        step, u = vertex.solution(r, quantile)
    except np.linalg.LinAlgError:
        return None
    left = _typical_distance(r - Y @ step, lengths, RESIDUAL_NOISE * typical)
    if not left * _MOST_SHRINKAGE > typical:
        return None
    coef, on_fit = basis.moved(coef, step), np.sort(vertex.on_fit)

    def dual(chunk: Chunk) -> Vector:
        return u[chunk.start : chunk.start + len(chunk)]

    def vertices() -> list[Vector | None]:
        rows = problem.rows.take_chunk(on_fit)
        return [vertex_through(basis, rows, basis.block(rows), coef)]

    return Proposal(coef, lambda: dual, 0.0, True, vertices)


def _typical_distance(r: Vector, lengths: Vector, noise: float = 0.0) -> float:
    """Return the median residual per unit of length, of the rows that are off a fit."""
    distances = np.abs(r / lengths)
    distances = distances[(distances > noise) & (lengths > 0)]
    middle = len(distances) // 2
    return float(np.partition(distances, middle)[middle]) if len(distances) else 0.0


@dataclass
class _Vertex:
    """A fit, and the edges that lead from it.

    Edge j moves the fit by 1 at row ``on_fit[j]``, and stays on the other such rows. At
    the start no row is on the fit, and the edges are the columns of ``Y``.
    """

    Y: Matrix
    r: Vector  # The residuals. Those of the rows on the fit are kept at infinity.
    u: Vector  # The slope of each row's loss, and 0 on the fit.
    moment: Vector  # Y'u.
    edges: Matrix  # As rows.
    on_fit: Indices
    quantile: float

    @classmethod
    def at_start(cls, Y: Matrix, r: Vector, quantile: float) -> "_Vertex":
        r[r == 0] = TINY
        u, rank = 2 * quantile - 2.0 * (r < 0), Y.shape[1]
        return cls(Y, r, u, u @ Y, np.eye(rank), np.full(rank, -1), quantile)

    def descend(self) -> bool:
        """Take the steepest edges. Say whether that has ended at the best fit."""
        rank, centre = len(self.edges), 1 - 2 * self.quantile
        for edge in range(rank):
            gain = float(self.edges[edge] @ self.moment)
            if not self._pivot(edge, gain > 0, abs(gain)):
                return False
        for _ in range(_MOST_PIVOTS_PER_COLUMN * rank):
            # The row that leaves the fit costs 1 + centre going up, 1 - centre down.
            pulls = self.edges @ self.moment - centre
            gains = np.abs(pulls) - 1
            # Y is orthonormal, so the length of an edge is how far it moves the fit.
            steepness = gains / np.hypot.reduce(self.edges, axis=1)
            edge = int(steepness.argmax())
            if not gains[edge] > _FLAT:
                return True
            if not self._pivot(edge, pulls[edge] > 0, gains[edge]):
                return False
        return False

    def _pivot(self, edge: int, is_upward: bool, gain: float) -> bool:
        """Move along an edge, on which the loss first falls at the rate ``gain``."""
        Y, r, u, edges = self.Y, self.r, self.u, self.edges
        rates = Y @ (edges[edge] if is_upward else -edges[edge])
        met = _rows_met(rates / r, rates, gain)
        if not len(met):
            return False
        entering, leaving = met[-1], self.on_fit[edge]
        length = r[entering] / rates[entering]
        r -= length * rates
        changes = np.copysign(2.0, -u[met])
        changes[-1], r[entering] = -u[entering], np.inf
        u[met] += changes
        self.moment += changes @ Y[met]
        if leaving >= 0:
            r[leaving] = -length if is_upward else length
            u[leaving] = 2 * self.quantile - 2 * is_upward
            self.moment += u[leaving] * Y[leaving]
        moves = edges @ Y[entering]
        own = edges[edge] / moves[edge]
        edges -= moves[:, None] * own
        edges[edge], self.on_fit[edge] = own, entering
        return True

    def solution(self, r: Vector, quantile: float) -> tuple[Vector, Vector]:
        """Return the step and the dual point, for the true residuals and quantile."""
        through, u = self.Y[self.on_fit], 2 * quantile - 2.0 * (self.u < 0)
        u[self.on_fit] = 0
        u[self.on_fit] = -np.linalg.solve(through.T, u @ self.Y)
        return np.linalg.solve(through, r[self.on_fit]), u


def _rows_met(nearness: Vector, rates: Vector, gain: float) -> Indices:
    """Return the rows that a move meets, in order, up to where the loss stops falling.

    Passing a row adds twice its rate to the slope of the loss.
    """
    count = _NEAREST
    while True:
        if count < len(rates) / 8:
            nearest = nearness.argpartition(-count)[-count:]
        else:
            nearest, count = (nearness > 0).nonzero()[0], len(rates)
        nearest = nearest[nearness[nearest].argsort()[::-1]]
        last = np.abs(rates[nearest]).cumsum().searchsorted(gain / 2)
        if last < len(nearest) and nearness[nearest[last]] > 0:
            return nearest[: last + 1]
        if count == len(rates):
            return nearest[:0]
        count *= 8
