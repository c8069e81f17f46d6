"""Exact quantile regression on tall data, by narrowing a band around the fit.

Rows far from the fit count by their side alone, so they are merged (Portnoy and
Koenker, 1997). While the band is large it is sampled by leverage, which narrows it
further. The last band is solved whole, and the answer is exact if no merged row has
changed sides. Those that have are let into the band.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from .._rows import WORKSPACE_FLOATS, map_values, reduce_values
from .._sparse import SparseBasis
from .._types import Vector
from ._band import Band, Centre
from ._interior_point import solve_quantile
from ._merging import collect_band, extended_dual
from ._problem import Dual, FitProblem, Proposal
from ._smooth import smooth_newton

# The size of a sample: larger ones narrow the band more, and take longer to solve.
_ROWS_PER_COLUMN = (30, 300)
_FEWEST_ROWS = 2000

# A fit from s rows leaves about sqrt(n / s) of its band on the wrong side. The next
# band is this many times as wide.
_MARGIN = 3.5

# Merged rows that cross, up to this share of the band, leave a fit near the best one.
# The next to cross lie within this share of the band's width from that fit.
_FEW_CROSSED = 0.1
_NEAR = 0.3

_SAMPLE_ACCURACY = 1e-3


def quantile_regression(problem: FitProblem, coef: Vector) -> Iterator[Proposal]:
    """Yield the fit of each band, for as long as the caller cannot prove one.

    A row's length is the root of its leverage.
    """
    n_rows, rank = problem.rows.layout.n_rows, problem.rank
    size, most_rows = _band_sizes(problem)
    lengths = map_values(lambda _, block: np.sqrt(block), problem.leverage())
    total_length = reduce_values(lambda _, block: block.sum(), lengths)
    # Probabilities are a mix of the Lewis weights for p = 2 and their roots.
    rates = size * n_rows * np.array([0.7 / total_length, 0.3 / rank])

    wanted, is_sampled = float(n_rows), n_rows > 3 * size
    band = Band.around(Centre.at(problem, coef, lengths), wanted)
    for n_rounds in itertools.count(1):
        if not is_sampled and band.count > most_rows:  # Too many ties for any band.
            yield from smooth_newton(problem, band.centre.coef)
            return
        accuracy = _SAMPLE_ACCURACY if is_sampled else min(problem.tol / 1e3, 1e-11)
        own_rates = rates / band.count if is_sampled else None
        coef, dual = _solve_band(problem, band, own_rates, n_rounds, accuracy)
        if band.limit == np.inf and not is_sampled:
            yield Proposal(coef, dual, accuracy, is_ready=True)
            if n_rounds > 1:  # Else solve again, from residuals that round less.
                return
            band = Band.around(Centre.at(problem, coef, lengths), n_rows)
            continue

        new = Centre.at(problem, coef, lengths)
        crossings = band.crossings(new, 0.0 if is_sampled else accuracy)
        n_crossed = reduce_values(lambda _, x: int(np.isfinite(x).sum()), crossings)
        are_few = n_crossed <= _FEW_CROSSED * band.count
        if is_sampled:
            yield Proposal(
                coef, dual, band.count / n_rows * rank / size, is_ready=False
            )
        else:
            estimate = max(accuracy, (n_crossed / n_rows) ** 2)
            yield Proposal(coef, dual, estimate, is_ready=not n_crossed)

        if is_sampled and are_few:
            wanted *= _MARGIN * np.sqrt(rank / size)
            band, is_sampled = Band.around(new, wanted), wanted > 2 * size
        elif n_crossed:
            band = band.widened(crossings, new, _NEAR if are_few else 0.0)
        else:  # No row crossed, and yet the proof failed.
            band = Band.around(new, 2 * band.count)


def _band_sizes(problem: FitProblem) -> tuple[int, int]:
    """Return the rows of a sample, and the most that a whole band may have."""
    rank, n_rows = problem.rank, problem.rows.layout.n_rows
    fewest, most = (rank * count for count in _ROWS_PER_COLUMN)
    if isinstance(problem.basis, SparseBasis):  # Its rows are short at any rank.
        return max(most, _FEWEST_ROWS), n_rows
    size = max(min(most, WORKSPACE_FLOATS // (2 * rank)), fewest, _FEWEST_ROWS)
    return size, max(3 * size, (WORKSPACE_FLOATS + 4 * n_rows) // (rank + 8))


def _solve_band(
    problem: FitProblem, band: Band, rates: Vector | None, stream: int, accuracy: float
) -> tuple[Vector, Callable[[], Dual]]:
    """Return the best fit of the band, or of a sample of it, and its dual point."""
    coef, quantile = band.centre.coef, problem.loss.quantile
    found = collect_band(problem, band, rates, stream)
    step, u = solve_quantile(
        found.Ys, found.norms, found.residual, quantile, accuracy, problem.noise(coef)
    )
    dual = functools.partial(extended_dual, problem, coef, found.positions, u)
    return problem.basis.moved(coef, step), dual
