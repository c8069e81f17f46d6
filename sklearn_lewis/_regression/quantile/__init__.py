"""The exact fit at p = 1, without groups: a median or another quantile."""

from ._linprog import fit_by_linprog
from ._preprocessing import quantile_regression
from ._simplex import simplex_fit, suits_simplex
from ._vertex import vertex_near
