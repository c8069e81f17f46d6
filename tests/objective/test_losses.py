"""Each loss against statsmodels or scikit-learn, and its derivatives by differences."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, huber, softmax
from sklearn.metrics import hinge_loss, log_loss, mean_pinball_loss

from sklearn_lewis._objective import (
    HingeLoss,
    HuberLoss,
    LogLoss,
    LpLoss,
    MultinomialLoss,
    NegativeBinomialLoss,
    SquaredHingeLoss,
    TweedieLoss,
)

RNG = np.random.default_rng(0)
ETA, ETAS = RNG.normal(size=200), RNG.normal(size=(200, 4))
POSITIVE, COUNTS = RNG.gamma(2, size=200), RNG.poisson(1, 200) * 1.0
TWO, FOUR = RNG.integers(2, size=200) * 1.0, RNG.integers(4, size=200) * 1.0

CONVEX = [
    (LpLoss(1.5, 0.8), POSITIVE, ETA),
    (LpLoss(4), POSITIVE, ETA),
    (HuberLoss(1.35, 0.7), POSITIVE, ETA),
    (TweedieLoss(0, "identity"), POSITIVE, ETA),
    (TweedieLoss(1), COUNTS, ETA),
    (TweedieLoss(1.3), COUNTS, ETA),
    (TweedieLoss(2), POSITIVE, ETA),
    (NegativeBinomialLoss(0.4), COUNTS, ETA),
    (LogLoss(), expit(POSITIVE - 2), ETA),
    (LogLoss((0.5, 3)), TWO, ETA),
    (LogLoss((1, 2, 3, 4)), FOUR, ETAS),
    (SquaredHingeLoss((0.5, 3)), TWO, ETA),
    (SquaredHingeLoss(), FOUR, ETAS),
    (HingeLoss(), TWO, ETA),
    (MultinomialLoss((1, 2, 3, 4)), FOUR, ETAS),
]
OTHERS = [
    *((TweedieLoss(power), POSITIVE, ETA) for power in (-1, 0, 0.5, 3)),
    *(
        (TweedieLoss(power, "identity"), POSITIVE, np.exp(ETA))
        for power in (-1, 1, 2, 3)
    ),
]


def slopes(function, y, prediction):
    """Differentiate by each column of the prediction, along a last axis."""
    steps = 1e-6 * np.eye(prediction[0].size)
    changes = [function(y, prediction + h) - function(y, prediction - h) for h in steps]
    return np.stack(changes, axis=-1) / 2e-6


@pytest.mark.parametrize(("loss", "y", "prediction"), CONVEX + OTHERS)
def test_the_gradient_is_the_slope_of_the_value(loss, y, prediction):
    expected = slopes(loss.value, y, prediction).reshape(prediction.shape)
    assert_allclose(loss.gradient(y, prediction), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("loss", "y", "prediction"), CONVEX)
def test_the_curvature_is_the_slope_of_the_gradient(loss, y, prediction):
    found = slopes(loss.gradient, y, prediction)
    expected = found[:, 0] if prediction.ndim == 1 else np.einsum("ijj->ij", found)
    assert_allclose(loss.curvature(y, prediction), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("loss", "y", "prediction"), OTHERS)
def test_a_curvature_that_may_be_negative_is_taken_at_the_mean(loss, y, prediction):
    expected = slopes(loss.gradient, loss.mean(prediction), prediction)[:, 0]
    assert_allclose(loss.curvature(y, prediction), expected, rtol=1e-5)


def test_the_coupling_gives_the_curvature_between_classes():
    loss, is_off = MultinomialLoss((1, 2, 3, 4)), ~np.eye(4, dtype=bool)
    v = loss.at(FOUR, ETAS).coupling()
    expected = slopes(loss.gradient, FOUR, ETAS)[:, is_off]
    assert_allclose(-np.einsum("ij,ik->ijk", v, v)[:, is_off], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("power", "y", "family"),
    [
        (0, POSITIVE, sm.families.Gaussian()),
        (1, COUNTS, sm.families.Poisson()),
        (1.5, COUNTS, sm.families.Tweedie(var_power=1.5)),
        (2, POSITIVE, sm.families.Gamma(sm.families.links.Log())),
        (3, POSITIVE, sm.families.InverseGaussian()),
    ],
)
def test_a_tweedie_loss_is_half_the_deviance_of_statsmodels(power, y, family):
    expected = family.deviance(y, np.exp(ETA)) / 2
    assert_allclose(TweedieLoss(power).value(y, ETA).sum(), expected, rtol=1e-12)


def test_the_other_losses_are_those_of_scikit_learn_and_scipy():
    assert_allclose(LogLoss().value(TWO, ETA).mean(), log_loss(TWO, expit(ETA)))
    expected = log_loss(FOUR, softmax(ETAS, axis=1))
    assert_allclose(MultinomialLoss().value(FOUR, ETAS).mean(), expected)
    hinges = SquaredHingeLoss().value(TWO, ETA) ** 0.5
    assert_allclose(hinges.mean(), hinge_loss(TWO, ETA))
    expected = 2 * mean_pinball_loss(POSITIVE, ETA, alpha=0.9)
    assert_allclose(LpLoss(1, 0.9).value(POSITIVE, ETA).mean(), expected)
    expected = 0.7 * (1 + 2 * huber(1.35, (POSITIVE - ETA) / 0.7))
    assert_allclose(HuberLoss(1.35, 0.7).value(POSITIVE, ETA), expected)


@pytest.mark.parametrize(("loss", "y", "prediction"), CONVEX[4:] + OTHERS[:4])
def test_absurd_predictions_give_a_large_loss_that_is_finite(loss, y, prediction):
    absurd = 1e5 * prediction
    assert 1e4 < loss.value(y, absurd).max() < np.inf
    assert np.isfinite(loss.gradient(y, absurd) ** 2 + loss.curvature(y, absurd)).all()
