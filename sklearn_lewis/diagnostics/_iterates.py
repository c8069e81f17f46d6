"""The paper's fixed-point iteration, one round at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._input import check_data, check_fixed_point_p
from .._linalg import find_dense_basis
from .._rows import Rows, borrowed_threads, map_values
from .._types import Values
from .._weights import paper_iterates


def lewis_iterates(X: Any, p: float, *, groups: Any = None) -> Iterator[Values]:
    """Iterate over the weights of the paper's Algorithm 1, from w0 and without end.

    w0 is proportional to the rank of each row or group. Each later iterate holds the
    leverage scores of ``X`` after its rows are multiplied by ``w ** (1/2 - 1/p)``.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame or Dask collection
        The matrix, of any rank and scale. Each iterate reads it again, so do not
        change it in between.
    p : float
        The exponent, finite and above 2.
    groups : array-like of shape (n_rows,), default=None
        A label per row. Each group then gets one weight, in the order of the sorted
        labels.

    Returns
    -------
    iterator of ndarray of shape (n_rows,) or (n_groups,)
        Each is a new array that sums to the rank, and is 0 for a zero row or group.
        They are Dask arrays for Dask input without groups.

    See Also
    --------
    sklearn_lewis.lewis_weights : The limit of the iterates, with a proven error.

    Notes
    -----
    A small step does not prove a small error: near the limit, the error is up to
    about ``p / 2`` times the step.

    Examples
    --------
    >>> from itertools import islice
    >>> from sklearn_lewis.diagnostics import lewis_iterates
    >>> for weights in islice(lewis_iterates([[1, 0], [0, 1], [0, 2]], p=4), 3):
    ...     print(weights.round(3))
    [0.667 0.667 0.667]
    [1.  0.2 0.8]
    [1.    0.111 0.889]
    """
    p = check_fixed_point_p(p)
    data = check_data(X, groups=groups)
    return (data.partitioned(weights) for weights in _iterates(data.rows(p), p))


def _iterates(rows: Rows, p: float) -> Iterator[Values]:
    with borrowed_threads():
        basis = find_dense_basis(rows)
    logs = paper_iterates(rows, basis, p)
    while True:
        # Closed before each yield, so that the caller keeps its threads.
        with borrowed_threads():
            if basis.rank:
                weights = map_values(lambda _, log_w: np.exp(log_w), next(logs))
            else:
                weights = rows.unit_sums(lambda chunk: np.zeros(len(chunk)))
        yield weights
