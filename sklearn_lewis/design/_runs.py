"""An exact design: a whole number of runs, with the full rank."""

from dataclasses import replace as replace_fields
from typing import Any

import numpy as np

from .._input import (
    check_count,
    check_count_or_auto,
    check_data,
    check_fixed,
    check_flag,
    check_verbose,
    make_generator,
)
from .._linalg import find_dense_basis
from .._rows import borrowed_threads
from .._types import Indices, Vector
from ._candidates import Assessment, Candidates, as_blocks
from ._exchange import Search, make_search
from ._optimal import d_optimal

# The range of tolerances for the D-optimal shares, which only guide the starts. They
# need to be precise only for many repeats, which exchanges would mend one at a time.
_GUIDE_TOLS = (1e-8, 1e-2)

# The size of the *pool*: the units of high variance that exchanges look at. Without
# replacement it is at least _POOL_PER_RUN times the runs.
_POOL_UNITS = 2000
_POOL_PER_RUN = 3

# It also holds the *tied* units, above _TIED times the highest variance, if they fit.
_TIED, _MOST_POOL_FLOATS = 0.95, 8_000_000

# Where most units are tied, good designs are rare, so there are _TIED_EFFORT times the
# starts. One in _KICKS is fresh. The others drop _GIVEN_UP of the last design's runs.
_TIED_EFFORT, _KICKS, _GIVEN_UP = 16, 20, 0.35

# Small problems get _MOST_STARTS. Larger ones get as many starts as keep one sweep of
# exchanges in each within _START_OPERATIONS in all.
_MOST_STARTS = 30
_START_OPERATIONS = 1e9

# The most times that the best design gets a new pool, chosen by its own variances.
_MOST_POOLS = 20


def select_runs(
    X: Any,
    n_runs: int,
    *,
    groups: Any = None,
    replace: bool = True,
    fixed: Any = None,
    n_starts: int | str = "auto",
    random_state: Any = None,
    verbose: int = 0,
) -> Indices:
    """Choose the runs of an experiment so that ``det(X_runs.T @ X_runs)`` is large.

    The D-optimal shares are rounded to runs in several random ways. Runs are then
    exchanged for better ones, and the best result is kept. The problem is NP-hard,
    and the result is not proven to be the best of all.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame or Dask collection
        The candidates, as in :func:`lewis_design`.
    n_runs : int
        The number of runs, those in ``fixed`` included. They must be enough to reach
        the rank of ``X``.
    groups : array-like of shape (n_rows,), default=None
        A label per row. A run is then a whole group, and positions refer to the
        sorted distinct labels, ``numpy.unique(groups)``.
    replace : bool, default=True
        Whether a row or group may be run more than once.
    fixed : array-like of int, default=None
        The positions of runs already made. The others are chosen to complement them.
        Without groups, a pandas ``Index`` holds labels of the frame ``X``.
    n_starts : int or "auto", default="auto"
        The most starts. More find a better design, in proportionally more time.
        ``"auto"`` is up to 30, fewer for large problems, and more where all candidates
        are equally good, as in a full factorial. A perfect design ends the search.
    random_state : int, RandomState, Generator or None, default=None
        Decides the starts. Pass an int for the same runs each time.
    verbose : int, default=0
        Above 0, print the log determinant reached from each start.

    Returns
    -------
    ndarray of shape (n_runs,)
        The sorted positions of the rows or groups, repeated as often as they are run.

    Raises
    ------
    ValueError
        If no runs were found that reach the rank of ``X``.

    See Also
    --------
    lewis_design : Shares in place of runs, with a proven efficiency.

    Examples
    --------
    Six runs for a parabola, then six of which one was made at 20 degrees.

    >>> import numpy as np
    >>> from sklearn_lewis.design import select_runs
    >>> degrees = np.arange(0, 101, 10)
    >>> X = np.vander(degrees, 3)
    >>> degrees[select_runs(X, 6, random_state=0)]
    array([  0,   0,  50,  50, 100, 100])
    >>> degrees[select_runs(X, 6, fixed=[2], random_state=0)]
    array([  0,   0,  20,  50, 100, 100])
    """
    n_runs, replace = check_count(n_runs, "n_runs"), check_flag(replace, "replace")
    starts = check_count_or_auto(n_starts, "n_starts")
    rng, verbose = make_generator(random_state), check_verbose(verbose)
    data = check_data(X, groups=groups, compute=True)
    counts = check_fixed(fixed, data, n_runs, replace)
    with borrowed_threads():
        candidates = Candidates.of(data)
        _check_enough_runs(candidates, counts, n_runs)
        if candidates.rank:
            counts = best_counts(
                candidates, counts, n_runs, starts, replace, rng, verbose
            )
            _check_rank_reached(candidates, counts)
        else:  # All rows are zero, so any runs will do.
            units = np.flatnonzero(replace | (counts == 0))
            np.add.at(counts, np.resize(units, n_runs - counts.sum()), 1)
    return np.repeat(np.arange(len(counts)), counts)


def _rank_of(candidates: Candidates, counts: Indices) -> int:
    data = candidates.data
    is_run = counts > 0 if data.codes is None else counts[data.codes] > 0
    if not is_run.any():
        return 0
    chosen = data.X[np.flatnonzero(is_run)]
    return find_dense_basis(replace_fields(data, X=chosen, codes=None).rows()).rank


