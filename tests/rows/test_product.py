from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_lewis._rows import MemoryRows, gram_matrix, precise_product, thin_product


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


@pytest.mark.parametrize("n_tasks", [1, 2, 3, 7, 8, 21])
def test_summaries_are_combined_in_order_and_within_the_stated_depth(n_tasks):
    task_rows = MemoryRows.of(np.zeros((1, 1))).layout.task_rows
    rows = MemoryRows.of(np.zeros((n_tasks * task_rows - 1, 1)))
    starts, depth = rows.reduce(
        lambda chunk: ([chunk.start], 0),
        combine=lambda a, b: (a[0] + b[0], max(a[1], b[1]) + 1),
    )
    assert starts == list(range(0, rows.layout.n_rows, rows.layout.chunk_rows))
    assert depth <= rows.n_merges(rows.layout.chunk_rows) <= 3 + np.log2(n_tasks)
