"""Prepare a table for Newton's method, start it from a few rows, and run it."""

from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._draw import fixed_uniform
from .._linalg import ColumnSpace, finer_precision
from .._objective import HuberLoss, Penalty, SmoothLoss
from .._progress import SILENT, Progress
from .._rows import Chunk, Rows, Table, borrowed_threads, is_dask, largest
from .._types import Matrix, Values, Vector
from . import _costs as costs
from ._coordinates import Coordinates
from ._curvature import (
    CurvatureSource,
    ExactSource,
    IterativeSource,
    Reading,
    SampledSource,
)
from ._effects import with_centred_effects
from ._huber import first_scale, fit_with_scale
from ._leverage import curvature_sample
from ._newton import (
    Fitting,
    NewtonIterate,
    Result,
    SmoothFit,
    SmoothProblem,
    newton,
    run,
    start_at,
)
from ._passes import Passes, Query, RowValues, as_prediction, losses_at, weighted

# The pilot is a subsample whose fit is the start: its fewest rows, its fewest per
# column, how many times larger the table must be for it to be fitted, and its tol.
_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN, _PILOT_SAVING, _PILOT_TOL = 4000, 20, 5, 1e-3

# The pilot rows that set the coordinates: the fewest in all, and per dense column.
_FEW_ROWS, _FEW_ROWS_PER_COLUMN = 500, 10

_MOST_WHITENED = 3000  # The most dense columns that are whitened.


def fit_smooth(
    table: Table,
    loss: SmoothLoss,
    penalty: Penalty,
    intercept: bool,
    tol: float = 1e-10,
    max_iter: int = 100,
    progress: Progress = SILENT,
    sample: Table | None = None,
    start: Matrix | None = None,
) -> SmoothFit:
    """Minimise the weighted sum of the losses, plus a penalty that stands beside it.

    A ``sample`` of the rows, drawn by their leverage and weighted, only saves time.
    So do coefficients to ``start`` from, if they are near the fit.
    """

    def report(n_iter: int, share: float, point: Matrix) -> bool:
        coef = solver.coordinates.coefficients(point) if progress.wants_fits else None
        was_stopped = progress.end(n_iter, share, coef)
        if share > tol and n_iter < max_iter and not was_stopped:
            progress.begin()
        return was_stopped

    with borrowed_threads():
        while True:
            progress.begin()
            solver = SmoothSolver(table, loss, penalty, intercept, sample=sample)
            problem = solver.problem(loss, penalty, tol, max_iter)
            near = (
                solver.pilot_fit(problem)
                if start is None
                else Near(solver.coordinates.point(start), loss)
            )
            far = solver.far_start(problem)
            progress.start_solver(f"Newton's method {solver.method}")
            fitting = solver.fit_from(replace(problem, report=report), near, far)
            (fit,) = solver.run([fitting])
            if progress.was_stopped or (finer := solver.finer_table(fit)) is None:
                return replace(
                    solver.centred(fit, penalty, tol), precision=table.precision
                )
            table = finer


def objective_values(
    table: Table, fits: Sequence[tuple[SmoothLoss, Matrix]], penalty: Penalty
) -> Vector:
    """Return the objective of each loss and its coefficients, from one read."""

    def on_chunk(chunk: Chunk, y: Vector, weights: Vector | None = None) -> Vector:
        by_row = (losses_at(*fit, chunk, RowValues(y)).value() for fit in fits)
        return np.array([weighted(weights, own).sum() for own in by_row])

    rows = replace(table, sample_weight=None).rows()
    given = [] if table.sample_weight is None else [table.sample_weight]
    rows = rows.in_chunks_of(costs.chunk_rows(table, len(fits[0][1])))
    losses = rows.reduce(on_chunk, table.y, *given)
    return losses + [penalty.value(coef.T) for _, coef in fits]


class Near(NamedTuple):
    """A point to start from."""

    point: Matrix
    loss: SmoothLoss


class _ConstantFit(NamedTuple):
    """The fit with no slopes, and its means over the pilot rows."""

    intercepts: Vector
    loss: float
    curvature: float


