"""The sampled fit. `_top_ups.py` has its loop, and each step of that has a file."""

from ._at_best import fit_at_best
from ._excess import Excess
from ._sample import Sample
from ._sample_at_fit import LinearFit
from ._schedule import POOR_EXCESS, SampledFit, is_smooth
from ._size import (
    ROWS_PER_RANK,
    count_coefficients,
    count_eligible,
    warn_if_raised,
    warn_of_raised_size,
)
from ._stream import Reducer, Reservoir
from ._top_ups import fit_all_rows, fit_by_residuals, fit_with_top_ups
from ._weigh import (
    Importance,
    SampleOptions,
    sampling_p,
    weigh,
    weighed_rows,
    weighted_rows,
)
