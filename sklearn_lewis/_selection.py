"""What the two Lewis estimators share: their sample, and their fitted attributes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._base import storable
from ._input import Data
from ._lewis import LewisResult
from ._regression import lp_norm
from ._rows import cached, concatenate, map_values, reduce_values, take_values
from ._sampling import SMALLEST_SCORE, Sample, draw
from ._types import Indices, Values, Vector

# With n_samples="auto". The excess loss is about rank / size, so 0.2% at most here.
_ROWS_PER_RANK = 500
# The rows of a group are alike, so enough rows can still be too few groups.
_GROUPS_PER_RANK = 50

# A sample of fewer units per rank needs precise weights to tell which must be in it.
_ROOMY_SAMPLE = 6
_PRECISE_TOL = 1e-6

# The share of a sample that is spread evenly. It bounds the sample weights.
_UNIFORM_SHARE = 0.1


def sample_size(n_samples: int | float | None, rank: int, data: Data) -> int:
    """Return the number of rows, or of groups, to draw."""
    n_units = data.n_rows if data.labels is None else len(data.labels)
    if n_samples is None:
        size = math.ceil(_ROWS_PER_RANK * max(rank, 1) * n_units / data.n_rows)
        size = max(size, _GROUPS_PER_RANK * rank)
    else:
        size = round(n_samples * n_units) if isinstance(n_samples, float) else n_samples
    return min(max(size, rank, 1), n_units)


def weights_tol(tol: float, n_samples: int | float | None, data: Data) -> float:
    """Tighten ``tol`` if the sample may be barely larger than the rank."""
    most_rank = data.X.shape[1] + 2
    is_roomy = sample_size(n_samples, most_rank, data) >= _ROOMY_SAMPLE * most_rank
    return tol if is_roomy else min(tol, _PRECISE_TOL)


def eligible_scores(scores: Values, data: Data) -> Values:
    """Give each unit a positive score, and those of zero sample weight none."""
    if data.sample_weight is None:
        return map_values(lambda _, block: np.maximum(block, SMALLEST_SCORE), scores)
    weights = data.sample_weight
    if data.labels is not None:
        weights = data.group_sizes(positive_only=True)
    return map_values(
        lambda _, block, weight: np.maximum(block, SMALLEST_SCORE) * (weight > 0),
        scores,
        weights,
    )


def lewis_sample(
    result: LewisResult, data: Data, size: int, rng: np.random.Generator
) -> Sample:
    """Draw by Lewis weights. A unit that alone carries a direction is certain."""
    # Such a unit has an exact weight of at least 1.
    always_from = 1 / (1 + min(result.error_bound, 1)) - 1e-12
    scores = eligible_scores(result.weights, data)
    return draw(
        scores, size, rng, uniform_share=_UNIFORM_SHARE, always_from=always_from
    )


def first_draw_size(size: int, rank: int, data: Data) -> int:
    """Return what is left for the first draw when top-ups share the sample."""
    if data.labels is not None:
        n_eligible = int(np.count_nonzero(data.group_sizes(positive_only=True)))
    elif data.sample_weight is not None:
        n_eligible = reduce_values(lambda _, w: int(np.sum(w > 0)), data.sample_weight)
    else:
        n_eligible = data.n_rows
    return size if size >= n_eligible else min(max(size // 2, 2 * rank, 1), size)


def top_up(
    sample: Sample,
    norms: Values,
    p: float,
    data: Data,
    count: int,
    rng: np.random.Generator,
) -> Sample:
    """Add up to ``count`` units, drawn by their share of the loss."""
    norms = cached(norms)
    top = lp_norm(norms, np.inf)
    if count <= 0 or top == 0:
        return sample
    shares = eligible_scores(map_values(lambda _, x: (x / top) ** p, norms), data)
    scores = map_values(
        lambda _, x, old: x * (old < 1), shares, sample.all_probabilities
    )
    return sample.joined(draw(scores, count, rng))


@dataclass(frozen=True)
class SampledRows:
    positions: Indices
    weights: Vector  # The sample weight over the inclusion probability.
    codes: Indices | None  # The group of each row.


def sampled_rows(sample: Sample, data: Data) -> SampledRows:
    """Return the rows of positive weight in a sample of rows or of groups."""
    positions, probabilities, codes = sample.positions, sample.probabilities, None
    if data.labels is not None:
        by_group = np.zeros(len(data.labels))
        by_group[positions] = probabilities

        def members(start: int, codes: Indices) -> tuple[Indices, Indices]:
            index = np.flatnonzero(by_group[codes])
            return start + index, codes[index]

        positions, codes = reduce_values(members, data.codes, combine=concatenate)
        probabilities = by_group[codes]
    if data.sample_weight is None:
        return SampledRows(positions, 1 / probabilities, codes)
    weights = take_values(data.sample_weight, positions) / probabilities
    kept = weights > 0
    return SampledRows(
        positions[kept], weights[kept], None if codes is None else codes[kept]
    )


class LewisSampleMixin:
    """The fitted attributes of an estimator that samples by Lewis weights."""

    def _store_sample(self, result: LewisResult, rows: SampledRows, data: Data) -> None:
        self.weights_ = data.partitioned(result.weights)
        self.sensitivity_bounds_ = data.partitioned(result.sensitivity_bounds)
        self.error_bound_ = result.error_bound
        self.n_iter_ = result.n_iter
        self.rank_ = result.rank
        self.groups_ = result.groups
        self.sample_indices_ = rows.positions
        self.sample_weight_ = rows.weights

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        assert isinstance(state, dict)
        return storable(self, state)
