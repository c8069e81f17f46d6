"""The proof of how near a fit is to the best one, whichever solver found it."""

from ._duality import GapProof, prove_gap
from ._exact_fit import is_exact_fit
from ._lost_directions import lost_columns, residual_scores
