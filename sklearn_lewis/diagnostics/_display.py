"""The plot of Lewis weights."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._input import as_labels, check_vector, encode_labels, in_memory, refuse_masked
from .._lewis import LewisResult
from .._plotting import get_axes
from .._types import Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More points than a figure has pixels add nothing to a monotone curve.
_CURVE_POINTS = 2000

# At a large p, weights go down to 1e-300 and would flatten those that matter.
_SHOWN_RANGE = 1e-12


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
