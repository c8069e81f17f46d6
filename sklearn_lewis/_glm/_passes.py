"""Read all rows once for the losses, gradients and Hessians that many fits ask for."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._linalg import SparseGram
from .._objective import RowLosses, SmoothLoss
from .._rows import Chunk, Rows, add, borrowed_threads, ordered_map, thin_product
from .._types import Indices, Matrix, Values, Vector
from ._coordinates import Coordinates

# The caps on a row's gradient over its curvature, in units of `loss.unit`: far from the
# best fit, and near it.
_CAUTIOUS_MOVE, _LONGEST_MOVE = 3.0, 1e3


# The most that is copied at a time: floats of dense rows, and sparse rows.
_COPIED_FLOATS, _COPIED_ROWS = 400_000, 40_000


class Query(NamedTuple):
    """What a fit wants to know of its loss at a point, beside the gradient."""

    loss: SmoothLoss
    point: Any  # A matrix.
    fold: int | None = None  # The column of `Passes.folds` that weighs the rows too.
    needs_value: bool = False
    needs_curvature: bool = False
    is_cautious: bool = False  # Whether the curvature must keep each row's move short.
    is_exact: bool = False  # Whether it must come from all rows.
    # Maps targets and predictions to numbers for each row, which are added up too.
    summand: Callable[[Vector, Matrix], Matrix] | None = None


class PassSums(NamedTuple):
    """The answer to a query. A part that was not asked for is 0."""

    gradient: Matrix
    by_coef: Matrix  # The gradient in the coefficients, not in the coordinates.
    value: float
    summed: Any
    # The Gram matrices of each pair of predictions, as `prediction_pairs` lists them.
    grams: tuple[SparseGram, ...]


class RowValues(NamedTuple):
    """The numbers of some rows, beside their features."""

    y: Vector
    weights: Vector | None = None
    offset: Vector | None = None
    folds: np.ndarray | None = None  # How often each fold trains on each row.

    def weights_in(self, fold: int | None) -> Vector | None:
        if fold is None:
            return self.weights
        assert self.folds is not None
        counts = self.folds[:, fold].astype(np.float64)
        return counts if self.weights is None else counts * self.weights


@dataclass(frozen=True)
class Passes:
    """The rows of ``X``, in the chunks that suit their coordinates."""

    rows: Rows
    values: RowValues  # Each in memory or lazy, as the rows are.
    coordinates: Coordinates

    def reduce(self, function: Callable[..., Any], *more: Values) -> Any:
        """Add up ``function(chunk, its RowValues, *its part of more)``."""
        return self.rows.reduce(*self._with_values(function, more), combine=_add_nested)

    def map(self, function: Callable[..., Matrix], width: int | None) -> Values:
        return self.rows.map(*self._with_values(function, ()), width=width)

    def _with_values(self, function: Any, more: Sequence[Values]) -> tuple[Any, ...]:
        given = {k: own for k, own in self.values._asdict().items() if own is not None}
        names = list(given)

        def on_chunk(chunk: Chunk, *parts: Any) -> Any:
            values = RowValues(**dict(zip(names, parts, strict=False)))
            return function(chunk, values, *parts[len(names) :])

        return on_chunk, *given.values(), *more

    def read(self, queries: Sequence[Query], *, with_grams: bool) -> list[PassSums]:
        """Answer all queries in one read. Neighbours at one point share losses."""
        coordinates = self.coordinates
        points = {id(query.point): query.point for query in queries}
        coef = coordinates.coefficients(np.concatenate(list(points.values())))
        ends = accumulate(map(len, points.values()))
        places = {
            key: slice(end - len(points[key]), end)
            for key, end in zip(points, ends, strict=True)
        }
        own_places = [places[id(query.point)] for query in queries]

        with_grams &= any(query.needs_curvature for query in queries)

        def on_chunk(chunk: Chunk, values: RowValues) -> tuple[Matrix, tuple[Any, ...]]:
            X, last, sums = as_float(chunk.X), None, []
            predictions = predict(X, coef, values.offset)
            by_row = np.empty((sum(len(query.point) for query in queries), len(chunk)))
            gram = coordinates.gram_maker(chunk) if with_grams else None
            weights_in = cache(values.weights_in)
            for query, place, out in zip(
                queries, own_places, _runs(by_row, queries), strict=True
            ):
                prediction = as_prediction(predictions[place])
                if last != (place, query.loss):
                    last = place, query.loss
                    losses = _remembering(query.loss.at(values.y, prediction))
                weights = weights_in(query.fold)
                weighted(weights, losses.gradient.T, out)
                value, summed, grams = 0.0, 0.0, tuple[SparseGram, ...]()
                if query.needs_value:
                    value = weighted_total(weights, losses.value())
                if query.summand:
                    summands = query.summand(values.y, prediction)
                    summed = weighted(weights, summands).sum(axis=-1)
                if gram and query.needs_curvature:
                    grams = _grams(gram, query, losses, weights)
                sums.append((value, summed, grams))
            return weighted_sums(chunk, X, by_row), tuple(sums)

        by_coef, sums = self.reduce(on_chunk)
        gradients = (
            _runs(own, queries) for own in (coordinates.gradient(by_coef), by_coef)
        )
        return [
            PassSums(gradient, plain, *own)
            for gradient, plain, own in zip(*gradients, sums, strict=True)
        ]


def _remembering(losses: RowLosses) -> RowLosses:
    return losses._replace(value=_Once(losses.value), curvature=_Once(losses.curvature))


@dataclass
class _Once:
    """Calls a function at most once. It is far quicker to make than a ``cache``."""

    function: Callable[[], Matrix]
    result: Matrix | None = None

    def __call__(self) -> Matrix:
        self.result = self.function() if self.result is None else self.result
        return self.result


def _add_nested(left: Any, right: Any) -> Any:
    if isinstance(left, tuple):
        return tuple(map(_add_nested, left, right))
    return add(left, right)


def _runs(stacked: Matrix, queries: Sequence[Query]) -> Iterator[Matrix]:
    """Yield each query's own rows."""
    first = 0
    for query in queries:
        yield stacked[first : (first := first + len(query.point))]


