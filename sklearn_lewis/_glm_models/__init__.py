"""The exact estimators of generalised linear models."""

from ._classifier import (
    GLMClassifier,
    class_probabilities,
    classifier_penalty,
    likeliest_class,
)
from ._regressor import (
    GLMRegressor,
    explained_deviance,
    regressor_loss,
    regressor_penalty,
    warn_if_offset_is_missing,
)
