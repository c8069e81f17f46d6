"""Watch the fixed-point iteration, predict its rate, and plot Lewis weights."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh
from sklearn.utils.validation import check_is_fitted

from ._input import (
    SolverOptions,
    as_labels,
    check_data,
    check_p,
    check_vector,
    encode_labels,
    in_memory,
    refuse_masked,
)
from ._lewis import LewisResult, certified_iterate
from ._plotting import get_axes
from ._progress import SILENT
from ._rows import (
    Rows,
    find_basis,
    fixed_uniform,
    largest,
    map_values,
    numerics,
    reduce_values,
)
from ._types import Matrix, Values, Vector
from ._weights import log_norms, paper_iterates, scaled_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["WeightsDisplay", "lewis_iterates", "local_rate"]

# The precision of the weights behind a rate.
_WEIGHTS_TOL = 1e-8

# K is formed up to this many rows, or this many per column. Beyond both, Lanczos
# iterations find its smallest eigenvalue to the given absolute error.
_DENSE_ROWS = 1500
_DENSE_ROWS_PER_COLUMN = 4
_LANCZOS_TOL = 1e-6
_LANCZOS_VECTORS = 60

# More points than a figure has pixels add nothing to a monotone curve.
_CURVE_POINTS = 2000

# At a large p, weights go down to 1e-300 and would flatten those that matter.
_SHOWN_RANGE = 1e-12


def _check_paper_p(p: Any) -> float:
    value = check_p(p)
    if value <= 2:
        raise ValueError(
            f"The fixed-point iteration needs p > 2, got p={p}. For the weights at "
            "any p, use lewis_weights."
        )
    return value


def lewis_iterates(X: Any, p: float, *, groups: Any = None) -> Iterator[Values]:
    """Iterate over the weights w0, w1, ... of the paper's Algorithm 1, without end.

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
    p = _check_paper_p(p)
    data = check_data(X, groups=groups)
    return (data.partitioned(weights) for weights in _iterates(data.rows(p), p))


def _iterates(rows: Rows, p: float) -> Iterator[Values]:
    with numerics():
        basis = find_basis(rows)
    logs = paper_iterates(rows, basis, p)
    while True:
        with numerics():  # Closed before each yield: the caller keeps its threads.
            if basis.rank:
                weights = map_values(lambda _, log_w: np.exp(log_w), next(logs))
            else:
                weights = rows.unit_sums(lambda chunk: np.zeros(len(chunk)))
        yield weights


def local_rate(X: Any, p: float) -> float:
    """Predict the factor by which a round of Algorithm 1 shrinks a small error.

    This is the spectral radius of the update's Jacobian at the Lewis weights ``w``:
    ``(1 - 2/p) * (1 - smallest eigenvalue of K)``, where ``K = P ** 2 / w`` and ``P``
    is the projection whose diagonal is ``w``. Zero rows are left out.

    Parameters
    ----------
    X : array-like, sparse matrix, data frame or Dask collection
        The matrix, of any rank and scale.
    p : float
        The exponent, finite and above 2.

    Returns
    -------
    float
        The rate, between 0 and ``1 - 2/p``. Above 1,500 rows it may be off by 1e-6.

    Notes
    -----
    At rank ``n``, ``K`` has a rank of at most ``n (n + 1) / 2``. With more nonzero
    rows than that the rate is ``1 - 2/p``, and no weights are computed.

    The rate is that of the slowest direction. A repeated row makes it ``1 - 2/p``,
    the rate at which unequal weights of the copies even out. `lewis_iterates` starts
    copies equal, and may then converge faster.

    Examples
    --------
    >>> from sklearn_lewis.diagnostics import local_rate
    >>> round(local_rate([[1, 0], [0, 1], [1, 1]], p=4), 6)
    0.25
    >>> local_rate([[1, 0], [0, 1], [1, 1], [1, -1]], p=4)
    0.5
    """
    p = _check_paper_p(p)
    rows = check_data(X).rows(p)
    with numerics():
        basis = find_basis(rows)
        if not basis.rank:
            return 0.0
        log_q = log_norms(rows, basis)
        n_nonzero = reduce_values(lambda _, x: int((x > -np.inf).sum()), log_q)
        if n_nonzero == basis.rank:  # One round gives the exact weights, all 1.
            return 0.0
        if n_nonzero > basis.rank * (basis.rank + 1) // 2:
            return 1 - 2 / p
        smallest = _smallest_eigenvalue(_kernel_factor(rows, p, n_nonzero))
    return (1 - 2 / p) * (1 - float(np.clip(smallest, 0, 1)))


