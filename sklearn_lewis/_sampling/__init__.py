"""The sampled fit, whole: its size, the draws, the top-ups, and samples of streams."""

from ._fit import Learner, fit_on_sample, sampling_p
from ._lewis_sample import SampleOptions, Weighed, weigh, weighted_rows
from ._objective import HuberObjective, Objective
from ._stream import Reducer, Reservoir
from ._taken import Handling, Sample
