from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_lewis._rows import gram_matrix, precise_product, thin_product


@pytest.mark.parametrize("n_rows", [0, 5, 512, 9001])
@pytest.mark.parametrize("order", "CF")
def test_blocked_products_equal_plain_ones(n_rows, order):
    rng = np.random.default_rng(0)
    tall, small = np.array(rng.random((n_rows, 20)), order=order), rng.random((20, 17))
    assert_allclose(thin_product(tall, small), tall @ small)
    assert_allclose(gram_matrix(tall), tall.T @ tall)


def test_the_precise_product_survives_cancellation():
    left = np.vander(np.linspace(1, 1.01, 30), 6) * 10.0 ** np.arange(-90, 90, 30)
    right = np.linalg.inv(np.linalg.qr(left, mode="r"))
    fractions = np.vectorize(Fraction)
    exact = (fractions(left) @ fractions(right)).astype(float)
    assert np.abs(left @ right - exact).max() > 1e-4
    assert_allclose(precise_product(left, right), exact, atol=1e-14, rtol=0)