def _kernel_factor(rows: Rows, p: float, n_nonzero: int) -> Matrix:
    """Return ``V`` such that ``K`` is similar to ``(V @ V.T) ** 2``."""
    iterate, _ = certified_iterate(rows, p, SolverOptions(_WEIGHTS_TOL), SILENT)
    positions, log_q = largest(lambda _, x: (x,), n_nonzero, iterate.log_q)
    directions = rows.take(positions, lambda chunk: scaled_rows(chunk, iterate.basis))
    return directions * np.exp((p / 2 * log_q - iterate.log_total) / 4)[:, None]


def _smallest_eigenvalue(V: Matrix) -> float:
    """Return that of ``(V @ V.T) ** 2``, whose spectrum lies in [0, 1]."""
    n_rows, rank = V.shape
    if n_rows <= max(_DENSE_ROWS, _DENSE_ROWS_PER_COLUMN * rank):
        return np.linalg.eigvalsh(np.square(V @ V.T))[0]
    smallest_diagonal = np.einsum("ij,ij->i", V, V).min() ** 2
    if smallest_diagonal < _LANCZOS_TOL:  # The eigenvalue is between 0 and this.
        return smallest_diagonal

    def complement(vector: Vector) -> Vector:
        return vector - np.einsum("ij,ij->i", V @ ((V.T * vector) @ V), V)

    # ARPACK's tolerance is relative, so ask for the eigenvalue near 1, of I - K.
    (top,) = eigsh(
        LinearOperator((n_rows, n_rows), complement, dtype=np.float64),
        k=1,
        which="LA",
        v0=fixed_uniform(0, n_rows) - 0.5,
        ncv=_LANCZOS_VECTORS,
        tol=_LANCZOS_TOL,
        return_eigenvectors=False,
    )
    return 1 - top


