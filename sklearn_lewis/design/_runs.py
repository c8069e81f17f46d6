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
from .._types import Indices
from ._candidates import Candidates
from ._starts import best_counts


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
