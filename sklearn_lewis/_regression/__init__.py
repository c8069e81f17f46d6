"""Exact lp regression, with a proof of how near the best fit it is."""

from ._linalg import factor_of, gram_of, stacked, with_column
from ._loss import Loss, residual_norms
from ._many_quantiles import fit_quantiles
from ._norms import lp_norm, merge_power_sums, power_sum
from ._solve import Fit, fit_lp
