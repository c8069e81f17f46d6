"""Exact fits of smooth losses. `_newton.py` has the loop, and `_solve.py` runs it."""

from ._newton import SmoothFit
from ._solve import SmoothSolver, fit_smooth, objective_values
