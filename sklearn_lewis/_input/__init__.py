"""The public edge: every argument is checked here, once, and nowhere below."""

from ._arrays import (
    as_labels,
    as_vector,
    check_length,
    check_positions,
    encode_labels,
    is_frame,
)
from ._containers import map_container, take_rows
from ._data import Data, check_data, check_features, check_residuals, record_features
from ._parameters import (
    SolverOptions,
    check_choice,
    check_count,
    check_flag,
    check_loss,
    check_max_iter,
    check_n_samples,
    check_p,
    check_real,
    check_solver_options,
    check_tol,
    check_verbose,
    make_generator,
)

__all__ = [
    "Data",
    "SolverOptions",
    "as_labels",
    "as_vector",
    "check_choice",
    "check_count",
    "check_data",
    "check_features",
    "check_flag",
    "check_length",
    "check_loss",
    "check_max_iter",
    "check_n_samples",
    "check_p",
    "check_positions",
    "check_real",
    "check_residuals",
    "check_solver_options",
    "check_tol",
    "check_verbose",
    "encode_labels",
    "is_frame",
    "make_generator",
    "map_container",
    "record_features",
    "take_rows",
]
