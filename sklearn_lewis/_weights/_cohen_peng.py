"""The iteration of Cohen and Peng, which contracts by ``|p/2 - 1|`` for ``p < 4``."""

from collections.abc import Iterator

from .._linalg import DenseBasis, symmetric_power
from ._pass import Iterate, WeightsProblem, advance, measure


def cohen_peng(problem: WeightsProblem, basis: DenseBasis) -> Iterator[Iterate]:
    """Whiten by the reweighted Gram matrix, again and again."""
    current = measure(problem, basis)
    while True:
        yield current
        current = advance(problem, current, symmetric_power(current.gram, -1 / 2))
