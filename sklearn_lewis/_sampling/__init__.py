"""The sampled fit, whole: its size, the first draw, and the top-ups."""

from ._fit import fit_on_sample, sampling_p
from ._lewis_sample import LewisSample, SampleOptions, draw_lewis_sample
