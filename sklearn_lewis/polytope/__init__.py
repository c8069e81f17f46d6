"""The Lewis weight barrier of a polytope ``A @ x <= b``, and a walk that samples it."""

from ._barrier import Barrier, lewis_barrier
from ._walk import dikin_walk

__all__ = ["Barrier", "dikin_walk", "lewis_barrier"]
