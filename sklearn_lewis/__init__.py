"""Certified Lewis weights, row sampling and fast lp regression for scikit-learn."""

from ._lewis import LewisResult, lewis_weights

__version__ = "0.1.0"

__all__ = ["LewisResult", "lewis_weights"]
