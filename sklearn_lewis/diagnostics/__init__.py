"""Watch the fixed-point iteration, predict its rate, and plot Lewis weights."""

from ._display import WeightsDisplay
from ._iterates import lewis_iterates, local_rate

__all__ = ["WeightsDisplay", "lewis_iterates", "local_rate"]
