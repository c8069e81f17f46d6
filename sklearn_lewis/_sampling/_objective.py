"""A fitted linear model, and what it minimises, as the top-ups need to know them."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .._objective import Loss, Penalty
from .._types import Matrix


@dataclass(frozen=True)
class Objective:
    """The sum of each row's sample weight times its loss, plus a penalty."""

    loss: Loss
    penalty: Penalty = field(default_factory=Penalty)
    is_norm: bool = False  # Whether the excess is measured in an lp loss's p-th root.
    takes_groups: bool = False  # Whether an lp loss is that of the groups' norms.


class StepError(enum.IntEnum):
    """How the features differ from those of steps that were fitted on all rows."""

    NONE = enum.auto()
    NOISY_SCALES = enum.auto()  # In their scales, by the error of a weighted estimate.
    BIASED_SCALES = enum.auto()  # In their scales, by an unknown factor.
    UNKNOWN = enum.auto()  # They may span another space.


@dataclass(frozen=True)
class LinearFit:
    """Predicts ``[features(X), 1] @ coef``."""

    coef: Matrix  # A vector, or one column per class.
    has_intercept: bool
    # Maps rows of the caller's container to features, as an array or as CSR.
    features: Callable[[Any], Any]
    is_transformed: bool = False  # Whether the features are other than the columns.
    step_error: StepError = StepError.NONE
