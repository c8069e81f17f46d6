"""What the Display classes share. Matplotlib is optional, so it is imported late."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def get_axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure if it is None."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which comes with the extra 'plot'. In the folder "
            'of the project, run: pip install ".[plot]"'
        ) from error
    return plt.subplots(layout="constrained")[1]
