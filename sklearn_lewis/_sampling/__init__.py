"""Fit a model on a sample of the rows, so that it is close to the fit of all rows.

`_top_ups.py` has the loop, and its steps are `_weigh`, `_draw`, `_gradient_pass`,
`_excess` and `_calibrate`. A *unit* is what is drawn: a row, or a whole group of rows.
"""

from ._at_best import fit_at_best
from ._excess import Excess
from ._sample import Sample
from ._sample_at_fit import LinearFit
from ._schedule import POOR_EXCESS, SampledFit, is_smooth
from ._size import (
    ROWS_PER_RANK,
    count_eligible,
    warn_if_raised,
    warn_of_raised_size,
)
from ._stream import Reducer, Reservoir
from ._top_ups import fit_all_rows, fit_by_residuals, fit_with_top_ups
from ._weigh import (
    Importance,
    SampleOptions,
    positions_and_weights,
    rows_to_weigh,
    sampling_p,
    weigh,
)