def _check_enough_runs(candidates: Candidates, fixed: Indices, n_runs: int) -> None:
    sizes = candidates.rows.layout.group_sizes
    most_per_run = 1 if sizes is None else int(sizes.max())
    missing = candidates.rank - _rank_of(candidates, fixed)
    needed = int(fixed.sum()) - (-missing // most_per_run)
    if n_runs < needed:
        raise ValueError(
            f"n_runs={n_runs} is too few: X has rank {candidates.rank}, which takes at "
            f"least {needed} runs{', the fixed ones included' if fixed.any() else ''}. "
            "Raise n_runs, or drop columns of X."
        )


def _check_rank_reached(candidates: Candidates, counts: Indices) -> None:
    reached = _rank_of(candidates, counts)
    if reached < candidates.rank:
        raise ValueError(
            f"n_runs={counts.sum()} is too few: X has rank {candidates.rank}, and the "
            f"best runs found have rank {reached}. Raise n_runs, or drop columns of X."
        )


def best_counts(
    candidates: Candidates,
    fixed: Indices,
    n_runs: int,
    n_starts: int | None,
    replace: bool,
    rng: np.random.Generator,
    verbose: bool,
) -> Indices:
    """Return the number of runs of each unit."""
    tol = float(np.clip(1 / n_runs if replace else 1, *_GUIDE_TOLS))
    shares, guide = d_optimal(candidates, tol)
    pool_size = max(_POOL_UNITS, 0 if replace else _POOL_PER_RUN * n_runs)
    n_tied = int(np.count_nonzero(guide.variances >= _TIED * guide.variances.max()))
    unit_floats = candidates.rank * min(
        candidates.data.n_rows // len(fixed), candidates.rank
    )
    pool_size = max(pool_size, min(n_tied, _MOST_POOL_FLOATS // unit_floats))

    def search_among(kept: Any, variances: Vector) -> tuple[Indices, Search]:
        priority = np.where(kept, np.inf, variances)
        size = min(int(np.count_nonzero(kept)) + pool_size, len(priority))
        pool = np.sort(np.argpartition(-priority, size - 1)[:size])
        blocks = as_blocks(candidates.gather(pool, guide.basis))
        return pool, make_search(blocks, fixed[pool], replace)

    pool, search = search_among(shares + fixed > 0, guide.variances)
    counts, best = np.zeros_like(fixed), -np.inf
    is_tied = n_tied > max(len(fixed) / 2, 2 * n_runs)
    n_starts = n_starts or _n_starts(search, n_runs, is_tied)
    last, last_value = counts[pool], -np.inf
    for start in range(n_starts):
        is_fresh = not is_tied or start % _KICKS == 0
        if is_fresh:
            search.fill(_rounded(search, shares[pool], n_runs, rng), n_runs, rng)
        else:
            search.fill(_thinned(last, search.fixed, rng), n_runs, rng)
        search.exchange()
        log_det = search.log_det()
        if is_fresh or log_det >= last_value - 1e-9:
            last, last_value = search.counts.copy(), log_det
        if is_best := log_det > best:
            counts[pool], best = search.counts, log_det
        if verbose:
            _report(f"start {start + 1} of {n_starts}", log_det, candidates, guide)
        if is_best and search.is_perfect():
            break

    for _ in range(_MOST_POOLS if len(pool) < len(counts) else 0):
        basis = candidates.whitened(counts * 1.0, guide.basis)
        variances = candidates.rows.unit_sums(basis.squared_norms)
        pool, search = search_among(counts > 0, variances)
        search.counts = counts[pool]
        search.exchange()
        if np.array_equal(search.counts, counts[pool]):
            break
        counts[pool] = search.counts
        if verbose:
            _report("new candidates", search.log_det(), candidates, guide)
    return counts


def _n_starts(search: Search, n_runs: int, is_tied: bool) -> int:
    _, size, rank = search.blocks.shape
    per_run = search.blocks.size * (1 if size == 1 else rank + size)
    n_distinct = min(n_runs, rank * (rank + 1)) if search.replace else n_runs
    effort = _TIED_EFFORT if is_tied else 1
    most = _MOST_STARTS * effort
    return int(np.clip(_START_OPERATIONS / (per_run * n_distinct), 1, most))


def _thinned(counts: Indices, fixed: Indices, rng: np.random.Generator) -> Indices:
    """Give up some of the runs that are not fixed, at random."""
    thinned, used = counts.copy(), np.flatnonzero(counts > fixed)
    thinned[used] -= rng.binomial((counts - fixed)[used], _GIVEN_UP)
    return thinned


def _rounded(
    search: Search, shares: Vector, n_runs: int, rng: np.random.Generator
) -> Indices:
    """Round the shares at random, leaving enough runs open to reach the full rank."""
    fixed = search.fixed
    n_drawn = n_runs - int(fixed.sum()) - search.blocks.shape[2]
    if n_drawn <= 0:
        return fixed.copy()
    wanted = np.maximum(n_runs * shares - fixed, 0)
    # Systematic sampling in random order moves no count by as much as 1.
    order = rng.permutation(len(wanted))
    totals = np.cumsum(wanted[order])
    edges = np.floor(totals / totals[-1] * n_drawn + rng.random()).astype(np.intp)
    counts = fixed.copy()
    counts[order] += np.diff(np.minimum(edges, n_drawn), prepend=0)
    return counts if search.replace else np.minimum(counts, 1)


def _report(
    stage: str, log_det: float, candidates: Candidates, guide: Assessment
) -> None:
    log_det += candidates.log_det_offset - 2 * guide.basis.log_det
    print(f"[select_runs] {stage}: log determinant {log_det:.6f}", flush=True)