def as_float(X: Any) -> Any:
    return X if sparse.issparse(X) else np.asarray(X, dtype=np.float64)


def predict(X: Any, coef: Matrix, offset: Vector | None = None) -> Matrix:
    """Return a row of linear predictions for each row of the coefficients."""
    if len(coef) == 1:
        predictions = (X @ coef[0, :-1])[None]
    elif sparse.issparse(X):
        predictions = np.ascontiguousarray((X @ coef[:, :-1].T).T)
    else:
        predictions = thin_product(X, coef[:, :-1].T).T
    predictions += coef[:, -1:]
    if offset is not None:
        predictions += offset
    return predictions


def linear_predictions(X: Any, rows: Indices, coef: Matrix) -> Matrix:
    """Return `predict` for some rows in memory, of which few are copied at a time."""
    size = _COPIED_ROWS if sparse.issparse(X) else max(_COPIED_FLOATS // X.shape[1], 1)

    def on_part(first: int) -> Matrix:
        own = rows[first : first + size]
        return predict(as_float(X[own]), coef)

    with borrowed_threads():
        parts = list(ordered_map(on_part, range(0, len(rows), size)))
    return np.hstack([np.empty((len(coef), 0)), *parts])


def losses_at(
    loss: SmoothLoss, coef: Matrix, chunk: Chunk, values: RowValues
) -> RowLosses:
    prediction = predict(as_float(chunk.X), coef, values.offset)
    return loss.at(values.y, as_prediction(prediction))


def weighted_sums(chunk: Chunk, X: Any, by_row: Matrix) -> Matrix:
    """Return ``by_row @ [X, 1]``, where ``X`` is the chunk's in float64."""
    sums = np.empty((len(by_row), X.shape[1] + 1))
    rows = by_row[0] if len(by_row) == 1 else by_row
    if sparse.issparse(X):  # SciPy copies a part of a matrix to transpose it.
        sums[:, :-1] = (chunk.remember("transposed", X, X.transpose) @ rows.T).T
    else:
        sums[:, :-1] = rows @ X
    sums[:, -1] = by_row @ np.ones(len(chunk))
    return sums


def as_prediction(rows: Matrix) -> Matrix:
    """Return one fit's rows of `predict` as a loss takes them."""
    return rows[0] if len(rows) == 1 else rows.T


def weighted(
    weights: Vector | None, values: Matrix, out: Matrix | None = None
) -> Matrix:
    """Multiply along the last axis. A row of no weight may have any value."""
    if weights is None:
        return values if out is None else np.positive(values, out=out)
    products = np.multiply(weights, values, out=out)
    if not np.isfinite(np.vdot(products, products)):  # Quicker than any other look.
        products[..., weights == 0] = 0
    return products


def weighted_total(weights: Vector | None, values: Vector) -> float:
    total = values.sum() if weights is None else weights @ values
    return float(total if np.isfinite(total) else weighted(weights, values).sum())


def row_curvatures(
    query: Query, losses: RowLosses, weights: Vector | None
) -> tuple[Matrix, Matrix | None]:
    """Return the weighted curvature and any coupling, with a row per prediction."""
    curvatures, loss = losses.curvature(), query.loss
    if loss.has_flat_tails:
        move = loss.unit * (_CAUTIOUS_MOVE if query.is_cautious else _LONGEST_MOVE)
        curvatures = np.maximum(curvatures, np.abs(losses.gradient) * (1 / move))
    coupling = losses.coupling and losses.coupling().T
    if coupling is not None and weights is not None:
        coupling = coupling * np.sqrt(weights)
    return np.atleast_2d(weighted(weights, curvatures.T)), coupling


def prediction_pairs(loss: SmoothLoss) -> list[tuple[int, int]]:
    """List the blocks of the Hessian that are not 0, those on its diagonal first."""
    pairs = [(k, k) for k in range(loss.n_predictions)]
    if loss.link == "softmax":
        pairs += [(j, k) for k in range(loss.n_predictions) for j in range(k)]
    return pairs


def _grams(
    gram: Callable[[Vector], SparseGram],
    query: Query,
    losses: RowLosses,
    weights: Vector | None,
) -> tuple[SparseGram, ...]:
    curvatures, coupling = row_curvatures(query, losses, weights)
    grams = list(map(gram, curvatures))
    for j, k in prediction_pairs(query.loss)[len(grams) :]:
        assert coupling is not None
        grams.append(gram(coupling[j] * coupling[k]) * -1.0)
    return tuple(grams)
