"""What a fit minimises: losses, penalties, and the norms of residuals."""

from ._classification import (
    ClassLoss,
    HingeLoss,
    LogLoss,
    MultinomialLoss,
    SquaredHingeLoss,
)
from ._deviances import SQUARED_ERROR, NegativeBinomialLoss, TweedieLoss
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
from ._power import PowerLoss
from ._smooth import RowLosses, SmoothLoss
