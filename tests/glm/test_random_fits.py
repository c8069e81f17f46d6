"""Seeded tables with weights, offsets, rare levels and separation, in each solver.

Set LEWIS_DRAWS for a longer run than the default.
"""

import warnings

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.special import expit

from sklearn_lewis import GLMClassifier, GLMRegressor
from sklearn_lewis._glm import _costs
from tests.glm.objectives import Objective
from tests.seeds import few_then_slow
from tests.tables import dummies, skewed_codes

KINDS = "normal poisson gamma tweedie binomial negative_binomial two several".split()  # noqa: SIM905


def features(rng):
    """Return a table, and a linear prediction of it."""
    n_rows = int(rng.choice([30, 300, 3000, 25_000], p=[0.15, 0.35, 0.35, 0.15]))
    numbers = rng.standard_t(rng.choice([3, 30]), (n_rows, rng.integers(1, 6)))
    eta = np.tanh(numbers / 3) @ rng.normal(size=numbers.shape[1]) * rng.choice([1, 3])
    if rng.random() < 0.3:
        numbers[:, 0] = 2000 + 3 * numbers[:, 0]
    if rng.random() < 0.3:
        numbers = numbers * 10.0 ** rng.integers(-5, 6, numbers.shape[1])
    parts = [numbers, *[numbers[:, :1] * 2] * (rng.random() < 0.2)]
    for n_levels in rng.choice([3, 12, 70], rng.integers(3)):
        codes = (
            skewed_codes(rng, n_rows, n_levels)
            if n_rows > 200
            else rng.integers(3, size=n_rows)
        )
        parts.append(dummies(codes).toarray()[:, rng.integers(2) :])
        eta += rng.normal(size=codes.max() + 1)[codes] * rng.choice([0.3, 1.5])
    return np.hstack(parts), eta


def draw(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    X, eta = features(rng)
    n_rows, is_classifier = len(X), kind in ("two", "several")
    offset = (
        rng.normal(size=n_rows) if rng.random() < 0.3 and not is_classifier else None
    )
    eta += rng.choice([-3, 0, 4]) + (0 if offset is None else offset)
    mean, counts = (
        np.exp(eta),
        rng.poisson(np.exp(np.minimum(eta, 20)) * rng.gamma(3, 1 / 3, n_rows)),
    )
    y = {
        "normal": eta + rng.standard_t(3, n_rows),
        "gamma": rng.gamma(0.7, mean),
        "tweedie": counts * rng.gamma(2, size=n_rows),
        "binomial": rng.binomial(4, expit(eta)) / 4,
        "two": eta + rng.logistic(size=n_rows) > 0,
        "several": np.digitize(
            eta + rng.logistic(size=n_rows),
            np.quantile(eta, [0.3, 0.6, 0.97][: rng.integers(2, 4)]),
        ),
    }.get(kind, counts)
    weights = rng.choice([0, 1, 1, 2.5, 20], n_rows) if rng.random() < 0.4 else None
    if is_classifier:
        y[:2] = 0, 1
        weights = weights if weights is None else np.append([1, 1], weights[2:])
    alpha = rng.choice([0, 10 ** rng.uniform(-7, -1)], p=[0.4, 0.6])
    shared = {"l1_ratio": rng.choice([0, 0.5, 1]), "fit_intercept": rng.random() < 0.85}
    if is_classifier:
        return (
            GLMClassifier(C=1 / (alpha * n_rows) if alpha else np.inf, **shared),
            X,
            y,
            weights,
            None,
        )
    model = GLMRegressor(
        kind,
        power=rng.uniform(1.1, 1.9),
        theta=10 ** rng.uniform(-2, 1),
        alpha=alpha,
        **shared,
    )
    return model, X, y, weights, offset


@pytest.mark.parametrize("seed", few_then_slow(160))
def test_no_other_coefficients_have_a_lower_objective(seed, monkeypatch):
    model, X, y, weights, offset = draw(seed)
    way = seed // len(KINDS) % 5
    if way == 1:
        monkeypatch.setattr(_costs, "suits_factoring", lambda *_: False)
    given = [
        X,
        sparse.csr_array(X),
        X,
        sparse.csr_array(X),
        da.from_array(X, (len(X) // 2, -1)),
    ][way]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(given, y, weights, **({} if offset is None else {"offset": offset}))
    objective = Objective(model, X, y, weights, offset)
    found, total = objective(model), objective.weights.sum()
    if caught:
        assert (
            "separates the classes" in str(caught[0].message) and found < 1e-9 * total
        )
    else:
        assert found - objective.polished(model) < 1e-9 * found + 1e-10 * total
