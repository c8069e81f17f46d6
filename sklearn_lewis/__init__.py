"""Certified Lewis weights, row sampling and fast lp regression for scikit-learn."""

from . import datasets, metrics
from ._classifier import LewisClassifier
from ._glm_models import GLMClassifier, GLMRegressor
from ._incremental import IncrementalLewisRegressor
from ._lewis import LewisResult, lewis_weights
from ._linear_model import LpRegressor
from ._quantile import QuantileRegressor
from ._regressor import LewisRegressor
from ._sampler import LewisWeightSampler
from ._search import LewisSearchCV
from ._sensitivities import sensitivities

__version__ = "0.5.0"

__all__ = [
    "GLMClassifier",
    "GLMRegressor",
    "IncrementalLewisRegressor",
    "LewisClassifier",
    "LewisRegressor",
    "LewisResult",
    "LewisSearchCV",
    "LewisWeightSampler",
    "LpRegressor",
    "QuantileRegressor",
    "datasets",
    "lewis_weights",
    "metrics",
    "sensitivities",
]