class WeightsDisplay:
    """Lewis weights from the largest to the smallest, on logarithmic axes.

    A flat curve says that rows matter alike, so a uniform sample will do. A steep one
    says that a few rows carry the matrix. The curve of a sample follows that of all
    rows for as long as every row is kept.

    Create it with `from_estimator` or `from_result`. Weights of 0 are not drawn, and
    the axis ends at 1e-12 of the largest weight.

    Parameters
    ----------
    weights : array-like of shape (n_rows,) or (n_groups,)
        The weights.
    sample_indices : array-like of int, default=None
        The positions in ``weights`` that were sampled. They get a curve of their own.
    unit : str, default="row"
        What has a weight, for the labels.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes with the curves.
    figure_ : matplotlib Figure
        The figure that holds them.
    line_ : matplotlib Line2D
        The curve of all weights.
    sample_line_ : matplotlib Line2D or None
        The curve of the sampled weights.

    Examples
    --------
    >>> from sklearn_lewis.diagnostics import WeightsDisplay
    >>> display = WeightsDisplay([0.2, 1.0, 0.8], sample_indices=[1, 2]).plot()
    >>> display.line_.get_ydata()
    array([1. , 0.8, 0.2])
    """

    def __init__(
        self, weights: Any, *, sample_indices: Any = None, unit: str = "row"
    ) -> None:
        self.weights = weights
        self.sample_indices = sample_indices
        self.unit = unit

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, groups: Any = None, ax: Axes | None = None, **style: Any
    ) -> Self:
        """Plot the weights and the sample of a fitted estimator.

        Parameters
        ----------
        estimator : LewisWeightSampler or LewisRegressor
            A fitted estimator with ``weights_`` and ``sample_indices_``.
        groups : array-like of shape (n_rows,), default=None
            The labels that were given to ``fit``, if any. The estimator does not keep
            them, so sampled groups are drawn only if they are given again.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        **style : dict
            Passed to matplotlib's ``plot`` for the curve of all weights.

        Returns
        -------
        WeightsDisplay
            The display, already drawn.
        """
        check_is_fitted(estimator)
        if not all(hasattr(estimator, a) for a in ("weights_", "sample_indices_")):
            raise TypeError(
                "estimator must be a LewisWeightSampler or a LewisRegressor, got "
                f"{type(estimator).__name__}. For a Pipeline, pass that step."
            )
        fitted_labels = getattr(estimator, "groups_", None)
        sampled = estimator.sample_indices_ if fitted_labels is None else None
        if groups is not None:
            labels, codes = encode_labels(as_labels(in_memory(groups=groups)[0]))
            rows = np.asarray(estimator.sample_indices_)
            is_known = fitted_labels is not None and list(labels) == list(fitted_labels)
            if not is_known or (rows >= len(codes)).any():
                raise ValueError(
                    "groups differs from what the estimator was fitted with. Pass the "
                    "labels that were given to fit, or leave groups out."
                )
            sampled = np.unique(codes[rows])
        unit = "row" if fitted_labels is None else "group"
        display = cls(estimator.weights_, sample_indices=sampled, unit=unit)
        return display.plot(ax, **style)

    @classmethod
    def from_result(
        cls, result: LewisResult, *, ax: Axes | None = None, **style: Any
    ) -> Self:
        """Plot the weights that `sklearn_lewis.lewis_weights` returned.

        Parameters
        ----------
        result : LewisResult
            The result.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        **style : dict
            Passed to matplotlib's ``plot``.

        Returns
        -------
        WeightsDisplay
            The display, already drawn.
        """
        if not isinstance(result, LewisResult):
            raise TypeError(
                "result must be what lewis_weights returns, got "
                f"{type(result).__name__}. For an array, use WeightsDisplay(weights)."
            )
        unit = "row" if result.groups is None else "group"
        return cls(result.weights, unit=unit).plot(ax, **style)

    def plot(self, ax: Axes | None = None, **style: Any) -> Self:
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        **style : dict
            Passed to matplotlib's ``plot`` for the curve of all weights.

        Returns
        -------
        WeightsDisplay
            This display.
        """
        weights = check_vector(self.weights, "weights")
        if (weights < 0).any():
            raise ValueError(f"weights must not be negative, got {weights.min():g}.")
        ax = get_axes(ax)
        style.setdefault("label", f"All {len(weights):,} {self.unit}s")
        (self.line_,) = ax.plot(*_sorted_curve(weights), **style)
        self.sample_line_ = None
        if self.sample_indices is not None:
            refuse_masked(self.sample_indices, "sample_indices")
            sampled = weights[np.asarray(self.sample_indices)]
            (self.sample_line_,) = ax.plot(
                *_sorted_curve(sampled), "--", label=f"{len(sampled):,} sampled"
            )
        if weights.any():
            ax.axhline(weights.mean(), color="gray", linestyle=":", label="Mean weight")
            ax.set(xscale="log", yscale="log")
            # Earlier curves on the same axes count too.
            low, high = ax.dataLim.minposy, ax.dataLim.ymax
            ax.set_ylim(max(low, high * _SHOWN_RANGE) / 2, 2 * high)
        ax.set_xlabel(f"{self.unit.capitalize()}s, from the largest weight down")
        ax.set_ylabel("Lewis weight")
        ax.legend(loc="lower left")
        self.ax_, self.figure_ = ax, ax.figure
        return self


def _sorted_curve(weights: Vector) -> tuple[np.ndarray, Vector]:
    """Return places from 1 and their weights, thinned evenly on a logarithmic axis."""
    descending = np.sort(weights[weights > 0])[::-1]
    places = np.arange(1, len(descending) + 1)
    if len(places) > _CURVE_POINTS:
        places = np.unique(
            np.geomspace(1, len(places), _CURVE_POINTS).round().astype(np.intp)
        )
    return places, descending[places - 1]
