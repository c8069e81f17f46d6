"""Exact lp regression, with a proof of how near the best fit it is."""

from ._loss import Loss, lp_norm, residual_norms
from ._solve import Fit, fit_lp

__all__ = ["Fit", "Loss", "fit_lp", "lp_norm", "residual_norms"]
