"""Uniform points of a polytope, its Lewis weight barrier, and a Dikin walk."""

from ._barrier import Barrier, lewis_barrier
from ._sample import sample_polytope
from ._walk import dikin_walk

__all__ = ["Barrier", "dikin_walk", "lewis_barrier", "sample_polytope"]
