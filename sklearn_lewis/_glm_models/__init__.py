"""The exact estimators of generalised linear models."""

from ._classifier import GLMClassifier, classifier_penalty
from ._regressor import GLMRegressor, regressor_loss, regressor_penalty
