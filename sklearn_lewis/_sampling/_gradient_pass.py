"""Step 3: read all rows for the loss of a fit, its gradient, and the next sample.

The sample is the union of independent draws. The first follows the Lewis weights. The
second favours the rows that give the loss its curvature, which at p = 1 are those
nearest to the fit. A third, if there is one, favours rows with a large gradient.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._draw import PriorityDraw, Shortlist
from .._objective import PowerSum, merge_power_sums, power_sum
from .._rows import (
    Chunk,
    Layout,
    MemoryRows,
    block_size,
)
from .._types import Matrix, Summary, Vector
from ._draw import drawn_rows, group_counts, group_members
from ._local_loss import PredictedRows, RowTerms
from ._sample import Population, Sample
from ._sample_at_fit import LinearFit, SampleAtFit

# Maps a chunk of ``[features, 1, y]``, with the `Sample` fields `sample_weight`,
# `lengths` and `scores`, to a summary and to some numbers per row.
_OnChunk = Callable[[Chunk, Vector, Vector, Vector], tuple[Summary, Matrix]]


@dataclass(frozen=True)
class LossSums:
    """The sums of `RowTerms` over some rows. The intercept counts as a last feature."""

    power: float
    costs: PowerSum
    negative_gradient: Matrix  # By the coefficients, and in their shape.
    ties: Vector  # The weighted sum of the rows of zero residual, or empty if few.
    totals: Vector

    @classmethod
    def of(
        cls, chunk: Chunk, rows: PredictedRows, terms: RowTerms, power: float
    ) -> "LossSums":
        features = replace(chunk, y=None)
        return cls(
            power,
            power_sum(terms.costs, power),
            features.weighted_sum(rows.times_factors(terms.negative_gradient).T).T,
            np.zeros(0) if terms.ties is None else features.weighted_sum(terms.ties),
            np.array([column.sum() for column in terms.totals.T]),
        )

    def __add__(self, other: "LossSums") -> "LossSums":
        return LossSums(
            self.power,
            merge_power_sums(self.costs, other.costs, self.power),
            self.negative_gradient + other.negative_gradient,
            self.ties + other.ties,
            self.totals + other.totals,
        )

    @property
    def largest_cost(self) -> float:
        return self.costs[0]

    @property
    def norm(self) -> float:
        """The norm of the costs."""
        return self.costs[0] * self.costs[1] ** (1 / self.power)

    @property
    def loss(self) -> float:
        return float(np.power(self.norm, self.power)) / self.power  # It may overflow.

    def negative_gradient_by_class(self, n_coefs: int) -> Matrix:
        """Return the first ``n_coefs`` rows of `negative_gradient`, as a matrix."""
        return self.negative_gradient[:n_coefs].reshape(n_coefs, -1)


def gradient_pass(
    population: Population, fitted: SampleAtFit, draw: PriorityDraw
) -> tuple[LossSums, Sample]:
    """Return the sums over all rows, and the next sample. Groups take two reads."""
    if population.data.has_groups:
        return _pass_over_groups(population, fitted, draw)
    fit, loss, n_draws = fitted.fit, fitted.loss, len(draw.sizes)

    def on_chunk(
        chunk: Chunk, weights: Vector, lengths: Vector, scores: Vector
    ) -> tuple[LossSums, Matrix]:
        rows = PredictedRows.of(chunk, fit.coef, weights)
        terms = loss.terms(rows)
        by_loss = loss.row_scores(terms, lengths)
        all_scores = [scores, *itertools.islice(by_loss, n_draws - 1)]
        if chunk.log_scale is not None:
            all_scores = [score * (weights > 0) for score in all_scores]
        sums = LossSums.of(chunk, rows, terms, loss.power)
        return sums, draw.priorities(chunk.start, all_scores)

    def on_rows(rows: Sample, X: Any) -> tuple[LossSums, Shortlist]:
        sums, priorities = _over_features(fit, rows, X, on_chunk, n_draws)
        return sums, draw.shortlist(rows.positions[0], priorities, rows.__getitem__)

    sums, listed = population.reduce(on_rows)
    return sums, drawn_rows(listed)


def _pass_over_groups(
    population: Population, fitted: SampleAtFit, draw: PriorityDraw
) -> tuple[LossSums, Sample]:
    """Read the rows for each group's scores, and again for the gradient and sample."""
    fit, loss, by_group = fitted.fit, fitted.loss, _group_sums(population, fitted)
    by_loss = loss.group_scores(by_group, population.lengths)
    scores = [population.scores, *by_loss][: len(draw.sizes)]
    counts = group_counts(population, draw, scores)
    norms = np.sqrt(by_group[:, 0]) if fit.objective.takes_groups else None

    def on_chunk(chunk: Chunk, weights: Vector, *_: Vector) -> tuple[LossSums, Matrix]:
        rows = PredictedRows.of(chunk, fit.coef, weights)
        if norms is not None:
            rows = replace(rows, group_norms=norms[chunk.groups])
        sums = LossSums.of(chunk, rows, loss.terms(rows), loss.power)
        return sums, np.empty((len(chunk), 0))

    def on_rows(rows: Sample, X: Any) -> tuple[LossSums, Sample]:
        return _over_features(fit, rows, X, on_chunk, 0)[0], group_members(rows, counts)

    sums, members = population.reduce(on_rows)
    if norms is not None:  # Each group counts once, and not once per row.
        sums = replace(sums, costs=power_sum(norms, loss.power))
    return sums, members


def _group_sums(population: Population, fitted: SampleAtFit) -> Matrix:
    fit, loss = fitted.fit, fitted.loss
    n_groups, n_sums = population.data.n_units, fitted.group_sums.shape[1]

    def on_chunk(chunk: Chunk, weights: Vector, *_: Vector) -> tuple[int, Matrix]:
        no_summary = 0
        return no_summary, loss.group_summands(
            PredictedRows.of(chunk, fit.coef, weights)
        )

    def on_rows(rows: Sample, X: Any) -> Matrix:
        summands = _over_features(fit, rows, X, on_chunk, n_sums)[1]
        assert rows.codes is not None
        sums = [np.bincount(rows.codes, column, n_groups) for column in summands.T]
        return np.column_stack(sums)

    return population.reduce(on_rows)


def _over_features(
    fit: LinearFit,
    rows: Sample,
    X: Any,
    function: _OnChunk[Summary],
    width: int,
) -> tuple[Summary, Matrix]:
    """Apply a function to each chunk of the rows, whose features are ``X``."""
    # The layout only sets the length of the chunks, by its number of columns. That is
    # the width of the predictions here, since the features are not copied.
    layout = Layout(len(rows), precision=np.zeros(np.size(fit.coef[0])))
    log_scale = rows.log_factors if rows.log_factors.any() else None
    whole = Chunk(X, True, rows.y, log_scale, rows.codes, int(rows.positions[0]))
    chunks = MemoryRows(whole, layout)
    if fit.coef.ndim == 1:
        chunks = chunks.in_chunks_of(block_size(len(rows)))
    return chunks.reduce_and_map(
        function, rows.sample_weight, rows.lengths, rows.scores, width=width
    )
