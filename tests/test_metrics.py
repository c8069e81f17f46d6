import numpy as np
import pytest
from sklearn import metrics

from sklearn_lewis.metrics import lp_loss

TRUE, PREDICTED, WEIGHTS = np.random.default_rng(0).random((3, 50))


@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_it_agrees_with_scikit_learn(weights):
    def ours(**loss):
        return pytest.approx(lp_loss(TRUE, PREDICTED, sample_weight=weights, **loss))

    given = {"y_true": TRUE, "y_pred": PREDICTED, "sample_weight": weights}
    assert ours(p=1) == metrics.mean_absolute_error(**given)
    assert ours(p=2) == metrics.root_mean_squared_error(**given)
    assert ours(p=1, quantile=0.9) == 2 * metrics.mean_pinball_loss(**given, alpha=0.9)
    assert ours(p=np.inf) == metrics.max_error(TRUE, PREDICTED)


@pytest.mark.parametrize(
    ("p", "group_loss", "expected"),
    [
        (1, "sum", (5 + 4) / 3),
        (np.inf, "sum", 5),
        (1, "mean", (5 / np.sqrt(2) + 4) / 2),
        (np.inf, "mean", 4),
    ],
)
def test_groups(p, group_loss, expected):
    options = {"p": p, "groups": list("abac"), "group_loss": group_loss}
    loss = lp_loss([3, 4, -4, 99], [0] * 4, sample_weight=[1, 1, 1, 0], **options)
    assert loss == pytest.approx(expected)


@pytest.mark.parametrize("scale", [0, 1e-200, 1e200])
@pytest.mark.parametrize("groups", [None, [0, 1]])
def test_no_power_overflows(scale, groups):
    loss = lp_loss([scale, scale], [0, 0], p=1000, groups=groups)
    assert loss == pytest.approx(scale, rel=1e-12, abs=0)
