"""Losses of a target and a prediction, penalties, and norms of residuals."""

from ._huber import HuberLoss
from ._lp import LpLoss
from ._margin import HingeLoss, LogLoss, MarginLoss, SquaredHingeLoss
from ._multinomial import MultinomialLoss, probabilities
from ._norms import (
    PowerSum,
    lp_norm,
    merge_power_sums,
    power_sum,
    residual_norms,
    top_and_power_sum,
    unit_norms,
)
from ._penalty import Penalty
from ._protocol import Loss
from ._tweedie import TweedieLoss
