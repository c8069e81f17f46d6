"""The public edge: every argument is checked here, once, and nowhere below."""

from ._arrays import Features, SeveralTargetsError, check_length, refuse_masked
from ._batches import summarise_once
from ._calls import (
    NO_WEIGHT,
    check_columns,
    check_data,
    check_features,
    check_raw_rows,
    check_residuals,
    check_scored,
    check_target_range,
    check_vector,
    checked_matrix,
    coef_names,
    describe_features,
    dummies_to_fit,
    fitted_dummies,
    give_levels,
    with_features,
)
from ._categories import ONE_HOT, ONLY_NUMBERS, DummyRule, Levels
from ._column_types import describe_columns, with_column_types
from ._containers import (
    copy_for_estimator,
    map_features,
    predict_with_options,
    rows_in_memory,
    take_rows,
    with_lazy_frames,
)
from ._data import Data
from ._designs import (
    check_allocations,
    check_fixed,
    check_n_failed,
    check_n_jobs,
    check_ps,
    check_tilt,
)
from ._frames import UnpreparedError, unwrap
from ._labels import (
    Classes,
    Tally,
    as_labels,
    check_class_weight,
    check_labels,
    check_positions,
    encode_labels,
    locate_labels,
)
from ._parameters import (
    check_alpha,
    check_choice,
    check_count,
    check_count_or_auto,
    check_fixed_point_p,
    check_flag,
    check_l1_ratio,
    check_linprog_options,
    check_loss,
    check_max_excess,
    check_max_iter,
    check_n_samples,
    check_p,
    check_quantiles,
    check_real,
    check_share,
    check_solver_options,
    check_tol,
    check_verbose,
    check_weights_options,
    make_generator,
)
from ._partitions import in_memory, join, warn_if_unpaired
from ._polytopes import (
    Constraints,
    check_barrier_p,
    check_constraints,
    check_inequalities,
    check_point,
)
