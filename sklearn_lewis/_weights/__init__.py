"""Lewis weight solvers, their certificate, and the bounds on sensitivities."""

from ._fixed_point import paper_iterates
from ._pass import Iterate, Problem, log_norms, scaled_rows
from ._sensitivity import sensitivity_bounds
from ._solve import Solution, solve
from ._transform import canonical_basis, score_rows

__all__ = [
    "Iterate",
    "Problem",
    "Solution",
    "canonical_basis",
    "log_norms",
    "paper_iterates",
    "scaled_rows",
    "score_rows",
    "sensitivity_bounds",
    "solve",
]
