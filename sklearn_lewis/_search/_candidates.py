"""Find the linear model in a candidate, and say whether our solvers take it."""

from collections import defaultdict
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
import sklearn
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from .._classifier import LewisClassifier
from .._input import ONLY_NUMBERS, Data, DummyRule, check_data, check_target_range
from .._objective import Loss
from .._regressor import LewisRegressor
from .._rows import one_blas_thread
from .._warnings import holding_warnings
from .._wrapping import (
    adapter_of,
    check_takes_categories,
    dummy_rule,
    pipeline_steps,
)

# Parameters that say how a fit is found, and not which it is.
_METHOD = "solver", "tol", "gradient_tol", "max_iter", "n_samples", "n_top_ups"

REFUSED_ROWS = "our solvers do not take these rows"

_ARGUMENTS = {"sample_weight", "offset", "groups"}


@dataclass(frozen=True, eq=False)
class Candidate:
    """One point of the grid. With no `core`, it is fitted as it is."""

    number: int
    model: Any  # Unfitted, with all that stands around the core.
    reason: str = ""  # Why it has no core.
    error: Exception | None = None  # The estimator's own, if it refuses its parameters.
    core: Any = None  # The linear estimator at the end of `model`.
    loss: Loss | None = None
    # Equal for candidates with the same Pipeline steps. None if there are none.
    steps_key: Any = None
    trial: Any = None  # The core, fitted on a few made-up rows.

    @property
    def last(self) -> Any:
        """The core, or the wrapper around it."""
        return pipeline_steps(self.model)[1]

    @property
    def is_wrapped(self) -> bool:
        return type(self.last) in (LewisRegressor, LewisClassifier)

    @property
    def has_inner_steps(self) -> bool:
        return self.is_wrapped and isinstance(self.last.estimator, Pipeline)

    @property
    def refuses_rows(self) -> bool:
        return self.reason == REFUSED_ROWS

    def alone(self, reason: str, error: Exception | None = None) -> "Candidate":
        return Candidate(self.number, self.model, reason, error)

    def takes(self, params: dict[str, Any]) -> bool:
        """Say whether these arguments of the last step's ``fit`` are known."""
        return all(
            name in _ARGUMENTS and has_fit_parameter(self.last, name) for name in params
        )

    @property
    def reading(self) -> tuple[Any, ...]:
        """A key that is equal for candidates that turn the rows into the same table."""
        return is_classifier(self.last), repr(self._dummies())

    def _dummies(self) -> DummyRule:
        if self.is_wrapped:
            return self.last._dummies()
        rule = dummy_rule(self.last)
        return rule.unfitted() if rule else ONLY_NUMBERS

    def read(
        self, X: Any, y: Any, params: dict[str, Any], is_raw: bool = False
    ) -> Data:
        return check_data(
            X,
            y,
            params.get("sample_weight"),
            params.get("groups"),
            offset=params.get("offset"),
            needs_y=True,
            has_classes=is_classifier(self.last),
            dummies=self._dummies(),
            is_raw=is_raw,
        )

    def check_takes(self, data: Data) -> None:
        check_target_range(self.loss, data)
        if self.is_wrapped and self.core is not None:
            check_takes_categories(self.core, data.dummies, data.header)


def examined(number: int, model: Any, point: dict[str, Any]) -> Candidate:
    """Return the candidate, whose ``model`` has been given the parameters ``point``."""
    found = Candidate(number, model)
    core = pipeline_steps(model)[1]
    if found.is_wrapped:
        try:
            with holding_warnings():  # The refit gives them.
                plan = core._plan(groups=None)
        except (TypeError, ValueError) as error:
            return found.alone("its parameters are refused", error)
        if not plan.options.is_default:
            return found.alone("its wrapper sets the size of the sample or its top-ups")
        core = plan.template
    adapter, name = adapter_of(core), type(core).__name__
    if adapter.is_stochastic:
        return found.alone(f"{name} is stochastic")
    try:
        loss = adapter.loss(core)
        penalty = adapter.penalty(core) if loss and adapter.penalty else None
    except (TypeError, ValueError, ZeroDivisionError) as error:
        return found.alone("its parameters are refused", error)
    if (
        loss is None
        or (penalty and not penalty.is_known)
        or np.ndim(getattr(loss, "quantile", 0))
    ):
        return found.alone(f"the objective of {name} is not known")
    return replace(found, core=core, loss=loss, steps_key=_steps_key(found, point))


def _steps_key(candidate: Candidate, point: dict[str, Any]) -> Any:
    model, last = candidate.model, candidate.last
    inner = last.estimator if candidate.is_wrapped else None
    if not (isinstance(model, Pipeline) or candidate.has_inner_steps):
        return None
    ends, parts = (last, pipeline_steps(inner)[1]), model.get_params() | {"": model}

    def is_of_a_step(name: str) -> bool:
        value, owner = parts[name], parts[name.rpartition("__")[0]]
        if isinstance(value, Pipeline) or (value is last and candidate.has_inner_steps):
            return True
        return not any(own is end for own in (value, owner) for end in ends)

    # A grid hands the same objects to all of its candidates.
    values = (
        (name, repr(value) if isinstance(value, Number | str) else id(value))
        for name, value in sorted(point.items())
        if is_of_a_step(name)
    )
    # With routing, what the last step asks for decides what it is handed.
    is_routed = sklearn.get_config()["enable_metadata_routing"]
    return candidate.has_inner_steps, is_routed and type(last), *values


def without_varied_methods(candidates: list[Candidate]) -> list[Candidate]:
    """Have each fitted by its own ``fit`` if the grid varies a setting of a solver."""
    seen = defaultdict(set)
    for own in candidates:
        inner = own.last.estimator if own.is_wrapped else None
        for part in own.last, pipeline_steps(inner)[1]:
            for name in _METHOD:
                seen[type(part), name].add(repr(getattr(part, name, None)))
    varied = next((name for (_, name), values in seen.items() if len(values) > 1), None)
    if varied is None:
        return candidates
    return [own.alone(f"the grid varies {varied}", own.error) for own in candidates]


def tried(candidate: Candidate, data: Data) -> Candidate:
    """Fit the core on a few made-up rows, so that it checks its own parameters."""
    rng, labels = np.random.default_rng(0), data.labels
    y = rng.uniform(0.2, 0.8, 12) if labels is None else np.tile(labels, 6)
    X = rng.normal(size=(len(y), 1))
    fitted: Any = getattr(candidate.trial, "classes_", None)
    if candidate.trial and (labels is None or np.array_equal(fitted, labels)):
        return candidate
    is_sparse = sparse.issparse(data.container)
    try:
        with holding_warnings(), one_blas_thread():
            trial = clone(candidate.core).fit(
                sparse.csr_array(X) if is_sparse else X, y
            )
    except Exception as error:  # It may raise anything, as it would on the real rows.
        return candidate.alone("its parameters are refused", error)
    return replace(candidate, trial=trial)
