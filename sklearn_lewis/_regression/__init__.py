"""Exact lp regression, with a proof of how near the best fit it is."""

from ._solve import fit_lp
from .penalised import fit_quantiles
