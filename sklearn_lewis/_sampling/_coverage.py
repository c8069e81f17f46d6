"""How well a sample of all rows suits a fold, by the leverages of rows in that fold.

A large level is the usual trouble. If only a few of its rows are training rows, they
have a high leverage in the fold and a low one in the table, and may well not be drawn.
If none is, the test rows are far from all that the fit has seen.
"""

import enum
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._linalg import Probes, in_chunks_for
from .._rows import Chunk
from ._sample_at_fit import SampleAtFit
from ._schedule import FEWEST_BY_WEIGHT
from ._weigh import Importance

# A row may deserve this many times the chance in a fold that it has among all rows.
_MOST_RATIO = 5.0

# From this ratio for any row of a sample, all rows are read to settle the question.
_SUSPECT_RATIO = 3.0

# A direction that only test rows have would otherwise have no leverage at all.
_TEST_WEIGHT = 1e-6


class Coverage(enum.Enum):
    GOOD = enum.auto()
    FAR_TEST_ROWS = enum.auto()  # Their scores magnify any error of the fit.
    NEGLECTED_ROWS = enum.auto()  # The sample may lack training rows that matter.


def coverages(
    importance: Importance, local: SampleAtFit, masks: Sequence[np.ndarray]
) -> list[Coverage]:
    """Answer for each mask of training rows. ``local`` is a sample of all rows."""
    suspects = _suspects(local, masks)
    found = (
        _from_all_rows(importance, [masks[fold] for fold in suspects])
        if suspects
        else []
    )
    by_fold = dict(zip(suspects, found, strict=True))
    return [by_fold.get(fold, Coverage.GOOD) for fold in range(len(masks))]


def _suspects(local: SampleAtFit, masks: Sequence[np.ndarray]) -> list[int]:
    """Return the folds in which a sampled row, or test row, has far more leverage."""
    sample, Y = local.sample, local.features.span.Y
    weights, is_uncertain = sample.counts * local.rows.factors**2, sample.counts > 1

    def leverages(shares: Any) -> np.ndarray:
        return Y.forms(Y.gram(weights * shares).factor())[is_uncertain]

    most = _SUSPECT_RATIO * leverages(1.0)
    return [
        fold
        for fold, mask in enumerate(masks)
        if not np.all(leverages(mask[sample.positions] + _TEST_WEIGHT) <= most)
    ]


def _from_all_rows(
    importance: Importance, masks: Sequence[np.ndarray]
) -> list[Coverage]:
    basis = importance.solution.iterate.basis
    assert not isinstance(basis, Probes)  # No sampled fit takes a sketch.
    rows = in_chunks_for(basis, importance.rows)

    def grams(chunk: Chunk, *kept: np.ndarray) -> tuple[Any, ...]:
        Y = basis.block(chunk)
        return Y.gram(), *(Y.gram(own + _TEST_WEIGHT) for own in kept)

    def faults(chunk: Chunk, *kept: np.ndarray) -> np.ndarray:
        """Say whether any row stands out, and whether any training row does."""
        Y = basis.block(chunk)
        usual, *chances = (
            np.minimum(FEWEST_BY_WEIGHT * Y.forms(factor), 1) for factor in factors
        )
        stands_out = ~(np.stack(chances) <= _MOST_RATIO * usual)
        return np.stack([stands_out.any(1), (stands_out & np.stack(kept)).any(1)])

    factors = [gram.factor() for gram in rows.reduce(grams, *masks)]
    levels = rows.reduce(faults, *masks, combine=np.logical_or).sum(axis=0)
    return [list(Coverage)[level] for level in levels]
