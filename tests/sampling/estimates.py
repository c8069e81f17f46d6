"""What the tests of sampled fits share."""

from collections import Counter

import dask.array as da
import numpy as np


def is_close(estimate, truth):
    return truth / 5 < estimate < 5 * truth or max(estimate, truth) < 1e-8


def most_reads(model, X, y):
    """Fit on ``X`` and ``y`` from one Dask source, and count its most reads."""
    reads = []

    def load(block, block_id=None):
        reads.append(block_id)
        return block

    table = da.from_array(np.column_stack([X, y]), (90_000, -1))
    table = table.map_blocks(load, meta=np.empty((0, 0)))
    model.fit(table[:, :-1], table[:, -1])
    return max(Counter(reads).values())
