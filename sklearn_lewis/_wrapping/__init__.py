"""Another estimator: how it gets its sample weights, and what it minimises."""

from ._class_weights import fix_class_weights
from ._clone import WeightedSample, fit_clone
from ._declared import check_declared_loss
from ._exponent import sampling_exponent
from ._folds import check_folds
from ._held_warnings import HeldWarning, holding_warnings, release_warnings
from ._known_losses import (
    CLASSIFICATION_LOSSES,
    REGRESSION_LOSSES,
    check_target_range,
    known_loss,
    loss_of,
)
from ._objectives import linear_fit, objective_of
from ._parts import (
    check_classifier,
    check_regressor,
    check_takes_columns,
    final_step,
    parts_of,
)
