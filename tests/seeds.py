"""Seeds for the property tests that take many seconds in all."""

import os

import pytest


def few_then_slow(n_seeds):
    """Return that many seeds, with all but the first quarter marked slow.

    If LEWIS_DRAWS is set, it gives their number, and none is left out as slow.
    """
    if "LEWIS_DRAWS" in os.environ:
        return range(int(os.environ["LEWIS_DRAWS"]))
    return [
        pytest.param(seed, marks=pytest.mark.slow if seed >= n_seeds / 4 else ())
        for seed in range(n_seeds)
    ]
