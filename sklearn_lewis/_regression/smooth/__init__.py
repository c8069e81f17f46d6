"""The exact fit by Newton's method: any finite p above 1, and groups at p = 1."""

from ._newton import smooth_newton
from ._pilot import pilot_fit
