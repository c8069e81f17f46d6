"""Bound how far a `SparseFactor` is from that of the exact Gram matrix ``G``.

The factor defines a basis ``T``, in which ``T' G T`` would be I but for rounding. ``S``
is the Schur complement of the levels in ``G``, and ``M`` is its stored inverse.
"""

import numpy as np

from ..._rows import precise_product, precise_product_error
from ..._types import ROUNDOFF
from ._factor import SparseFactor
from ._products import inner_roundings


def factor_mismatch(factor: SparseFactor, depth: float, n_terms: int) -> float:
    """Bound the Frobenius norm of ``T' G T - I``, for the exact Gram matrix.

    Its rows have at most ``n_terms`` entries, and each term of the computed one
    went through ``depth`` roundings. Let ``D`` be the diagonal of ``G``. If each
    term errs by a share ``e``, then by Cauchy and Schwarz the quadratic form errs
    by at most ``e sum((|y| @ |x|)^2) <= e n_terms x'Dx``. So the error lies between
    plus and minus ``e n_terms D``, and adds at most ``e n_terms |T' D T|``.
    """
    used = factor.scales > 0
    if not (factor.level_inverse.all() and np.all(np.isfinite(factor.reach))):
        return np.inf
    if np.count_nonzero(~used) > len(factor.gram.unused):
        return np.inf
    # T' D T is the identity on the levels, of norm sqrt(n_levels), and a rest whose
    # norm is at most its trace: the sum of G_jj (G^-1)_jj, less 1 for each level.
    in_corner = factor.gram.corner.diagonal() @ factor.corner_inverse.diagonal()
    in_levels = abs(factor.gram.levels @ factor.level_forms - factor.n_levels)
    # The stored inverse of a level, and its centre, stand for entries of G that are
    # off by one more rounding.
    in_gram = (depth + 1) * n_terms * (factor.n_levels**0.5 + in_corner + in_levels)
    rounding = ROUNDOFF * (in_gram + _schur_roundings(factor, n_terms) * in_corner)
    # Callers use no bound above 0.4. There a tenth more covers the second order,
    # and the use of computed values for D and the inverse.
    return 1.1 * float(rounding + _inverse_residual(factor, used))


def _schur_roundings(factor: SparseFactor, n_terms: int) -> float:
    """Bound the error of the Schur complement, in roundings of the corner's ``D``.

    A level explains no more of a quadratic form than its own rows hold. So the
    terms of the explained part, like those of the corner, are within ``n_terms D``.
    """
    # Each of a term's two entries takes a root and a product, and differs from the
    # stored centre by one rounding: 6. The subtraction rounds both its sides: 2.
    fixed = 8
    if not factor.is_precise:  # The product, and the additions over the levels.
        return (fixed + factor.n_levels) * n_terms
    # A precise sum rounds once, and once more as it is made symmetric. What it
    # loses besides is within D times the entries of one level.
    lost = inner_roundings(factor.n_levels) * factor.most_shared
    return (fixed + 2) * n_terms + lost


def _inverse_residual(factor: SparseFactor, used: np.ndarray) -> float:
    """Bound ``|M S - I|``, which is at least ``|M^(1/2) S M^(1/2) - I|``."""
    if not (size := int(used.sum())):
        return 0.0
    block, scales = np.ix_(used, used), factor.scales[used]
    inverse = factor.corner_inverse[block] / scales / scales[:, None]
    schur = factor.schur[block]
    if factor.is_precise:
        # Entries of the scaled complement are below 1, and balancing doubles them
        # at most. The norm of the errors is at most size times the largest.
        product = precise_product(inverse, schur)
        error = 2 * size * precise_product_error(size) * np.abs(inverse).max()
    else:
        product = inverse @ schur
        error = size * ROUNDOFF * np.linalg.norm(inverse) * np.linalg.norm(schur)
    # A precise product, which is near I, also rounds each entry twice.
    product.flat[:: size + 1] -= 1
    return float(np.linalg.norm(product) + error + 2 * size * ROUNDOFF)
