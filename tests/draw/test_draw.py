import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_lewis._draw import draw


@pytest.mark.parametrize("seed", range(20))
def test_a_draw_has_its_size_and_no_duplicates(seed):
    rng = np.random.default_rng(seed)
    count = rng.choice([5, 300, 40_000])
    scores = rng.pareto(rng.choice([0.05, 1, 5]), count) * (rng.random(count) < 0.9)
    size = rng.integers(1, count + 1)
    sample = draw(scores, size, rng, uniform_share=rng.choice([0, 0.1]))
    assert len(sample.positions) == min(size, np.count_nonzero(scores))
    assert np.all(np.diff(sample.positions) > 0)
    assert scores[sample.positions].all()
    assert sample.all_probabilities.sum() == pytest.approx(len(sample.positions))
    assert_array_equal(sample.probabilities, sample.all_probabilities[sample.positions])


def test_probabilities_follow_the_scores_up_to_one():
    sample = draw(np.array([100.0, 1, 3, 0, 4]), 2, np.random.default_rng(0))
    assert_allclose(sample.all_probabilities, [1, 1 / 8, 3 / 8, 0, 1 / 2])


@pytest.mark.parametrize("n_draws", [1, 2])
def test_units_come_as_often_as_their_probabilities_say(n_draws):
    rng, counts = np.random.default_rng(0), np.zeros(12)
    scores = rng.pareto(1, 12)
    for _ in range(2000):
        sample = draw(scores, 5, rng, uniform_share=0.1)
        if n_draws == 2:
            sample = sample.joined(draw(scores[::-1], 2, rng))
        counts[sample.positions] += 1
    chances = sample.all_probabilities
    errors = np.sqrt(chances * (1 - chances) / 2000)
    assert np.all(np.abs(counts / 2000 - chances) <= 4 * errors)


def test_a_draw_does_not_lock_on_to_a_period():
    positions = draw(np.ones(10_000), 1000, np.random.default_rng(0)).positions
    assert np.bincount(positions % 10, minlength=10).min() > 60
