import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_lewis.design import (
    DesignPathDisplay,
    FailureCurves,
    FailureCurvesDisplay,
    design_path,
)

CURVES = FailureCurves(
    mean_information=np.array([[2.0, 4, 0], [1, 5, 0]]),
    standard_error=np.array([[0.1, 0, 0], [0, 0, 0]]),
    rank_loss=np.array([[0.1, 0, 1], [0.5, 0, 1]]),
    n_failed=np.array([1, 0, 2]),
)


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_a_path_is_drawn_in_the_order_of_p(ax):
    path = design_path(np.vander(np.arange(21), 3), [np.inf, 2, 6])
    display = DesignPathDisplay.from_path(path, name="parabola", ax=ax, color="red")
    assert_allclose(display.line_.get_xydata()[[0, 2]], [[21, 0], [3, 1]])
    assert {text.get_text() for text in ax.texts} == {"uniform", "p = 6", "D-optimal"}
    assert ax.get_legend().get_texts()[0].get_text() == "parabola"
    assert display.line_.get_color() == "red"
    assert (display.ax_, display.figure_) == (ax, ax.figure)


@pytest.mark.parametrize(
    ("kind", "expected", "n_bands"),
    [
        ("information", [[4, 2, 0], [5, 1, 0]], 1),
        ("relative", [[0.8, 1, np.nan], [1, 0.5, np.nan]], 1),
        ("rank_loss", [[0, 0.1, 1], [0, 0.5, 1]], 0),
    ],
)
def test_failure_curves_are_drawn_in_the_order_of_failures(ax, kind, expected, n_bands):
    display = FailureCurvesDisplay.from_curves(
        CURVES, names=["a", "b"], kind=kind, ax=ax
    )
    assert_allclose([line.get_ydata() for line in display.lines_], expected)
    assert [line.get_label() for line in display.lines_] == ["a", "b"]
    assert len(ax.collections) == n_bands


def test_bad_arguments_are_named(ax):
    with pytest.raises(ValueError, match="each of the 2 designs"):
        FailureCurvesDisplay.from_curves(CURVES, names=["a"], ax=ax)
    with pytest.raises(ValueError, match="kind must be one of"):
        FailureCurvesDisplay(CURVES).plot(ax, kind="mean")
    with pytest.raises(TypeError, match="result of design_path"):
        DesignPathDisplay.from_path(CURVES, ax=ax)
