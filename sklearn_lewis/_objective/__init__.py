"""What a fit minimises: losses, penalties, and the norms of residuals."""

from ._binomial import BinomialLoss
from ._classification import (
    HingeLoss,
    LogLoss,
    MarginLoss,
    MultinomialLoss,
    SquaredHingeLoss,
    probabilities,
)
from ._huber import HuberLoss
from ._lp import (
    LpLoss,
    PowerSum,
    lp_norm,
    merge_power_sums,
    power_sum,
    residual_norms,
    top_and_power_sum,
    unit_norms,
)
from ._objective import (
    Extent,
    Loss,
    Objective,
    Penalty,
    elastic_net_penalty,
    pinball_penalty,
)
from ._tweedie import TweedieLoss
