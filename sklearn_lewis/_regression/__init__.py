"""Exact lp regression, with a proof of how near the best fit it is."""

from ._least_norms import least_norms
from ._problem import Fit
from ._solve import EXACT_TOL, fit_exactly
from ._start import Guess
from .quantile import fit_by_linprog
