"""How top-ups suit a loss: how many there are, and how each sample is split."""

from dataclasses import dataclass

import numpy as np

from .._objective import HuberLoss, Loss, LpLoss

# A sample needs this many units per coefficient to be split among several draws.
FEWEST_FOR_TOP_UPS = 6

# If there is room, so many per coefficient go by Lewis weights, to miss no rare level.
_FEWEST_BY_WEIGHT = 12

# The first fit only has to show where to draw next, and gets this share of the size.
_FIRST_SHARE = 0.4

# From this many units per sampled one, a loss with a kink gets a whole first sample. It
# mostly saves a top-up there, whose pass costs more than the larger fit.
_VERY_TALL = 100

# From this p a few units decide a fit. The next sample keeps them, lest it undo that.
_LARGE_P = 8

# Below this p, rows clumped near a fit can make its estimate far too low.
_KINKED_BELOW = 1.2


@dataclass(frozen=True)
class TopUpPlan:
    most_top_ups: int = 3  # The limit of "auto".
    lewis_share: float = 0.2  # Of a sample, drawn by Lewis weights.
    gradient_share: float = 0.0  # Of the rest, drawn by gradient and not by curvature.
    # The last sample's worst units take places in the Lewis draw: at most this many per
    # column, and this share. Without the other places, a rare level could be left out.
    kept_per_column: int = 0
    most_kept: float = 1 / 2
    needs_confirming: bool = False  # Whether a refit must bear out a low estimate.

    def first_size(self, size: int, n_parameters: int, n_units: int) -> int:
        if self.needs_confirming and n_units > _VERY_TALL * size:
            return size
        fewest = _FEWEST_BY_WEIGHT * n_parameters
        return min(max(int(_FIRST_SHARE * size), fewest), size)

    def draw_sizes(self, size: int, n_parameters: int) -> list[int]:
        """Split the size of a sample among the draws of a gradient pass."""
        size = max(size, FEWEST_FOR_TOP_UPS * n_parameters)
        fewest = min(_FEWEST_BY_WEIGHT * n_parameters, size // 2)
        by_weight = max(int(self.lewis_share * size), fewest)
        if not self.gradient_share:
            return [by_weight, size - by_weight]
        by_gradient = int(self.gradient_share * (size - by_weight))
        return [by_weight, size - by_weight - by_gradient, by_gradient]

    def n_kept(self, by_weight: int, n_columns: int) -> int:
        return min(self.kept_per_column * n_columns, int(self.most_kept * by_weight))


def plan_for(loss: Loss) -> TopUpPlan:
    if isinstance(loss, HuberLoss):
        return TopUpPlan()
    if not isinstance(loss, LpLoss):  # The rows that are fitted worst say the most.
        return TopUpPlan(gradient_share=0.5)
    if loss.p == np.inf:
        return TopUpPlan(10, lewis_share=0.8, kept_per_column=20, most_kept=1 / 3)
    return TopUpPlan(
        # A tail or a large p starts from a poorer fit.
        3 if loss.p <= 4 and 0.1 <= loss.quantile <= 0.9 else 4,
        # The few rows beyond a quantile have the largest gradients.
        gradient_share=0.0 if loss.quantile == 0.5 else 0.2,
        kept_per_column=2 if loss.p >= _LARGE_P else 0,
        needs_confirming=loss.p < _KINKED_BELOW,
    )
