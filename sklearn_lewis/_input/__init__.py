"""The public edge: every argument is checked here, once, and nowhere below."""

from ._arrays import check_length, refuse_masked
from ._calls import (
    check_data,
    check_features,
    check_residuals,
    check_scored,
    check_vector,
    describe_features,
)
from ._containers import map_features, take_features, take_rows
from ._data import Data
from ._frames import UnpreparedError
from ._labels import as_labels, check_positions, encode_labels, locate_labels
from ._output import with_lazy_frames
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
from ._partitions import in_memory

__all__ = [
    "Data",
    "SolverOptions",
    "UnpreparedError",
    "as_labels",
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
    "check_scored",
    "check_solver_options",
    "check_tol",
    "check_vector",
    "check_verbose",
    "describe_features",
    "encode_labels",
    "in_memory",
    "locate_labels",
    "make_generator",
    "map_features",
    "refuse_masked",
    "take_features",
    "take_rows",
    "with_lazy_frames",
]
