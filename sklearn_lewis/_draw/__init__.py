"""Draw rows or groups: scores in; positions and inclusion probabilities out."""

from ._exact import SMALLEST_SCORE, Draw, draw
from ._priority import PriorityDraw, Shortlist, draw_by_priority, scores_from_logs
from ._repeatable import STREAM_LENGTH, draw_in_block, fixed_uniform
