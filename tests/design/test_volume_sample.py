import itertools
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from sklearn_lewis.design import volume_sample

X = np.array([[1, 0, 2], [0, 1, 1], [1, 1, 3], [2, -1, 0], [1, 1, -1], [0, 0, 0]])


def draw(X, tilt, count):
    rng = np.random.default_rng(1)
    return [tuple(volume_sample(X, tilt=tilt, random_state=rng)) for _ in range(count)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "tilt",
    [None, [4, 1, 0.5, 0, 1, 9], [1e60, 2e60, 1e60, 1e-60, 4e-60, 1]],
    ids=["none", "mild", "extreme"],
)
def test_sets_come_by_their_squared_volume(tilt):
    factors = np.ones(6) if tilt is None else np.array(tilt)
    volumes = {
        rows: round(np.linalg.det(X[list(rows)])) ** 2 * factors[list(rows)].prod()
        for rows in itertools.combinations(range(6), 3)
    }
    total = sum(volumes.values())
    chances = {rows: v / total for rows, v in volumes.items() if v / total > 1e-12}
    counts = Counter(draw(X, tilt, 2000))
    assert set(counts) <= set(chances)
    observed, expected = zip(
        *((counts[s], 2000 * chances[s]) for s in chances), strict=True
    )
    assert stats.chisquare(observed, expected).pvalue > 1e-3


def test_the_marginals_are_the_leverage_scores():
    rng = np.random.default_rng(1)
    X, tilt = rng.standard_t(3, size=(15, 5)), rng.uniform(0.2, 5, size=15)
    leverage = (np.linalg.qr(np.sqrt(tilt)[:, None] * X)[0] ** 2).sum(axis=1)
    shares = np.bincount(np.ravel(draw(X, tilt, 1000)), minlength=15) / 1000
    errors = np.sqrt(leverage * (1 - leverage) / 1000)
    assert (np.abs(shares - leverage) < 4 * errors).all()


def test_a_tilt_that_removes_a_direction_is_refused():
    with pytest.raises(ValueError, match="positive tilt have rank 2 and X has rank 3"):
        volume_sample(X, tilt=[1, 1, 1, 0, 0, 1])
    with pytest.raises(ValueError, match="positive tilt have rank 0"):
        volume_sample(X, tilt=np.zeros(6))
