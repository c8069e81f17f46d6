"""Another estimator: what it minimises, and how it gets its sample weights."""

from ._adapters import adapter_of, family_of, starting_at
from ._checks import (
    check_classifier,
    check_regressor,
    check_takes_categories,
    check_takes_columns,
    refuse_tuning,
    warn_of_target_transformers,
)
from ._class_weights import fix_class_weights
from ._clone import FitArguments, fit_clone
from ._large_weights import SKLEARN_VERSION
from ._learner import CloneLearner, FittedClone, apply_method, prediction
from ._linear_fit import fitted_loss, objective_of, smooth_objective
from ._losses import (
    CLASSIFICATION_LOSSES,
    REGRESSION_LOSSES,
    advice_on_loss,
    known_loss,
    loss_of,
    sampling_exponent,
)
from ._scores import metric_takes_weights, own_score, plain_metric
from ._steps import (
    fit_steps,
    fit_steps_on_sample,
    fit_to_last,
    last_input,
    refuse_resampling,
    with_last_step,
)
from ._traversal import (
    dummy_rule,
    final_step,
    has_steps,
    is_search,
    parts_of,
    pipeline_steps,
    tuning_parts,
)
