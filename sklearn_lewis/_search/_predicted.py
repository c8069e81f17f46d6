"""Score fits by their linear predictions, with no call of an estimator.

The commonest scores are worked out here. Any other metric of scikit-learn gets an
object that only hands it the predictions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.base import BaseEstimator
from sklearn.metrics import r2_score
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if

from .._glm import linear_predictions
from .._glm_models import class_probabilities, explained_deviance, likeliest_class
from .._input import check_vector
from .._objective import SQUARED_ERROR, LogLoss, Loss, MultinomialLoss, SmoothLoss
from .._rows import positions_within, reduce_partitions
from .._types import Indices, Matrix, Vector
from .._wrapping import plain_metric

# The distance from 0 and 1 at which scikit-learn's log loss clips a probability.
_LEAST_PROBABILITY = float(np.finfo(np.float64).eps)


def predict_rows(X: Any, wanted: Sequence[tuple[Indices, Matrix]]) -> list[Matrix]:
    """Predict each set of sorted rows by its own coefficients, in one read."""

    def on_partition(start: int, block: Any) -> tuple[list[Matrix], ...]:
        own = (positions_within(rows, start, block.shape[0]) for rows, _ in wanted)
        return tuple(
            [linear_predictions(block, rows, coef)]
            for rows, (_, coef) in zip(own, wanted, strict=True)
        )

    return [np.hstack(parts) for parts in reduce_partitions(on_partition, X)]


@dataclass(frozen=True)
class Truth:
    """The targets of some rows, as the caller gave them."""

    y: Any
    labels: np.ndarray | None  # Of the classes that were fitted.

    @cached_property
    def numbers(self) -> Vector | None:
        """Return the targets, or the classes' numbers if they are just those fitted."""
        if self.labels is None:
            return check_vector(self.y, "y")
        y = np.ravel(self.y)
        codes = np.searchsorted(self.labels, y).clip(max=len(self.labels) - 1)
        has_all = np.bincount(codes, minlength=len(self.labels)).all()
        return 1.0 * codes if has_all and np.all(self.labels[codes] == y) else None


def _like_core(method: str) -> Callable[["Predicted"], bool]:
    return lambda self: hasattr(self._core, method)


class Predicted(BaseEstimator):
    """Answers a scorer as a linear estimator would, whatever ``X`` it is given."""

    _core: Any
    _loss: Loss
    _linear: Matrix
    _truth: Truth

    @classmethod
    def of(cls, core: Any, loss: Loss, linear: Matrix, truth: Truth) -> "Predicted":
        own = cls()
        own._core, own._loss, own._linear, own._truth = core, loss, linear, truth
        if truth.labels is not None:
            own.classes_ = truth.labels
        return own

    def predict(self, X: Any) -> Any:
        if self._truth.labels is not None:
            return self._truth.labels[likeliest_class(self._linear)]
        if isinstance(self._loss, SmoothLoss):
            return self._loss.mean(self._linear)
        return self._linear

    @available_if(_like_core("decision_function"))
    def decision_function(self, X: Any) -> Matrix:
        return self._linear

    @available_if(_like_core("predict_proba"))
    def predict_proba(self, X: Any) -> Matrix:
        if self._linear.ndim == 1 or isinstance(self._loss, MultinomialLoss):
            return class_probabilities(self._linear)
        chances = expit(self._linear)  # Of each class against the rest.
        return chances / chances.sum(axis=1, keepdims=True)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        if self._truth.labels is not None:
            is_right = self.predict(X) == np.ravel(y)
            return float(np.average(is_right, weights=_checked(sample_weight)))
        targets, loss, linear = self._truth.numbers, self._loss, self._linear
        assert targets is not None
        if plain_metric(self._core) == "r2":
            if not np.ptp(targets):  # r2_score has its own rules for a constant y.
                return float(r2_score(y, self.predict(X), sample_weight=sample_weight))
            loss, linear = SQUARED_ERROR, self.predict(X)
        assert isinstance(loss, SmoothLoss)
        if error := loss.range_error(targets.min(), targets.max()):
            raise ValueError(error)
        return explained_deviance(loss, targets, linear, _checked(sample_weight))

    def named_score(self, name: Any, sample_weight: Any = None) -> float | None:
        """Return a scorer's result by its name, if that is worked out here."""
        if self._truth.labels is None or name not in _BY_ROW:
            return None
        has_chances = isinstance(self._loss, MultinomialLoss) or (
            isinstance(self._loss, LogLoss) and self._linear.ndim == 1
        )
        if (y := self._truth.numbers) is None or not (
            has_chances or name == "accuracy"
        ):
            return None
        by_row = _BY_ROW[name](y, self._linear)
        return float(np.average(by_row, weights=_checked(sample_weight)))

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self._core)


def _checked(sample_weight: Any) -> Vector | None:
    return (
        None if sample_weight is None else check_vector(sample_weight, "sample_weight")
    )


def _neg_log_loss(y: Vector, linear: Matrix) -> Vector:
    losses = (LogLoss() if linear.ndim == 1 else MultinomialLoss()).value(y, linear)
    return -np.minimum(losses, -np.log(_LEAST_PROBABILITY))


# Each is a mean over the rows. For a regressor, scikit-learn's own are quick enough.
_BY_ROW: dict[Any, Callable[[Vector, Matrix], Any]] = {
    "accuracy": lambda y, linear: likeliest_class(linear) == y,
    "neg_log_loss": _neg_log_loss,
}
