"""The exact fit at p = inf, which has the least largest error."""

from ._working_set import minimax_regression
