"""Move each category's mean effect into the intercept, which changes no fitted value.

A level that the fit has not seen is then predicted as a typical one.
"""

from collections.abc import Sequence

import numpy as np

from .._types import Matrix


def centred_effects(
    coef: Matrix,
    categories: Sequence[range],
    is_seen: np.ndarray,
    is_finite: np.ndarray,
) -> Matrix:
    """Centre coefficients along their last axis, which ends with the intercept.

    ``is_seen`` marks the levels that have a row of positive weight, and ``is_finite``
    those with a finite effect.
    """
    coef = coef.copy()
    for span in categories:
        own = slice(span.start, span.stop)
        is_typical = is_seen[own] & is_finite[own]
        is_typical = is_typical if is_typical.any() else is_seen[own]
        means = coef[..., own][..., is_typical].mean(axis=-1, keepdims=True)
        coef[..., own] = np.where(is_seen[own], coef[..., own] - means, 0)
        coef[..., -1:] += means
    return coef
