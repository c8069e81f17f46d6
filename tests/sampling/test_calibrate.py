"""The steps of a calibration say whether they have met their equations."""

import numpy as np
import pytest

from sklearn_lewis._sampling._calibrate import _Equations, _steps
from sklearn_lewis._sampling._sample_at_fit import Span


# Four rows each stand for one other. A step multiplies that by at most 5, so 1,250
# others need all five steps, and 4,000 are out of reach.
@pytest.mark.parametrize(
    ("wanted", "reached"), [(3, 3), (1251, 1251), (4001, 3126), (np.inf, 2)]
)
def test_steps_have_matched_only_if_the_counts_add_up(wanted, reached):
    ones = Span.of(np.ones((4, 1)))
    total = ones.basis.gradient_in_basis(np.array([4.0 * wanted]))
    steps, has_matched = _steps([_Equations(ones.Y, total)], np.full(4, 2.0))
    assert steps[-1] == pytest.approx(reached, rel=1e-5)
    assert has_matched == (wanted == reached)
