"""Whether a sample of all rows also suits the training rows of a fold.

It does not if a level is large, and only a few of its rows are among those. They then
have a high leverage in the fold and a low one in the table, and may well not be drawn.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._linalg import in_chunks_for
from .._rows import Chunk
from ._sample_at_fit import SampleAtFit
from ._schedule import FEWEST_BY_WEIGHT
from ._weigh import Importance

# A training row may deserve this many times the chance that it has among all rows.
_MOST_RATIO = 5.0

# From this ratio for any row of a sample, all rows are read to settle the question.
_SUSPECT_RATIO = 3.0

# A direction that only test rows have would otherwise have no leverage at all.
_TEST_WEIGHT = 1e-3


def are_covered(
    importance: Importance, local: SampleAtFit, masks: Sequence[np.ndarray]
) -> np.ndarray:
    """Answer for each mask of training rows. ``local`` is a sample of all rows."""
    is_covered = _look_alike(local, masks)
    if len(suspects := np.flatnonzero(~is_covered).tolist()):
        is_covered[suspects] = _have_their_chances(
            importance, [masks[fold] for fold in suspects]
        )
    return is_covered


def _look_alike(local: SampleAtFit, masks: Sequence[np.ndarray]) -> np.ndarray:
    """Say whether all sampled rows, test rows too, keep their leverage in a fold."""
    sample, Y = local.sample, local.features.span.Y
    weights, is_uncertain = sample.counts * local.rows.factors**2, sample.counts > 1

    def leverages(shares: Any) -> np.ndarray:
        return Y.forms(Y.gram(weights * shares).factor())[is_uncertain]

    most = _SUSPECT_RATIO * leverages(1.0)
    shares = (mask[sample.positions] + _TEST_WEIGHT for mask in masks)
    return np.array([np.all(leverages(own) <= most) for own in shares])


def _have_their_chances(
    importance: Importance, masks: Sequence[np.ndarray]
) -> np.ndarray:
    """Compare each training row's leverage in its fold with that among all rows."""
    basis = importance.solution.iterate.basis
    rows = in_chunks_for(basis, importance.rows)

    def grams(chunk: Chunk, *kept: np.ndarray) -> tuple[Any, ...]:
        Y = basis.block(chunk)
        return Y.gram(), *(Y.gram(own.astype(np.float64)) for own in kept)

    def are_neglected(chunk: Chunk, *kept: np.ndarray) -> np.ndarray:
        Y = basis.block(chunk)
        usual, *chances = (
            np.minimum(FEWEST_BY_WEIGHT * Y.forms(factor), 1) for factor in factors
        )
        is_fine = np.stack(chances) <= _MOST_RATIO * usual
        return (np.stack(kept) & ~is_fine).any(axis=1)

    factors = [gram.factor() for gram in rows.reduce(grams, *masks)]
    return ~rows.reduce(are_neglected, *masks, combine=np.logical_or)
