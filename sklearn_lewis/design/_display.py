"""Plots of design paths and of failure curves."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._input import check_choice
from .._plotting import get_axes
from ._failure import FailureCurves
from ._path import DesignPath

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The least distance of labelled points, as a share of the plot, lest labels overlap.
_LABEL_DISTANCE = 0.07

_AXIS_LABELS = {
    "information": "Mean information",
    "relative": "Mean information, as a share of the best",
    "rank_loss": "Probability of losing rank",
}


def _check_result(value: Any, name: str, kind: type, function: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be a {kind.__name__}, got {type(value).__name__}. Pass the "
            f"result of {function}."
        )


class DesignPathDisplay:
    """Information gain against effective support, along a path of designs.

    A square marks the uniform design and a star the D-optimal one, if they are on
    the path. Use :meth:`from_path` to make and draw a display. It needs matplotlib.

    Parameters
    ----------
    path : DesignPath
        The result of :func:`design_path`.
    name : str, default=None
        The label in the legend. None draws no legend.

    Attributes
    ----------
    line_ : matplotlib Line2D
        The path.
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure of those axes.

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> from sklearn_lewis.design import DesignPathDisplay, design_path
    >>> path = design_path(np.vander(np.arange(21), 3), ps=[2, 4, 16, np.inf])
    >>> display = DesignPathDisplay.from_path(path, ax=Figure().subplots())
    >>> display.ax_.get_ylabel()
    'Information gain'
    """

    def __init__(self, path: DesignPath, *, name: str | None = None) -> None:
        self.path = path
        self.name = name

    @classmethod
    def from_path(
        cls,
        path: DesignPath,
        *,
        name: str | None = None,
        ax: "Axes | None" = None,
        **kwargs: Any,
    ) -> Self:
        """Plot a path of designs.

        Parameters
        ----------
        path : DesignPath
            The result of :func:`design_path`.
        name : str, default=None
            The label in the legend. None draws no legend.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        **kwargs : dict
            Passed to matplotlib's ``plot``.

        Returns
        -------
        DesignPathDisplay
            The display, drawn.
        """
        return cls(path, name=name).plot(ax, **kwargs)

    def plot(self, ax: "Axes | None" = None, **kwargs: Any) -> Self:
        """Draw the path.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        **kwargs : dict
            Passed to matplotlib's ``plot``.

        Returns
        -------
        DesignPathDisplay
            This display.
        """
        _check_result(self.path, "path", DesignPath, "design_path")
        ax = get_axes(ax)
        ps, first = np.unique(self.path.ps, return_index=True)
        support = self.path.effective_support[first]
        gain = self.path.information_gain[first]
        style = {"marker": "o", "label": self.name, **kwargs}
        (self.line_,) = ax.plot(support, gain, **style)
        color = self.line_.get_color()
        for p, marker, area in ((2, "s", 80), (np.inf, "*", 240)):
            ax.scatter(
                support[ps == p], gain[ps == p], area, marker=marker, color=color
            )

        # From the D-optimal end, where the points crowd, so that it keeps its label.
        places = np.column_stack([support / (np.ptp(support) or 1), gain])
        last = np.full(2, np.inf)
        for i in reversed(range(len(ps))):
            if ps[i] == 2 or np.linalg.norm(places[i] - last) > _LABEL_DISTANCE:
                label = {2: "uniform", np.inf: "D-optimal"}.get(ps[i], f"p = {ps[i]:g}")
                point, last = (support[i], gain[i]), places[i]
                offset = (-4, 9) if ps[i] == np.inf else (7, 2)
                ax.annotate(label, point, offset, textcoords="offset points")
        ax.margins(x=0.16, y=0.1)
        ax.set(xlabel="Effective support", ylabel="Information gain")
        if style["label"] is not None:
            ax.legend(loc="lower left")
        self.ax_, self.figure_ = ax, ax.figure
        return self


class FailureCurvesDisplay:
    """What designs keep against the number of failures, with a line for each design.

    Use :meth:`from_curves` to make and draw a display. It needs matplotlib.

    Parameters
    ----------
    curves : FailureCurves
        The result of :func:`failure_curves`.
    names : sequence of str, default=None
        A label for each design. None numbers them.

    Attributes
    ----------
    lines_ : list of matplotlib Line2D
        The line of each design.
    ax_ : matplotlib Axes
        The axes that were drawn on.
    figure_ : matplotlib Figure
        The figure of those axes.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from sklearn_lewis.design import FailureCurvesDisplay, failure_curves
    >>> curves = failure_curves([[1], [2]], [[0.5, 0.5], [0, 1]], n_failed=[0, 1])
    >>> display = FailureCurvesDisplay.from_curves(
    ...     curves, names=["even", "best"], kind="rank_loss", ax=Figure().subplots()
    ... )
    >>> display.lines_[1].get_ydata()
    array([0. , 0.5])
    """

    def __init__(
        self, curves: FailureCurves, *, names: Sequence[str] | None = None
    ) -> None:
        self.curves = curves
        self.names = names

    @classmethod
    def from_curves(
        cls,
        curves: FailureCurves,
        *,
        names: Sequence[str] | None = None,
        kind: str = "information",
        ax: "Axes | None" = None,
        **kwargs: Any,
    ) -> Self:
        """Plot failure curves.

        Parameters
        ----------
        curves : FailureCurves
            The result of :func:`failure_curves`.
        names : sequence of str, default=None
            A label for each design. None numbers them.
        kind : {"information", "relative", "rank_loss"}, default="information"
            What to draw, as in :meth:`plot`.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        **kwargs : dict
            Passed to matplotlib's ``plot``.

        Returns
        -------
        FailureCurvesDisplay
            The display, drawn.
        """
        return cls(curves, names=names).plot(ax, kind=kind, **kwargs)

    def plot(
        self, ax: "Axes | None" = None, *, kind: str = "information", **kwargs: Any
    ) -> Self:
        """Draw the curves.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        kind : {"information", "relative", "rank_loss"}, default="information"
            The mean information, in a band of two standard errors; the same divided
            by the best mean at each number of failures, which shows where the
            curves cross; or the probability of losing rank.
        **kwargs : dict
            Passed to matplotlib's ``plot``.

        Returns
        -------
        FailureCurvesDisplay
            This display.
        """
        curves = self.curves
        _check_result(curves, "curves", FailureCurves, "failure_curves")
        check_choice(kind, "kind", list(_AXIS_LABELS))
        values, errors = curves.mean_information, 2 * curves.standard_error
        names = self.names
        if names is None:
            names = [f"design {i}" for i in range(len(values))]
        if isinstance(names, str) or len(names) != len(values):
            raise ValueError(
                f"names must have a label for each of the {len(values)} designs, got "
                f"names={names!r}."
            )
        if kind == "relative":
            best = values.max(axis=0)
            best = np.where(best > 0, best, np.nan)
            values, errors = values / best, errors / best
        elif kind == "rank_loss":
            values, errors = curves.rank_loss, np.zeros_like(errors)

        ax = get_axes(ax)
        order = np.argsort(curves.n_failed)
        x = curves.n_failed[order]
        self.lines_ = []
        for name, y, error in zip(
            names, values[:, order], errors[:, order], strict=True
        ):
            (line,) = ax.plot(x, y, **{"marker": ".", "label": name, **kwargs})
            if (error > 0).any():
                color = line.get_color()
                ax.fill_between(x, y - error, y + error, color=color, alpha=0.2, lw=0)
            self.lines_.append(line)
        ax.locator_params(axis="x", integer=True)
        ax.set(xlabel="Number of failures", ylabel=_AXIS_LABELS[kind])
        ax.legend()
        self.ax_, self.figure_ = ax, ax.figure
        return self
