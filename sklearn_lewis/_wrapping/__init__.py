"""Another estimator: what it minimises, and how it gets its sample weights."""

from ._adapters import family_of
from ._checks import check_classifier, check_regressor, check_takes_columns
from ._class_weights import fix_class_weights
from ._clone import FitArguments, fit_clone
from ._folds import check_folds
from ._learner import CloneLearner, prediction
from ._losses import (
    CLASSIFICATION_LOSSES,
    REGRESSION_LOSSES,
    check_target_range,
    loss_of,
    sampling_exponent,
)
from ._traversal import final_step, parts_of
