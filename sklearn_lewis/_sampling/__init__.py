"""The sampled fit, whole: its size, the draws, the top-ups, and samples of streams."""

from ._classes import Classes
from ._fit import fit_on_sample, sampling_p
from ._learner import Learner
from ._lewis_sample import SampleOptions, Weighed, weigh, weighted_rows
from ._objective import LinearFit, Objective, StepError
from ._sample import Handling, Sample
from ._size import warn_if_raised, warn_of_raised_size
from ._stream import Reducer, Reservoir
