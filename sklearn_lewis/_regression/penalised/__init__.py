"""Quantile fits with an L1 penalty, of tall tables and of wide ones."""

from ._quantiles import fit_quantiles
