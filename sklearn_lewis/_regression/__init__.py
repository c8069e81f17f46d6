"""Exact lp regression, with a proof of how near the best fit it is."""

from ._loss import Loss, residual_norms
from ._norms import lp_norm
from ._solve import Fit, fit_lp
