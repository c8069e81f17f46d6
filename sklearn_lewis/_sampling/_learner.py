"""What the sampled fit is handed in place of an estimator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

from .._objective import Loss
from .._types import Values
from ._objective import LinearFit, Objective
from ._sample import Handling, Model, Sample


@dataclass(frozen=True)
class Learner(Generic[Model]):
    """What is to be fitted. A model is whatever `fit` returns."""

    fit: Callable[[Sample, Model | None], Model]  # It may start from an earlier model.
    predict: Callable[[Model], Values]  # For all rows.
    describe: Callable[[Model], tuple[LinearFit, Objective]]  # If the loss is known.
    known_loss: Loss | None
    container: object  # The rows as the caller gave them, which `fit` gets samples of.
    handling: Handling