class SmoothSolver:
    """What the fits of one table share: its coordinates, and their reads of the rows.

    They must be alike in their number of predictions, and in which kinds of penalty
    they have. ``penalty`` is the weakest. ``folds`` is as in `RowValues`.
    """

    def __init__(
        self,
        table: Table,
        loss: SmoothLoss,
        penalty: Penalty,
        intercept: bool,
        *,
        folds: Values | None = None,
        sample: Table | None = None,
    ) -> None:
        self._table, self.total_weight = table, table.total_weight("sum")
        self._constant_fits: dict[SmoothLoss, _ConstantFit] = {}
        self.space: ColumnSpace | None = None  # Of the dense columns, if whitened.
        rows, columns = costs.rows_and_columns(
            table, loss.n_predictions, has_folds=folds is not None
        )
        self._is_factored = costs.suits_factoring(table, columns, loss)
        self.fits_at_once = costs.fits_at_once(table, columns, loss)
        n_rows, width = table.X.shape
        n_dense = width if columns is None else len(columns.dense)
        n_unknowns = (width + intercept) * loss.n_predictions
        if sample and not costs.gives_curvature(sample.n_rows, n_rows, n_unknowns):
            sample = None
        self._has_sample = sample is not None
        width = width if self._is_factored else min(n_dense, _MOST_WHITENED)
        size = max(_PILOT_ROWS, _PILOT_ROWS_PER_COLUMN * width)
        self._pilot = sample or _some_rows(table, size)
        size = max(_FEW_ROWS, _FEW_ROWS_PER_COLUMN * n_dense)
        self._few = _some_rows(self._pilot, size)
        is_penalised = penalty.intercept_scale and (penalty.l1 or penalty.l2)
        self.coordinates = Coordinates.of(
            (self._few, self._pilot, table),
            columns,
            intercept,
            centres=intercept and not is_penalised,
        )
        if columns and not self._is_factored:
            is_wide = costs.are_crossed_categories(table, columns, loss)
            self.coordinates = replace(self.coordinates, is_wide=is_wide)
        if not (penalty.l1 or penalty.is_positive) and 0 < n_dense <= _MOST_WHITENED:
            self._whiten_if_needed(loss, penalty)
        self.passes = self._passes(rows, table, folds)
        kind = (
            ExactSource
            if self._is_factored or self.coordinates.is_wide
            else IterativeSource
        )
        self._source: CurvatureSource = kind(self.passes)

    @property
    def method(self) -> str:
        if isinstance(self._source, SampledSource):
            return "with the Hessian of a sample"
        if self._is_factored:
            return "with the Hessian of all rows"
        return "with conjugate gradients"

    def _passes(self, rows: Rows, table: Table, folds: Values | None = None) -> Passes:
        assert table.y is not None
        values = RowValues(table.y, table.sample_weight, table.offset, folds)
        return Passes(rows, values, self.coordinates)

    @property
    def _pilot_targets(self) -> Vector:
        assert self._pilot.y is not None
        return self._pilot.y

    def _constant_fit(self, loss: SmoothLoss) -> _ConstantFit:
        if loss not in self._constant_fits:
            pilot, y = self._pilot, self._pilot_targets
            weights = pilot.row_weights()
            offset = np.zeros(len(y)) if pilot.offset is None else pilot.offset
            intercepts = loss.constant_fit(y, weights, offset)
            losses = loss.at(y, as_prediction(np.add.outer(intercepts, offset)))
            shares = weights / weights.sum()
            means = shares @ losses.value(), np.mean(shares @ losses.curvature())
            self._constant_fits[loss] = _ConstantFit(intercepts, *means)
        return self._constant_fits[loss]

    def _whiten_if_needed(self, loss: SmoothLoss, penalty: Penalty) -> None:
        coordinates, table = self.coordinates, self._table
        scale = self.total_weight * self._constant_fit(loss).curvature
        ridge = coordinates.strengths(penalty).l2 / scale
        if not self._is_factored or coordinates.is_ill_conditioned(self._few, ridge):
            if penalty.l2:  # It holds a direction of mere rounding near 0.
                table = replace(table, precision=np.zeros_like(table.precision))
            self.space = coordinates.dense_space(table)
            self.coordinates = coordinates.whitened(self.space, penalty)

    @property
    def leaves_out_rounding(self) -> bool:
        return self.space is not None and bool(self.space.rounding.size)

    def finer_table(self, fit: SmoothFit) -> Table | None:
        """Return the table at a finer precision, if directions left out matter to y."""
        space, table = self.space, self._table
        if space is None or not self.leaves_out_rounding or fit.is_separated:
            return None

        def on_chunk(chunk: Chunk, values: RowValues) -> Matrix:
            gradient = losses_at(fit.loss, fit.coef, chunk, values).gradient
            return np.atleast_2d(weighted(values.weights, gradient.T)).T

        scores = self.passes.map(on_chunk, len(fit.coef))
        if (finer := finer_precision(space, space.rows, scores)) is None:
            return None
        precision, dense = table.precision.copy(), self.coordinates.dense
        precision[dense] = finer[: len(dense)]
        is_same = np.array_equal(precision, table.precision)
        return None if is_same else replace(table, precision=precision)

    def centred(self, fit: SmoothFit, penalty: Penalty, tol: float) -> SmoothFit:
        """Centre the effects of any categories, unless a penalty has settled them."""
        is_open = not (penalty.l1 or penalty.l2 or penalty.is_positive)
        may_depend = self.coordinates.columns or self.space
        if is_open and self.coordinates.intercept and may_depend:
            return with_centred_effects(fit, self.passes, tol)
        return fit

    def problem(
        self, loss: SmoothLoss, penalty: Penalty, tol: float, max_iter: int
    ) -> SmoothProblem:
        """Return the problem of all rows, for a penalty added to the summed losses."""
        mean_loss = min(self._constant_fit(loss).loss, 1) * (loss.link != "identity")
        way_out = loss.way_out(self._pilot_targets)
        has_two_classes = loss.link == "logit" and way_out.all()
        # Under a penalty, only the intercept can run off, and only if all rows agree.
        has_minimum = (penalty.l1 or penalty.l2) and abs(way_out.mean()) < 1
        return SmoothProblem(
            self.coordinates,
            loss,
            self.coordinates.strengths(penalty),
            tol,
            max_iter,
            has_cheap_hessian=costs.is_small(self._table, loss),
            least_objective=0 if has_minimum else tol * mean_loss * self.total_weight,
            may_separate=loss.link == "softmax" or bool(has_two_classes),
        )

    def pilot_fit(self, problem: SmoothProblem) -> SmoothFit | None:
        """Fit the pilot rows if they are far fewer, and by that fit draw any sample."""
        pilot, n_rows, loss = self._pilot, self._table.n_rows, problem.loss
        if not self._is_factored or _PILOT_SAVING * pilot.n_rows > n_rows:
            return None
        share, strengths = (
            pilot.total_weight("sum") / self.total_weight,
            problem.strengths,
        )
        # A tenth of a row holds back a level that these rows happen to separate.
        prior = self._constant_fit(loss).curvature * np.median(pilot.row_weights()) / 10
        l1, l2 = share * strengths.l1, share * strengths.l2 + prior * (loss.unit == 1)
        strengths = replace(strengths, l1=l1, l2=l2)
        small = replace(problem, strengths=strengths, tol=_PILOT_TOL, least_objective=0)
        rows = replace(pilot, sample_weight=None).rows()
        if is_sparse := self.coordinates.columns is not None:
            rows = rows.in_sparse_chunks(pilot.n_rows)
        source = ExactSource(self._passes(rows, pilot))
        (fit,) = run(source, [self.fit_from(small, None)])
        if is_sparse:  # A sample would miss too many of the pairs of levels.
            return fit
        if not self._has_sample:
            size = costs.curvature_sample_size(n_rows, fit.point.size)
            if self.passes.rows.is_lazy or not costs.gives_curvature(
                size, n_rows, fit.point.size
            ):
                return fit
            source = ExactSource(curvature_sample(self.passes, fit, pilot, size))
        self._source = SampledSource(ExactSource(self.passes), source)
        return fit

    def far_start(self, problem: SmoothProblem) -> Vector | None:
        """Return where the coordinates of levels with no event are bound to end.

        Those are the sparse columns along which the loss of each row falls for ever.
        Newton's method would move them by only 1 in each step.
        """
        coordinates, loss, strengths = self.coordinates, problem.loss, problem.strengths
        is_penalised = strengths.l2.any() or strengths.has_kinks
        if is_penalised or loss.n_predictions > 1 or not coordinates.columns:
            return None
        if not loss.way_out(self._pilot_targets).any():
            return None

        def on_chunk(chunk: Chunk, values: RowValues) -> Matrix:
            rows, weights = coordinates.sparse_rows(chunk), values.weights
            is_used = np.ones(len(chunk)) if weights is None else 1.0 * (weights > 0)
            along = (loss.way_out(values.y) * is_used) @ rows
            return np.stack([along, is_used @ abs(rows)])

        along, sizes = self.passes.reduce(on_chunk)
        is_sparse = np.arange(coordinates.size) < len(coordinates.sparse)
        return (
            np.sign(along)
            * (is_sparse & (np.abs(along) == sizes))
            * -np.log(problem.tol)
        )

    def fit_from(
        self,
        problem: SmoothProblem,
        near: SmoothFit | Near | None,
        far: Vector | None = None,
    ) -> Fitting:
        problem, at = yield from self.start(problem, near, far)
        return (yield from minimise(problem, at))

    def start(
        self,
        problem: SmoothProblem,
        near: SmoothFit | Near | None,
        far: Vector | None = None,
    ) -> Generator[Query, Reading, tuple[SmoothProblem, NewtonIterate]]:
        """Read a rough fit of other rows, or else the constant fit, plus ``far``."""
        if isinstance(loss := problem.loss, HuberLoss):
            is_like = near is not None and isinstance(near.loss, HuberLoss)
            scale = near.loss.unit if near and is_like else first_scale(self._pilot)
            problem = replace(problem, loss=replace(loss, scale=scale))
        if isinstance(self._source, SampledSource):
            # A fold starts so near its fit that one Hessian mostly serves to the end.
            is_cheap = problem.fold is None
            problem = replace(
                problem, sample=self._source.sample, has_cheap_hessian=is_cheap
            )
        constant = self._constant_fit(problem.loss)
        if near is not None:
            at = yield from start_at(
                problem, near.point if far is None else near.point + far
            )
            # Far outside those rows, its prediction may be absurd.
            if at.objective < 2 * constant.loss * self.total_weight:
                return problem, at
        point = self.coordinates.constant(constant.intercepts, self._few)
        at = yield from start_at(
            problem, point if far is None else point + far, is_cautious=True
        )
        if not np.isfinite(at.objective):
            raise ValueError("The loss is beyond the range of a float. Rescale y.")
        return problem, at

    def run(self, fits: Sequence[Generator[Query, Reading, Result]]) -> list[Result]:
        return run(self._source, fits)


def minimise(problem: SmoothProblem, at: NewtonIterate) -> Fitting:
    method = fit_with_scale if isinstance(problem.loss, HuberLoss) else newton
    return method(problem, at)


def _some_rows(table: Table, count: int) -> Table:
    """Bring up to ``count`` rows of positive weight into memory, drawn by position."""
    if table.sample_weight is None:
        if table.n_rows <= count and not is_dask(table.X):
            return table
        stride = max(table.n_rows / count, 1)
        count = min(count, table.n_rows)
        places = ((np.arange(count) + fixed_uniform(0, count)) * stride).astype(np.intp)
        return table.take(places[np.diff(places, prepend=-1) > 0])

    def keys(start: int, weights: Any) -> tuple[Any]:
        return (np.where(weights > 0, fixed_uniform(start, len(weights)), -np.inf),)

    return table.take(largest(count, table.sample_weight, keys)[0])
