"""Lewis weight solvers, their certificate, and the bounds on sensitivities."""

from ._fixed_point import paper_iterates
from ._pass import Weighing, WeightsProblem, log_norms, scaled_rows
from ._sensitivity import sensitivity_bounds
from ._solve import Solution, solve, solve_and_warn
from ._transform import (
    CompactBasis,
    canonical_basis,
    probe_basis,
    score_rows,
    sum_of_squares,
)
