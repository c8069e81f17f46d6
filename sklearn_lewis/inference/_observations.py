"""Check the rows of a table of coefficients, with their weights and their clusters."""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.base import is_classifier

from .._input import (
    ONLY_NUMBERS,
    Data,
    check_columns,
    check_data,
    check_labels,
    check_target_range,
)
from .._objective import ClassLoss, Loss, Penalty
from .._rows import Table
from .._types import Indices, Vector
from .._wrapping import dummy_rule, fitted_loss, fix_class_weights, objective_of
from ._model import NestedModel
from ._pipeline import feature_names
from ._terms import Terms


class GivenRows(NamedTuple):
    """The arguments of `coef_table`, in memory but not yet checked."""

    X: Any
    y: Any
    sample_weight: Any
    offset: Any
    clusters: Any


@dataclass(frozen=True)
class Observations:
    """The rows of positive weight, as the last step of a model saw them."""

    table: Table  # Its weights include any class weights, and the largest is 1.
    counts: Vector  # How many identical rows each stands for.
    clusterings: list[Indices]  # Each row's cluster, in zero, one or two ways.
    terms: Terms
    penalty: Penalty  # The model's, beside those weights.
    in_sample: Vector | None  # The weights, on that scale, of a wrapper's sample.

    @classmethod
    def of(
        cls, model: NestedModel, given: GivenRows, columns: Any, are_counts: bool
    ) -> "Observations":
        data, loss = _checked(model, given), model.losses()[0]
        check_target_range(loss, data)
        counts = _counts(data) if are_counts else np.ones(data.n_rows)
        of_classes = _class_weights(model.last, loss, data)
        weights = data.row_weights() * of_classes
        top, rows = weights.max(), np.flatnonzero(weights)
        in_sample = _sample_weights(model.wrapper, data.row_weights())
        table: Table = replace(
            data, sample_weight=None if weights.min() == top else weights / top
        )
        if len(rows) < data.n_rows:
            table = replace(table.take(rows), categories=data.categories)
        rule = dummy_rule(model.last) or ONLY_NUMBERS
        return cls(
            table,
            counts[rows],
            _clusterings(given.clusters, data.n_rows, rows),
            Terms.of(
                table,
                counts[rows],
                _header(model, data),
                rule,
                model.has_intercept,
                columns,
            ),
            objective_of(model.last, loss, data).penalty.times(1 / top),
            None if in_sample is None else (in_sample * of_classes / top)[rows],
        )


def _checked(model: NestedModel, given: GivenRows) -> Data:
    last, dummies = model.last, dummy_rule(model.last)
    # glum counts the dummies that it makes, and not the frame's columns.
    if not (dummies and dummies.follows_types):
        check_columns(last, given.X)
    elif model.wrapper is not None and not model.steps:
        check_columns(model.wrapper, given.X)
    data = check_data(
        *given[:3],
        needs_y=True,
        has_classes=is_classifier(last),
        dummies=dummies or ONLY_NUMBERS,
        offset=given.offset,
    )
    if data.X.shape[1] != (n_slopes := np.shape(last.coef_)[-1]):
        raise ValueError(f"X has {data.X.shape[1]} features, but coef_ has {n_slopes}.")
    if data.classes is not None and data.classes.labels.tolist() != list(last.classes_):
        raise ValueError(
            f"y has the classes {data.classes.labels.tolist()}, and the model has "
            f"{np.asarray(last.classes_).tolist()}. Pass the y that it was fitted on."
        )
    return data


def _header(model: NestedModel, data: Data) -> Any:
    """Return the names of the last step's columns, before it makes any dummies."""
    last = model.last
    if data.dummies.follows_types and data.names is not None:
        given, fitted = (
            list(map(str, own)) for own in (data.names, last.feature_names_)
        )
        if given != fitted and sorted(given) == sorted(fitted):
            raise ValueError(
                "The columns of X must be in the order that they had in fit."
            )
        return data.header
    names = getattr(last, "feature_names_in_", feature_names(model.steps))
    width = data.X.shape[1] - data.dummies.n_added
    return [f"x{index}" for index in range(width)] if names is None else names


def _counts(data: Data) -> Vector:
    weights = data.row_weights()
    if len(broken := weights[weights != np.rint(weights)]):
        raise ValueError(
            "With frequency_weights=True each weight is a count of identical rows, but "
            f"sample_weight holds {broken[0]:g}. Leave it False for any other weights."
        )
    return weights


def _class_weights(last: Any, loss: Loss, data: Data) -> Vector | float:
    if data.classes is None:
        return 1.0
    fix_class_weights(last := copy.copy(last), data.classes)
    loss = fitted_loss(last, loss)
    assert isinstance(loss, ClassLoss) and data.y is not None
    return np.take(loss.class_weights or (1.0, 1.0), data.y.astype(np.intp))


def _sample_weights(wrapper: Any, weights: Vector) -> Vector | None:
    """Return the weight that each row had in the sample, on the scale of the given."""
    positions = getattr(wrapper, "sample_indices_", None)
    if positions is None or (positions := np.asarray(positions)).max() >= len(weights):
        return None
    in_sample = np.zeros(len(weights))
    in_sample[positions] = wrapper.sample_weight_
    return in_sample * (weights.sum() / in_sample.sum())


def _clusterings(clusters: Any, n_rows: int, rows: Indices) -> list[Indices]:
    """Number the clusters of these rows, for each column of labels."""
    if isinstance(clusters, list) and clusters and isinstance(clusters[0], list):
        clusters = np.array(clusters, dtype=object)
    ways = [] if clusters is None else [clusters]
    if nw.dependencies.is_into_dataframe(clusters):
        frame = nw.from_native(clusters, eager_only=True)
        ways = [column.to_native() for column in frame.iter_columns()]
    elif isinstance(clusters, np.ndarray) and clusters.ndim == 2:
        ways = list(clusters.T)
    if clusters is not None and len(ways) not in (1, 2):
        raise ValueError(f"clusters has {len(ways)} columns, and may have one or two.")
    clusterings = []
    for way in ways:
        codes = check_labels(way, "clusters", n_rows)[1][rows]
        is_used = np.bincount(codes) > 0  # A cluster of no weight is as good as absent.
        if is_used.sum() < 2:
            where = " in rows of positive weight" * (len(rows) < n_rows)
            raise ValueError(
                f"clusters has one label{where}. Clustered errors need several."
            )
        clusterings.append((np.cumsum(is_used) - 1)[codes])
    return clusterings
