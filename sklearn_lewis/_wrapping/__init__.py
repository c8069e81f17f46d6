"""Another estimator: what it minimises, and how it gets its sample weights."""

from ._adapters import adapter_of, family_of
from ._checks import (
    check_classifier,
    check_regressor,
    check_takes_columns,
    warn_of_parts_that_need_all_rows,
)
from ._class_weights import fix_class_weights
from ._clone import FitArguments, fit_clone
from ._folds import check_folds
from ._large_weights import SKLEARN_VERSION
from ._learner import CloneLearner, FittedClone, apply_method, prediction
from ._linear_fit import error_of_steps, fitted_loss, objective_of
from ._losses import (
    CLASSIFICATION_LOSSES,
    REGRESSION_LOSSES,
    advice_on_loss,
    check_target_range,
    known_loss,
    loss_of,
    sampling_exponent,
)
from ._scores import metric_takes_weights, own_score, plain_metric
from ._traversal import (
    dummy_rule,
    final_step,
    is_search,
    parts_of,
    pipeline_steps,
    tuning_parts,
)
