"""Exact fits of smooth losses. `_newton.py` has the loop, and `_solve.py` runs it."""

from ._coordinates import Coordinates
from ._curvature import RIDGE, gram_inverse
from ._folds import TrainingCounts, fit_folds, fit_path, kind_of
from ._newton import SmoothFit
from ._passes import linear_predictions, predict, weighted
from ._solve import SmoothSolver, fit_smooth, objective_values
