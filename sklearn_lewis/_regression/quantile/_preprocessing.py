"""Exact quantile regression on tall data, by narrowing a band around the fit.

Rows far from the fit count by their side alone, so they are merged into a few. That is
the preprocessing of Portnoy and Koenker (1997). While the band of near rows is large it
is sampled, and the sample's fit is the centre of a narrower band. The last band is
solved whole, and its fit is exact if no merged row has crossed to the other side.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._linalg import Block
from ..._rows import WORKSPACE_FLOATS, map_values, reduce_values
from ..._types import ROUNDOFF, Values, Vector
from .._histogram import Histogram, thinned
from .._problem import FitProblem, Proposal
from ._band import Band, BandRows, Centre, collect_band, extended_dual
from ._interior_point import follow_path
from ._vertex import deciding_rows, vertex_near

# The size of a sample: larger ones narrow the band more, and take longer to solve.
_ROWS_PER_COLUMN = (30, 300)
_FEWEST_ROWS = 2000

# A safety factor on the next band's share of the last, sqrt(rank / s). That is about
# the share which the fit of a sample of s rows leaves on the wrong side.
_MARGIN = 3.5

# The most rows that may cross, as a share of the band, at a fit that is near the best.
_FEW_CROSSED = 0.1

# How near such a fit the next rows to cross lie, as a share of the band's width.
_NEAR = 0.3

_SAMPLE_ACCURACY = 1e-5

# The rounds after which no band that is narrowed or was solved whole is sampled again.
_MOST_SAMPLED_ROUNDS = 30

# A row is on a fit if its distance is within _ON_FIT times what the solve could
# resolve, or within _LEAST_ON_FIT times a typical distance at the start.
_ON_FIT, _LEAST_ON_FIT = 30, 1e-11

# The random change of the targets, relative to a typical residual, that breaks ties if
# rows on the fit would fill half a sample. The proof loses only its square.
_JITTER = 1e-6

# The share of a sample that is drawn from outside the band, in every round after many
# rows have crossed or ties were found.
_GUARD_SHARE = 0.4


# Where residuals are clipped, per unit of their row's norm, in multiples of the median.
_CLIP = 10.0
_MOST_SOLVES = 40
_MOST_REFINEMENTS = 4  # Solves with a narrower limit.


def quantile_regression(
    problem: FitProblem, coef: Vector, share: float = 1.0
) -> Iterator[Proposal]:
    """Yield the fit of each band. The first band has ``share`` of the rows.

    The caller stops it once a fit is proven. By itself it ends only when it has solved
    all rows as one band, since it has nothing better to offer then.
    """
    search = _BandSearch(problem, coef, share)
    while True:
        fit = search.solve_band()
        if search.solved_all_rows:
            yield fit.proposal
            if search.n_rounds > 1:
                return
            # The start may have been far off, so its residuals have rounded more.
            search.recentre(fit)
        else:
            check = search.find_crossings(fit)
            yield search.propose(fit, check)
            search.choose_next_band(check)


@dataclass(frozen=True)
class _BandFit:
    proposal: Proposal
    resolution: float  # The least distance from the fit that the solve could resolve.


@dataclass(frozen=True)
class _CrossingCheck:
    """What the fit of a band has done to the rows outside it."""

    centre: Centre  # The new fit.
    on_fit_below: float  # The distance up to which a row counts as on that fit.
    crossings: Values  # As `Band.crossings` returns them.
    n_crossed: int


class _BandSearch:
    """The present band, and how the next solve is to treat it."""

    def __init__(self, problem: FitProblem, coef: Vector, share: float) -> None:
        self._problem, self._n_rows = problem, problem.rows.layout.n_rows
        self._sample_size, self._most_whole = _band_sizes(problem)
        self._lengths = map_values(lambda _, x: np.sqrt(x), problem.leverage())
        self._total_length = reduce_values(lambda _, x: x.sum(), self._lengths)
        # A row's chance is a mix of the root of its leverage and its leverage. With
        # these rates for the two, the mean chance is 1.
        shares = np.array([0.7 / self._total_length, 0.3 / problem.rank])
        self._rates = self._n_rows * shares
        self._guard_rates: Vector | None = None
        self._jitter, self._tied_share, self.n_rounds = 0.0, 1.0, 0
        fewest = min(2 * self._sample_size, self._n_rows)
        self._wanted = max(share * self._n_rows, fewest)  # The size to narrow from.
        self._band = Band.around(self._centre(coef), self._wanted)
        self._is_sampled = self._band.count > 3 * self._sample_size
        self._least_on_fit = _LEAST_ON_FIT * self._band.histogram.typical()

    @property
    def solved_all_rows(self) -> bool:
        return self._band.limit == np.inf and not self._is_sampled

    def solve_band(self) -> _BandFit:
        """Fit the band, or a sample of it, with the other rows merged."""
        self.n_rounds += 1
        band, rates, accuracy = self._band, None, min(self._problem.tol / 1e3, 1e-11)
        if self._is_sampled:
            rates = self._sample_size * self._rates / band.count
            accuracy = accuracy if self._jitter else _SAMPLE_ACCURACY
        rows = collect_band(
            self._problem, band, rates, self._guard_rates, self.n_rounds
        )
        return _solve_rows(self._problem, band.centre, rows, accuracy)

    def recentre(self, fit: _BandFit) -> None:
        """Put a band of all rows around this fit."""
        self._band = Band.around(self._centre(fit.proposal.coef), self._n_rows)

    def find_crossings(self, fit: _BandFit) -> _CrossingCheck:
        """Read all rows, to see which merged ones are on the other side of the fit."""
        centre = self._centre(fit.proposal.coef)
        on_fit_below = max(_ON_FIT * fit.resolution, self._least_on_fit)
        # A row must be across by more than was resolved.
        slack = on_fit_below / _ON_FIT
        crossings = self._band.crossings(centre, slack)
        n_crossed = reduce_values(lambda _, x: int(np.isfinite(x).sum()), crossings)
        return _CrossingCheck(centre, on_fit_below, crossings, n_crossed)

    def propose(self, fit: _BandFit, check: _CrossingCheck) -> Proposal:
        """Return the fit, which is ready if its band was whole and no row crossed."""
        if self._is_sampled:
            share = self._band.count / self._n_rows
            estimate = share * self._problem.rank / self._sample_size
            return replace(fit.proposal, estimate=estimate, is_ready=False)
        estimate = max(fit.proposal.estimate, (check.n_crossed / self._n_rows) ** 2)
        return replace(fit.proposal, estimate=estimate, is_ready=not check.n_crossed)

    def choose_next_band(self, check: _CrossingCheck) -> None:
        are_few = check.n_crossed <= _FEW_CROSSED * self._band.count
        if self._is_sampled and are_few:
            self._narrow(check)
        elif check.n_crossed:
            near = _NEAR if are_few else 0.0
            self._band = self._band.widened(check.crossings, check.centre, near)
        else:
            # No row crossed, and yet the proof failed. The jitter may have cost it too
            # much, or the band may have been too narrow to resolve the fit.
            self._jitter /= 1e3
            centre = self._centre(check.centre.coef)
            self._band = Band.around(centre, 2 * self._band.count)
        if self._jitter or not are_few:
            n_guards = _GUARD_SHARE * self._sample_size
            self._guard_rates = n_guards * self._rates / self._n_rows
        if self._band.count > self._most_whole and self.n_rounds < _MOST_SAMPLED_ROUNDS:
            self._is_sampled = True

    def _narrow(self, check: _CrossingCheck) -> None:
        """Put a narrower band around the fit of a sample."""
        narrowing = _MARGIN * np.sqrt(self._problem.rank / self._sample_size)
        self._wanted *= narrowing
        self._tied_share *= narrowing
        self._band = Band.around(check.centre, self._wanted, self._tied_share)
        n_tied = self._band.histogram.below(check.on_fit_below)
        if (
            not self._jitter
            and n_tied > max(self._sample_size, self._band.count / 2) / 2
        ):
            self._break_ties(check)
        is_large = self._band.count > 2.5 * self._sample_size
        self._is_sampled = is_large and self.n_rounds < _MOST_SAMPLED_ROUNDS

    def _break_ties(self, check: _CrossingCheck) -> None:
        """Jitter the targets, by a share of the median residual of the other rows."""
        histogram = self._band.histogram
        n_tied, n_finite = (
            histogram.below(check.on_fit_below),
            histogram.below(np.inf),
        )
        median = histogram.covering(min((n_tied + n_finite) / 2 + 1, n_finite))[0]
        self._jitter = _JITTER * (median * self._total_length / self._n_rows)
        self._tied_share = 1.0
        self._band = Band.around(self._centre(check.centre.coef), self._wanted)

    def _centre(self, coef: Vector) -> Centre:
        mean_length = self._total_length / self._n_rows
        return Centre.at(self._problem, coef, self._jitter, self._lengths, mean_length)


def _band_sizes(problem: FitProblem) -> tuple[int, float]:
    """Return the rows of a sample, and the most that a whole band should have."""
    basis, n_rows = problem.basis, problem.rows.layout.n_rows
    fewest, most = (basis.rank * count for count in _ROWS_PER_COLUMN)
    affordable = int(min(most, basis.rows_that_fit(WORKSPACE_FLOATS // 2)))
    size = max(affordable, fewest, _FEWEST_ROWS)
    # The interior point method holds about 8 floats beside each row.
    most_whole = basis.rows_that_fit(WORKSPACE_FLOATS + 4 * n_rows, per_row=8)
    return size, max(3 * size, most_whole)


def _solve_rows(
    problem: FitProblem, centre: Centre, rows: BandRows, accuracy: float
) -> _BandFit:
    """Fit the collected rows. The dual point and the vertices wait until asked for."""
    old, quantile, positions = centre.coef, problem.loss.quantile, rows.positions
    step, u, resolution = solve_quantile(
        rows.Ys, rows.norms, rows.residual, quantile, accuracy, problem.noise(old)
    )
    coef, n_kept = problem.basis.moved(old, step), len(positions)
    dual = partial(
        extended_dual, problem, old, centre.jitter, positions, rows.counts, u
    )

    def vertices() -> Iterator[Vector | None]:
        fitted = np.concatenate([Y @ step for Y in rows.Ys])
        distances = ((rows.residual - fitted) / rows.norms)[:n_kept]
        for index, is_on in deciding_rows(u[:n_kept], distances, quantile, resolution):
            yield vertex_near(problem, coef, positions[index], is_on)

    return _BandFit(Proposal(coef, dual, accuracy, True, vertices), resolution)


def solve_quantile(
    Ys: Sequence[Block],
    norms: Vector,
    residual: Vector,
    quantile: float,
    accuracy: float,
    noise: float,
) -> tuple[Vector, Vector, float]:
    """Return the best step, the dual point, and the least distance that was resolved.

    A row that stays on its side of the fit counts by its sign alone, so its residual
    may be cut off. The accuracy is then relative to the typical residual. ``norms``
    are those of the whitened rows, and ``noise`` is the rounding of a typical residual.

    The solve is repeated with a wider limit if a clipped row has reached the fit, and
    with a narrower one if the fit has made the residuals far smaller.
    """
    inverse_norms = np.where(norms > 0, 1 / norms, 0)
    usual, long = np.quantile(thinned(norms[norms > 0]), [0.5, 0.9])
    # In the typical residual a row counts by its norm, up to that of a long row. So a
    # few very long rows, such as merged ones, cannot set it.
    counts = np.ceil(100 * np.minimum(norms / long, 1))
    step: Vector = np.zeros(Ys[0].shape[1])
    dual: Vector = np.zeros(len(residual))
    limit = _CLIP * Histogram.of(residual * inverse_norms, counts).typical()
    smallest = _CLIP * max(noise / float(usual), ROUNDOFF**2 * limit)
    n_left = _MOST_REFINEMENTS
    for _ in range(_MOST_SOLVES if limit else 0):
        clipped = np.clip(residual / limit, -norms, norms)
        is_clipped = (np.abs(clipped) == norms) & (norms > 0)
        scaled_step, dual = follow_path(Ys, norms, clipped, quantile, accuracy)
        fitted = np.concatenate([Y @ scaled_step for Y in Ys])
        step, residual = step + limit * scaled_step, residual - limit * fitted
        typical = _CLIP * Histogram.of(residual * inverse_norms, counts).typical()
        crossed = is_clipped & (fitted / clipped > 0.99)
        if crossed.any():
            nearest = np.abs(residual * inverse_norms)[crossed].min()
            limit = max(typical, 8 * limit, 2 * nearest)
        elif 0 < typical < limit / 100 and limit > 100 * smallest and n_left:
            # The fit shrank the residuals, so the accuracy was too coarse for them.
            limit, n_left = max(typical, smallest, accuracy * limit), n_left - 1
        else:
            break
    # The clipped residual of a very short row is too small to settle its dual value.
    # Setting that to its bound adds more to the proof than the error in Y'u takes away.
    side = np.where(residual > 0, 2 * quantile, 2 * quantile - 2)
    is_short = np.abs(residual) > norms * np.abs(residual).sum()
    return step, np.where(is_short, side, dual), accuracy * limit
