"""The quantile of a small table, by the simplex method of Barrodale and Roberts.

It goes from vertex to vertex. At each, as many rows as the rank are on the fit. One of
them leaves, and the fit moves along that edge for as long as the loss falls, past any
number of other rows. Only the side of those counts, so an outlier costs no digits.
"""

from dataclasses import dataclass

import numpy as np

from ..._draw import fixed_uniform
from ..._linalg import DenseBasis, DenseBlock, stacked
from ..._rows import Chunk
from ..._types import RESIDUAL_NOISE, TINY, Indices, Matrix, Vector
from .._problem import FitProblem, Proposal
from ._vertex import vertex_through

# The number of pivots grows with the rank, and each reads all rows. Beyond these sizes
# an interior point method is quicker.
_MOST_ROWS = 15_000
_MOST_RANK = 10
_MOST_CENTRAL_RANK = 25  # For a quantile from 0.25 to 0.75, which needs fewer pivots.

# The start takes rank // _COLUMNS_PER_STEP - 1 steps of reweighted least squares.
_COLUMNS_PER_STEP = 6

# The random change of the targets that breaks ties, relative to a typical residual.
_JITTER = 1e-9

# The most that a fit may shrink a typical residual before the jitter is too coarse.
_MOST_SHRINKAGE = 1e3

# The relative decrease of the quantile that makes the lowest of equally good fits win.
_LOWERING = 1e-9

# The largest slope of the loss along an edge that counts as rounding.
_FLAT = 1e-11

_MOST_PIVOTS_PER_COLUMN = 30

# A move is first looked for among about the _NEAREST rows nearest to the fit. How near
# those are is guessed from every _STRIDE-th row.
_NEAREST, _STRIDE = 96, 16


def suits_simplex(problem: FitProblem) -> bool:
    """Say whether this method is quicker than an interior point method."""
    is_central = abs(problem.loss.quantile - 0.5) <= 0.25
    most_rank = _MOST_CENTRAL_RANK if is_central else _MOST_RANK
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
    start = _starting_residuals(Y, r, lengths, quantile)
    typical = _typical_distance(start, lengths)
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


def _starting_residuals(
    Y: Matrix, r: Vector, lengths: Vector, quantile: float
) -> Vector:
    """Return the residuals of a fit that is nearer to the best one, to save pivots."""

    def loss(e: Vector) -> float:
        return float(e @ (quantile - (e < 0)))

    of_least_squares = r - Y @ (r @ Y)
    if loss(r) <= loss(of_least_squares):  # The start is good, or there are outliers.
        return r
    r = of_least_squares
    for _ in range(Y.shape[1] // _COLUMNS_PER_STEP - 1):
        floor = _typical_distance(r, lengths) / 20 * lengths + TINY
        weights = 1 / (2 * np.maximum(np.abs(r), floor))
        slopes = weights * r + (quantile - 0.5)
        fitted = Y @ DenseBlock(Y).gram(weights).factor().solve(slopes @ Y)
        r = min(r, r - fitted, r - 3 * fitted, key=loss)
    return r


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
            slopes = self.edges @ self.moment - centre
            gains = np.abs(slopes) - 1
            # Y is orthonormal, so the length of an edge is how far it moves the fit.
            steepness = gains / np.hypot.reduce(self.edges, axis=1)
            edge = int(steepness.argmax())
            if not gains[edge] > _FLAT:
                return True
            if not self._pivot(edge, slopes[edge] > 0, gains[edge]):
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
    glimpse, count = nearness[::_STRIDE], _NEAREST // _STRIDE
    while True:
        cut = 0.0
        if count < len(glimpse) / 8:
            cut = max(np.partition(glimpse, -count)[-count], cut)
        nearest = (nearness > cut).nonzero()[0]
        nearest = nearest[nearness[nearest].argsort()[::-1]]
        last = np.abs(rates[nearest]).cumsum().searchsorted(gain / 2)
        if last < len(nearest):
            return nearest[: last + 1]
        if not cut:
            return nearest[:0]
        count *= 8
