"""Lewis weight solvers, their certificate, and the bounds on sensitivities."""

from ._fixed_point import paper_iterates
from ._pass import Iterate, Problem
from ._sensitivity import sensitivity_bounds
from ._solve import Solution, solve

__all__ = [
    "Iterate",
    "Problem",
    "Solution",
    "paper_iterates",
    "sensitivity_bounds",
    "solve",
]
